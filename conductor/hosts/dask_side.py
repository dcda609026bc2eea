"""The part of a run that lives inside a Dask worker.

It does what it is told and starts nothing by itself.
"""

import asyncio
import shutil
import socket
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout
from msgspec.structs import replace

from conductor.bus.client import Reply
from conductor.bus.directory import Bus
from conductor.bus.mailbox import Activity
from conductor.bus.relay import Relay
from conductor.errors import ConductorError, explain
from conductor.files import Json
from conductor.hosts.interface import WorktreeSetup
from conductor.hosts.local import LocalFolder, LocalHost
from conductor.hosts.worktree_host import WorktreeHost
from conductor.journal.values import Exit, ExitCause
from conductor.processes import new_token, token_for
from conductor.state_folder import state_folder
from conductor.waiting import cancel, off_loop
from conductor.workers.handle import end_leftovers
from conductor.workers.job import Job
from conductor.workers.pool import Supervisors
from conductor.workspace import bundles
from conductor.workspace.git import Git
from conductor.workspace.pool import Purpose, WorktreePool
from conductor.workspace.source import Source

_LOG_CHUNK = 1024 * 1024
_by_track: "dict[str, DaskSide]" = {}


async def serve(track_key: str, method: str, *args: Any) -> tuple[Any, ConductorError | None]:
    """The entry for every call.

    An expected error is returned, so that it is never taken for a lost host.
    """
    try:
        if track_key not in _by_track:
            _by_track[track_key] = DaskSide(track_key)
        return await getattr(_by_track[track_key], method)(*args), None
    except ConductorError as error:
        return None, error
    except OSError as error:
        return None, ConductorError(f"On {socket.gethostname()}: {explain(error)}")


class JobNews(NamedTuple):
    output: bytes
    exit: Exit | None  # only once all the output has been sent
    calls: dict[str, Json]  # to the bus, unanswered
    activity: Activity | None


@dataclass
class _Lease:
    folder: LocalFolder
    calls: "list[asyncio.Future[Any]]" = field(default_factory=list)
    job: "asyncio.Future[Exit] | None" = None
    worker_id: str | None = None


class DaskSide:
    """One track's clone, work folders and jobs on this host."""

    def __init__(self, track_key: str) -> None:
        self._folder, self._lock = _free_cache(state_folder() / "cluster" / track_key)
        self._owner = token_for(self._folder)
        self._git = Git.bare(self._folder / "clone.git", self._owner)
        self._bus = Bus(self._folder / "bus")
        self._pool = WorktreePool(Source(self._git), self._folder / "trees")
        self._supervisors = Supervisors()
        self._leases: dict[str, _Lease] = {}
        self._host: LocalHost | None = None
        self._receiving = asyncio.Lock()

    async def open(
        self,
        setup: WorktreeSetup,
        copies: dict[str, tuple[bytes, int]],
        object_format: str,
        keep: list[str],
    ) -> None:
        await self.release_all(keep)
        if not self._host:
            await off_loop(end_leftovers, self._owner)
            self._git.folder.mkdir(parents=True, exist_ok=True)
            await off_loop(self._git.require_version)
            await off_loop(
                self._git.run, "init", "-q", "--bare", f"--object-format={object_format}"
            )
        self._bus.logs.mkdir(parents=True, exist_ok=True)
        root = self._folder / "copies"
        for name, (data, mode) in copies.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).touch(mode)
            (root / name).write_bytes(data)
        worktrees = WorktreeHost(self._pool, setup, out_of_reach=[self._folder], code=None)
        await off_loop(worktrees.require_ready)
        self._host = LocalHost(self._supervisors, self._bus, root, self._owner, worktrees)

    async def release_all(self, keep: list[str]) -> None:
        await asyncio.gather(
            *(self.release(name) for name in list(self._leases) if name not in keep)
        )
        self._supervisors.close()
        shutil.rmtree(self._folder / "copies", ignore_errors=True)  # they may be secrets
        await off_loop(self._pool.remove_copies)

    async def lease(self, purpose: Purpose) -> tuple[str, str, str]:
        assert self._host
        name, folder = new_token(), await self._host.lease(purpose)
        self._leases[name] = _Lease(folder)
        return name, folder.address.folder, folder.bus_path

    async def release(self, name: str) -> None:
        if lease := self._leases.pop(name, None):
            for call in lease.calls:
                await cancel(call)
            await lease.folder.release()
            if lease.worker_id:
                self._bus.mailbox(lease.worker_id).remove()

    async def has_lease(self, name: str) -> bool:
        return name in self._leases and self._leases[name].job is not None

    async def on_folder(self, name: str, method: str, *args: Any) -> Any:
        lease = self._leases[name]
        lease.calls.append(asyncio.ensure_future(getattr(lease.folder, method)(*args)))
        return await _outcome(lease.calls[-1])

    async def start(self, name: str, job: Job) -> None:
        """The job ends with this process: once Dask has lost the host, nothing could collect it."""
        lease = self._leases[name]
        Path(job.log).unlink(missing_ok=True)
        lease.worker_id = Path(job.mailbox).name if job.mailbox else None
        own = replace(job, token=f"{self._owner}-{job.token}", outlives_caller=False)
        lease.job = asyncio.ensure_future(lease.folder.run(own))
        lease.calls.append(lease.job)

    async def poll(
        self, name: str, log_name: str, offset: int, replies: dict[str, Reply]
    ) -> JobNews:
        """Delivers the replies to bus calls, and waits a moment for news."""
        lease = self._leases[name]
        assert lease.job
        mailbox = self._bus.mailbox(lease.worker_id) if lease.worker_id else None
        for call_id, reply in replies.items():
            assert mailbox
            Relay(mailbox).answer(call_id, reply)
        await asyncio.wait([lease.job], timeout=0.15)
        output, exit = b"", None
        with suppress(FileNotFoundError), (self._bus.logs / log_name).open("rb") as file:
            file.seek(offset)
            output = file.read(_LOG_CHUNK)
        if lease.job.done() and len(output) < _LOG_CHUNK:
            if lease.job.cancelled():
                exit = (mailbox.exit() if mailbox else None) or Exit(ExitCause.STOPPED)
            else:
                exit = lease.job.result()
        if not mailbox:
            return JobNews(output, exit, {}, None)
        return JobNews(output, exit, Relay(mailbox).unanswered(), mailbox.activity())

    async def end_job(self, name: str) -> None:
        if job := self._leases[name].job:
            await cancel(job)

    async def lacks(self, commit: str) -> list[str] | None:
        """None if it has the commit; else the commits that a bundle can build on."""
        if await off_loop(bundles.has_whole, self._git, commit):
            return None
        return await off_loop(bundles.remembered, self._git)

    async def receive(self, commit: str, bundle: bytes) -> None:
        async with self._receiving:
            await off_loop(bundles.unbundle, self._git, bundle)
            await off_loop(bundles.remember, self._git, commit)

    async def send(self, commit: str, base: str) -> bytes:
        return await off_loop(bundles.make_bundle, self._git, commit, [base])


async def _outcome(call: "asyncio.Future[Any]") -> Any:
    await asyncio.wait([call])
    if call.cancelled():
        raise ConductorError("The work folder was released.")
    return call.result()


def _free_cache(parent: Path) -> tuple[Path, FileLock]:
    """Several Dask workers may share a home folder. Each takes a cache that no other is using."""
    for number in count(1):
        folder = parent / str(number)
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        lock = FileLock(folder / "claimed", thread_local=False)
        with suppress(Timeout):
            lock.acquire(timeout=0)
            return folder, lock
    raise AssertionError("count() does not end")
