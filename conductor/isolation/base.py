"""All that a run does differently in the two isolations."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple

from conductor.config import Settings
from conductor.files import write_json
from conductor.hosts.interface import Hosts, WorkFolder
from conductor.journal.values import Snapshot, WorktreeUse
from conductor.landing.change_view import Change
from conductor.landing.checks import Checks
from conductor.landing.preview import Preview
from conductor.landing.verifier import StillRed, Verifier
from conductor.landing.work import Work
from conductor.plan.model import Plan
from conductor.schedule.records import Attempt
from conductor.state_folder import PLAN_NOTE
from conductor.track.exclusive import exclusively
from conductor.track.store import TrackStore
from conductor.workers.pool import Supervisors
from conductor.workspace.git import Git


class Collected(NamedTuple):
    """What an ended worker has left."""

    snapshot: Snapshot | None = None
    ref: str | None = None  # where the snapshot's commit is saved
    ignored_ref: str | None = None  # and that of its ignored files
    files: tuple[str, ...] = ()  # with no snapshot: those written under its locks


class Isolation(ABC):
    """Where one track's workers run, and what becomes of their work. Making one writes nothing.

    The methods stand in the order in which a run calls them.
    """

    name: ClassVar[Literal["worktree", "shared"]]
    busy_remedy: ClassVar[str] = "Wait for it, or end it with `conductor stop`."
    state_folder: Path
    branch_name: str | None = None

    def __init__(self, store: TrackStore, settings: Settings, supervisors: Supervisors) -> None:
        self._store = store
        self._track = store.track
        self._settings = settings
        self._supervisors = supervisors

    @property
    def has_worktrees(self) -> bool:
        return self.name == "worktree"

    @property
    @abstractmethod
    def hosts(self) -> Hosts:
        """Where workers and checks run."""

    @cached_property
    def _verifier(self) -> Verifier:
        checks = Checks(self._track, self._settings, self.hosts)
        return Verifier(self._store, self._settings, checks, self._repository)

    @property
    def _repository(self) -> Git | None:
        return None

    @abstractmethod
    def require_ready(self) -> None:
        """Raises if a run could not work."""

    @abstractmethod
    def why_unconfined(self) -> str | None:
        """None if the known agents cannot write to the user's checkout."""

    @abstractmethod
    async def rehearse(self) -> str | None:
        """Does what a run would without any task: set-up, `verify`, a commit.

        Raises if a run could not work, and returns what is amiss if it could all the same.
        """

    @abstractmethod
    def caveats(self) -> list[str]:
        """What a run with work to do cannot vouch for or keep to."""

    @contextmanager
    def occupied(self) -> Iterator[None]:
        """One run to a branch, and one to a shared folder, since locks hold only within a track."""
        track, folder = self._track, self.state_folder
        with exclusively(folder / "claimed", f"A run of {track.name}", self.busy_remedy):
            write_json(folder / PLAN_NOTE, {"root": str(track.root), "plan": str(track.plan)})
            yield

    @abstractmethod
    async def recover(self, has_crashed: bool) -> None:
        """Gives an outcome to each intent of an earlier run that has none."""

    async def open_hosts(self, programs: list[str]) -> None:
        """`programs` are what each host must have."""
        state = self._store.state
        addresses = [job.started.address for job in state.at_work if job.started]
        addresses += [job.started.address for job in state.reviewing.values() if job.started]
        await self.hosts.open(addresses, programs)

    @abstractmethod
    async def begin(self, has_crashed: bool) -> None:
        """Makes ready what the first worker starts from."""

    def is_put_there_by_git(self, plan_source: bytes) -> bool:
        """Is this version of the plan the work of a stash or a switch, and no edit?"""
        return False

    @abstractmethod
    async def prepare(self, folder: WorkFolder, attempt: Attempt) -> dict[str, str]:
        """Readies the folder for the attempt's worker. Returns the conflicts that it is handed."""

    @abstractmethod
    async def catch_up(self, folder: WorkFolder) -> bool:
        """Brings what has landed to a waiting worker. False if that conflicts with its changes."""

    @abstractmethod
    async def snapshot(self, folder: WorkFolder, attempt: Attempt) -> Snapshot | None:
        """What the running worker has changed so far, where that can be known."""

    @abstractmethod
    async def preview(self, work: Work) -> Preview:
        """Checks a running worker's work as `land` would, and lands nothing."""

    @abstractmethod
    async def collect(self, folder: WorkFolder, attempt: Attempt) -> Collected:
        """Saves what the ended worker has left, so that the folder can go to another."""

    @abstractmethod
    async def change_of(self, work: Work | None) -> Change:
        """An ended worker's, or else the whole track's. Raises Failed if it may never land."""

    @abstractmethod
    async def prepare_review(self, folder: WorkFolder, change: Change, slot: int) -> str:
        """Returns where the reviewer runs: a throwaway folder that holds the change."""

    @abstractmethod
    def lands_at_once(self, work: Work) -> bool:
        """Will `land` return without waiting for anything?"""

    @abstractmethod
    async def land(self, work: Work) -> None:
        """Checks the work and records its tasks as done, or raises NotLanded."""

    async def finish(self, plan: Plan) -> None:
        """Hands what has landed to the user.

        Raises StillRed, MergeLeft if they have to merge, or WorkReopened if the run has more to do.
        """
        await self._verifier.started()
        if self._verifier.is_from_red:
            raise StillRed

    async def look_around(self) -> WorktreeUse | None:
        """Once the workers are gone: says what they may have done outside, and what they leave."""
        await self._verifier.stop()
        return None

    async def close(self) -> None:
        await self.hosts.close()
        self._supervisors.close()
