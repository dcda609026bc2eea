"""What an attempt or a check needs of the machine that it runs on."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple, Protocol

from conductor.errors import ConductorError
from conductor.journal.values import Address, Exit, Snapshot
from conductor.junit import Report, Versions
from conductor.project import Track
from conductor.workers.job import Environment, Job
from conductor.workspace.pool import Purpose


class SetupFailed(ConductorError):
    pass


class HostLost(ConductorError):
    pass


class WorktreeSetup(NamedTuple):
    """What every worktree gets, and what may never leave one. Paths are git's."""

    command: str | None
    timeout: float
    copy: tuple[str, ...]
    never_lands: tuple[str, ...]
    track_name: str
    subfolder: str  # the project's, where commands run
    confine: bool | Literal["auto"]


class WorkFolder(Protocol):
    """A folder with a supervisor, leased for one attempt, check or review."""

    address: Address
    bus_path: str  # as a job there sees it

    async def prepare_work(
        self, commit: str, work: str | None, log_name: str, bears_failing_setup: bool
    ) -> dict[str, str]:
        """A clean, set-up checkout of `commit` with `work` laid over it. Returns the conflicts."""

    async def prepare_check(self, commit: str, log_name: str, must_be_fresh: bool) -> bool:
        """A clean, set-up checkout of `commit`. Returns whether it is fresh, with no leftovers."""

    async def prepare_review(self, base: str, change: str | None) -> None:
        """A new checkout of `base`, with no set-up, and `change` laid over it."""

    async def remember_files(self) -> None:
        """Has the next `prepare_check` undo what is written from now on, ignored files too."""

    async def run(self, job: Job) -> Exit:
        """Cancellation ends the job's processes."""

    async def follow(self, worker_id: str, token: str) -> Exit:
        """Waits for a job that an earlier run started."""

    async def stop(self, worker_id: str, token: str) -> Exit:
        """Returns once no process of the job is left."""

    async def report_versions(self, folder: str, pattern: str) -> Versions:
        """Of the test reports that are there before a check."""

    async def read_report(self, folder: str, pattern: str, before: Versions) -> Report:
        """From those that the check has written."""

    async def snapshot(self, conflicts: dict[str, str], declared: Sequence[str]) -> Snapshot:
        """The running worker's changes so far, as a commit in the orchestrator's repository."""

    async def collect(self, conflicts: dict[str, str], declared: Sequence[str]) -> Snapshot:
        """The same once it has ended. The folder can then go to another."""

    async def catch_up(self, tip: str) -> bool:
        """Moves a waiting worker's changes onto `tip`. False if they conflict with it."""

    async def release(self) -> None: ...


class Hosts(Protocol):
    """This machine, or a cluster."""

    async def open(self, adopted: list[Address], programs: list[str]) -> None:
        """`adopted` will be asked for, and all else of this track's is ended.

        Another host gets work only if it has `programs`.
        """

    def capacity(self) -> int | None:
        """How many workers they can take, if that is bounded."""

    async def lease(self, purpose: Purpose = "work") -> WorkFolder: ...

    def adopt(self, address: Address) -> WorkFolder: ...

    async def close(self) -> None: ...


def project_folder(track: Track, folder: WorkFolder) -> str:
    """Where jobs run."""
    return str(Path(folder.address.folder, track.subfolder))


def job_environment(
    track: Track, folder: WorkFolder, task_id: str, attempt: int, slot: int
) -> Environment:
    """The variables that workers and checks share."""
    is_remote = folder.address.host is not None
    track_folder = track.folder
    if is_remote:
        track_folder = Path(project_folder(track, folder), track.relative(track.folder))
    return {
        "CONDUCTOR_TRACK": track.name,
        "CONDUCTOR_TRACK_DIR": str(track_folder),
        "CONDUCTOR_PROJECT": None if is_remote else str(track.root),
        "CONDUCTOR_BUS": folder.bus_path,
        "CONDUCTOR_TASK_ID": task_id,
        "CONDUCTOR_ATTEMPT": str(attempt),
        "CONDUCTOR_SLOT": str(slot),
    }
