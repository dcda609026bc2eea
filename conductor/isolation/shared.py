"""The shared folder, where a change has no owner and only locks say whose it is."""

import glob
import os
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from conductor.config import Settings
from conductor.errors import ConductorError
from conductor.hosts.interface import Hosts, WorkFolder
from conductor.hosts.local import LocalHost
from conductor.isolation.base import Collected, Isolation
from conductor.journal.values import WorktreeUse
from conductor.landing.checks import Check, CheckFailed
from conductor.landing.work import FinishedWork
from conductor.lock_names import RESOURCE
from conductor.plan.model import Plan
from conductor.schedule.records import Attempt
from conductor.state_folder import state_folder
from conductor.track.outcomes import Failed, record_done
from conductor.track.store import TrackStore
from conductor.waiting import off_loop
from conductor.workers.pool import Supervisors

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

    async def rehearse(self) -> None:
        if verify := self._settings.verify:
            try:
                await self._checks.run(Check([verify], None, "rehearsal"))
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
        pass

    async def prepare(self, folder: WorkFolder, attempt: Attempt) -> dict[str, str]:
        return {}

    async def catch_up(self, folder: WorkFolder) -> bool:
        return True

    async def collect(self, folder: WorkFolder, attempt: Attempt) -> Collected:
        if not attempt.all_locks:
            return Collected()
        files = await off_loop(_written_since, self._track.root, attempt.all_locks, attempt.began)
        return Collected(files=tuple(files))

    def lands_at_once(self, work: FinishedWork) -> bool:
        return not work.check_commands

    async def land(self, work: FinishedWork) -> None:
        try:
            await work.check(self._store, self._checks, None)
        except CheckFailed as failure:
            raise Failed(str(failure)) from None
        record_done(self._store, work.attempt, work.result(None, work.exited.files, []))

    async def finish(self, plan: Plan) -> None:
        pass

    async def look_around(self) -> WorktreeUse | None:
        return None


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
            path = root / name
            with suppress(OSError):
                if path.is_file() and path.stat().st_ctime >= since - _CLOCK_GRAIN:
                    found.add(os.path.normpath(name))
    return sorted(found)
