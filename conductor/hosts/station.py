"""The interface between an attempt and the machine it runs on."""

from typing import NamedTuple, Protocol

from conductor.errors import ConductorError
from conductor.messages import Json
from conductor.workers.job import Exit, Job
from conductor.workspace.snapshot import Snapshot


class SetupFailed(ConductorError):
    pass


class HostLost(ConductorError):
    pass


class Furnishing(NamedTuple):
    """What every worktree gets, and what may never leave one."""

    setup: str | None
    setup_timeout: float
    copy: list[str]
    never_lands: list[str]
    env: dict[str, str | None]


class Place(NamedTuple):
    """Paths as a job sees them."""

    folder: str
    bus: str
    host: str | None = None  # None for this machine


class Station(Protocol):
    """One work folder with one supervisor, leased for an attempt or a check."""

    place: Place
    address: Json  # enough for a later run to adopt it

    async def prepare(self, commit: str, work: str | None, log_name: str) -> dict[str, str]:
        """A clean, set-up checkout of `commit` with `work` laid over it. Returns the conflicts."""

    async def run(self, job: Job) -> Exit:
        """Cancellation ends the job's processes."""

    async def follow(self, worker_id: str, token: str) -> Exit:
        """Waits for a job that an earlier run started."""

    async def stop(self, worker_id: str, token: str) -> Exit:
        """Returns once no process of the job is left."""

    async def changed_files(self) -> list[str]: ...

    async def collect(self, conflicts: dict[str, str]) -> Snapshot:
        """The ended worker's changes as a commit in the orchestrator's repository."""

    async def catch_up(self, tip: str) -> bool: ...

    async def release(self) -> None: ...


class Hosts(Protocol):
    async def open(self, adopted: list[Json]) -> None:
        """`adopted` are the addresses that will be asked for. Anything else of this track's is ended."""

    def capacity(self) -> int | None:
        """How many workers they can take, if that is bounded."""

    async def lease(self, for_check: bool = False) -> Station: ...

    def adopt(self, address: Json) -> Station: ...

    async def close(self) -> None: ...
