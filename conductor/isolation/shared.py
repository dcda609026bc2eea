"""The shared folder, where a change has no owner and only locks say whose it is."""

import glob
import os
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from conductor.config import Settings
from conductor.errors import ConductorError
from conductor.files import remove_folder
from conductor.hosts.interface import Hosts, WorkFolder
from conductor.hosts.local import LocalHost
from conductor.isolation.base import Collected, Isolation
from conductor.journal.values import Snapshot, WorktreeUse
from conductor.landing.change_view import Change
from conductor.landing.checks import CheckFailed
from conductor.landing.preview import Preview, preview_in_place
from conductor.landing.work import Work
from conductor.lock_names import RESOURCE
from conductor.project import git_top
from conductor.schedule.records import Attempt
from conductor.state_folder import state_folder
from conductor.track.outcomes import record_done
from conductor.track.store import TrackStore
from conductor.waiting import off_loop
from conductor.workers.pool import Supervisors
from conductor.workspace.project_copy import copy_files, project_files

_CLOCK_GRAIN = 0.01  # file times lag the clock by up to a kernel tick


class SharedFolder(Isolation):
    """Workers change the project itself, so there is nothing to prepare, save or merge."""

    name = "shared"
    busy_remedy = f"{Isolation.busy_remedy} Two runs cannot share one folder."

    def __init__(self, store: TrackStore, settings: Settings, supervisors: Supervisors) -> None:
        if settings.cluster:
            raise ConductorError(
                "A cluster's hosts cannot share your folder. Leave out --isolation shared."
            )
        super().__init__(store, settings, supervisors)
        self.state_folder = state_folder(store.track.root) / ".shared"

    @cached_property
    def hosts(self) -> Hosts:
        track, bus = self._track, self._store.bus
        return LocalHost(self._supervisors, bus, track.top, track.owner)

    def require_ready(self) -> None:
        if self._settings.confine is True:
            raise ConductorError(
                f"`confine` is true, but {self.why_unconfined()}. Use worktree isolation, in a git "
                'repository, or set `confine = "auto"`.'
            )

    def why_unconfined(self) -> str | None:
        return "in shared isolation your folder is the work folder"

    async def rehearse(self) -> str | None:
        try:
            return await self._verifier.rehearse(None)
        except CheckFailed as failure:
            raise ConductorError(f"Mend the project, or `verify`. {failure}") from None

    def caveats(self) -> list[str]:
        notes = [
            "In shared isolation nothing is committed, and Conductor cannot vouch for who changed "
            "what, nor for a check that ran beside other work."
        ]
        return notes + ["So `protect` protects nothing here."] * bool(self._settings.protect)

    async def recover(self, has_crashed: bool) -> None:
        pass

    async def begin(self, has_crashed: bool) -> None:
        self._verifier.start(None)

    async def prepare(self, folder: WorkFolder, attempt: Attempt) -> dict[str, str]:
        await self._verifier.started()  # its check has to see the folder before any change
        return {}

    async def catch_up(self, folder: WorkFolder) -> bool:
        return True

    async def snapshot(self, folder: WorkFolder, attempt: Attempt) -> Snapshot | None:
        return None

    async def preview(self, work: Work) -> Preview:
        return await preview_in_place(work, self._verifier)

    async def collect(self, folder: WorkFolder, attempt: Attempt) -> Collected:
        if not attempt.all_locks:
            return Collected()
        files = await off_loop(_written_since, self._track.root, attempt.all_locks, attempt.began)
        return Collected(files=tuple(files))

    async def change_of(self, work: Work | None) -> Change:
        """Whatever has been written since the work began, which may be a neighbour's too."""
        began = (work.attempt.lead.history if work else self._store.state.attempts)[0].began
        files = await off_loop(self._files_written_since, began)
        return Change(files, flags=work.all_flags([], []) if work else [])

    def _project_files(self) -> dict[Path, Path]:
        root = self._track.root
        return {path: path.relative_to(root) for path in project_files(root, git_top(root))}

    def _files_written_since(self, since: float) -> list[str]:
        own = set(map(self._track.from_git, self._track.marked_files()))
        names = (
            str(name) for path, name in self._project_files().items() if _is_newer(path, since)
        )
        return sorted(set(names) - own)

    async def prepare_review(self, folder: WorkFolder, change: Change, slot: int) -> str:
        copy = self.state_folder / "reviews" / str(slot)
        await off_loop(remove_folder, copy)
        await off_loop(lambda: copy_files(self._project_files(), copy))
        return str(copy)

    async def look_around(self) -> WorktreeUse | None:
        if not self._store.state.reviewing:
            await off_loop(remove_folder, self.state_folder / "reviews")
        return await super().look_around()

    def lands_at_once(self, work: Work) -> bool:
        return not work.check_commands

    async def land(self, work: Work) -> None:
        files = work.attempt.exited.files if work.attempt.exited else []
        try:
            passed = await work.verify(self._store, self._verifier, None)
            flags = await self._verifier.flags_of(passed) if passed else []
        except CheckFailed as failure:
            raise work.failure(failure, files) from None
        await work.require_still_wanted(self._store)
        if passed:
            self._verifier.accept(passed)
        result = work.result(None, files, flags, is_verified=passed is not None)
        record_done(self._store, work.attempt, result)


def _written_since(root: Path, locks: Iterable[str], since: float) -> list[str]:
    """The files under the locks that have been written since then."""
    patterns = {
        pattern
        for lock in locks
        if not lock.startswith(RESOURCE)
        for pattern in (glob.escape(lock), f"{glob.escape(lock)}/**", lock)
    }
    found = set()
    for pattern in patterns:
        for name in glob.iglob(pattern, root_dir=root, recursive=True):
            if _is_newer(root / name, since):
                found.add(os.path.normpath(name))
    return sorted(found)


def _is_newer(path: Path, since: float) -> bool:
    with suppress(OSError):
        return path.is_file() and path.stat().st_ctime >= since - _CLOCK_GRAIN
    return False
