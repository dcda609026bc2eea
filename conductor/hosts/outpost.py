"""The part of a run that lives inside a Dask worker. It does what it is told and starts nothing by itself."""

import asyncio
import shutil
import socket
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from conductor.bus.directory import Bus
from conductor.bus.relay import Relay
from conductor.errors import ConductorError, explain
from conductor.hosts.local import LocalHost, LocalStation
from conductor.hosts.station import Furnishing
from conductor.messages import Json
from conductor.processes import new_token, token_for
from conductor.project import state_folder
from conductor.waiting import cancel, off_loop
from conductor.workers.handle import end_leftovers
from conductor.workers.job import Exit, Job
from conductor.workers.pool import Supervisors
from conductor.workspace import bundles
from conductor.workspace.git import Git
from conductor.workspace.pool import Pool

_LOG_CHUNK = 1024 * 1024
_outposts: "dict[str, Outpost]" = {}


async def serve(track_key: str, method: str, *args: Any) -> tuple[Any, ConductorError | None]:
    """The entry for every call. An expected error is returned, so that it is never taken for a lost host."""
    try:
        if track_key not in _outposts:
            _outposts[track_key] = Outpost(track_key)
        return await getattr(_outposts[track_key], method)(*args), None
    except ConductorError as error:
        return None, error
    except OSError as error:
        return None, ConductorError(f"On {socket.gethostname()}: {explain(error)}")


@dataclass
class _Lease:
    station: LocalStation
    calls: "list[asyncio.Future[Any]]" = field(default_factory=list)
    job: "asyncio.Future[Exit] | None" = None
    worker_id: str | None = None


class Outpost:
    def __init__(self, track_key: str) -> None:
        self._folder, self._claim = _claim_folder(state_folder() / "cluster" / track_key)
        self._owner = token_for(self._folder)
        self._git = Git(self._folder / "clone.git", self._owner)
        self._bus = Bus(self._folder / "bus")
        self._pool = Pool(self._git, self._folder / "trees")
        self._supervisors = Supervisors(state_folder())
        self._leases: dict[str, _Lease] = {}
        self._host: LocalHost | None = None
        self._receiving = asyncio.Lock()

    async def open(
        self, furnishing: Furnishing, copies: dict[str, tuple[bytes, int]], object_format: str, keep: list[str]
    ) -> None:
        await self.release_all(keep)
        if not self._host:
            await off_loop(end_leftovers, self._owner)
            self._git.folder.mkdir(parents=True, exist_ok=True)
            await off_loop(self._git.require_version)
            await off_loop(self._git.run, "init", "-q", "--bare", f"--object-format={object_format}")
        self._bus.logs.mkdir(parents=True, exist_ok=True)
        root = self._folder / "copies"
        for name, (data, mode) in copies.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).touch(mode)
            (root / name).write_bytes(data)
        self._host = LocalHost(self._supervisors, self._bus, root, self._pool, furnishing, self._owner)

    async def release_all(self, keep: list[str]) -> None:
        await asyncio.gather(*(self.release(name) for name in list(self._leases) if name not in keep))
        self._supervisors.close()
        shutil.rmtree(self._folder / "copies", ignore_errors=True)  # they may be secrets
        await off_loop(self._pool.remove_copies)

    async def lease(self, for_check: bool) -> tuple[str, str, str]:
        assert self._host
        name, station = new_token(), await self._host.lease(for_check)
        self._leases[name] = _Lease(station)
        return name, station.place.folder, station.place.bus

    async def release(self, name: str) -> None:
        if lease := self._leases.pop(name, None):
            for call in lease.calls:
                await cancel(call)
            await lease.station.release()
            if lease.worker_id:
                self._bus.mailbox(lease.worker_id).remove()

    async def has_lease(self, name: str) -> bool:
        return name in self._leases and self._leases[name].job is not None

    async def on_station(self, name: str, method: str, *args: Any) -> Any:
        lease = self._leases[name]
        lease.calls.append(asyncio.ensure_future(getattr(lease.station, method)(*args)))
        return await _outcome(lease.calls[-1])

    async def start(self, name: str, job: Job) -> None:
        """The job ends with this process: once Dask has lost the host, nothing could collect it."""
        lease = self._leases[name]
        Path(job.log).unlink(missing_ok=True)
        lease.worker_id = Path(job.mailbox).name if job.mailbox else None
        own = job._replace(token=f"{self._owner}-{job.token}", outlives_caller=False)
        lease.job = asyncio.ensure_future(lease.station.run(own))
        lease.calls.append(lease.job)

    async def poll(self, name: str, log_name: str, offset: int, replies: dict[str, Json]) -> Json:
        """Delivers replies to bus calls. Returns what the job has printed and asked, and its exit."""
        lease = self._leases[name]
        assert lease.job
        news: Json = {"requests": {}, "live": {}, "log": b""}
        mailbox = self._bus.mailbox(lease.worker_id) if lease.worker_id else None
        for ticket, reply in replies.items():
            assert mailbox
            Relay(mailbox).answer(ticket, reply)
        await asyncio.wait([lease.job], timeout=0.15)
        if mailbox:
            news |= {"requests": Relay(mailbox).requests(), "live": mailbox.read("live")}
        with suppress(FileNotFoundError), (self._bus.logs / log_name).open("rb") as file:
            file.seek(offset)
            news["log"] = file.read(_LOG_CHUNK)
        if lease.job.done() and len(news["log"]) < _LOG_CHUNK:
            stopped = Exit.from_json((mailbox.read("exit") if mailbox else {}) or {"cause": "stopped"})
            news["exit"] = stopped if lease.job.cancelled() else lease.job.result()
        return news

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
        raise ConductorError("The station was released.")
    return call.result()


def _claim_folder(parent: Path) -> tuple[Path, FileLock]:
    """Several Dask workers may share a home folder. Each takes a cache that no other is using."""
    for number in count(1):
        folder = parent / str(number)
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        claim = FileLock(folder / "claimed", thread_local=False)
        with suppress(Timeout):
            claim.acquire(timeout=0)
            return folder, claim
    raise AssertionError("count() does not end")
