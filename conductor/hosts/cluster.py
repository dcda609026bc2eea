"""Work folders on a Dask cluster. Dask knows the members, carries the calls and secures them.

No job is ever a Dask task. Dask re-runs a task whose host is lost, and a second copy of an agent
must not start unknown to the journal. Its tasks here only hold a worker's thread, and so choose and
occupy a host.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from distributed import Client, get_worker

from conductor.bus.directory import Bus
from conductor.config import Settings
from conductor.durations import format_duration
from conductor.errors import ConductorError
from conductor.files import Json
from conductor.hosts.connection import Connection
from conductor.hosts.interface import HostLost, WorktreeSetup
from conductor.hosts.remote import RemoteFolder
from conductor.journal.values import Address
from conductor.processes import new_token
from conductor.waiting import cancel
from conductor.workspace.git import Git
from conductor.workspace.pool import Purpose

_CONNECT_TIMEOUT = 10


def _hold_thread(name: str) -> None:
    """Says where Dask has put it, and occupies that thread until it is cancelled."""
    worker = get_worker()
    worker.log_event(name.partition("/")[0], {"holder": name, "address": worker.address})
    while (task := worker.state.tasks.get(name)) and task.state == "executing":
        time.sleep(0.05)


class Cluster:
    """The hosts of one run. It follows them as they join, fail and return."""

    def __init__(
        self,
        settings: Settings,
        git: Git,
        bus: Bus,
        track_key: str,
        setup: WorktreeSetup,
        notice: Callable[[str], None],
    ) -> None:
        self._settings = settings
        self._git = git
        self._bus = bus
        self._track_key = track_key
        self._setup = setup if settings.cluster_copy else setup._replace(copy=())
        self._programs: list[str] = []
        self._notice = notice
        self._topic = f"conductor-{new_token()}"
        self._hosts: dict[str, Connection] = {}
        self._joining: dict[str, asyncio.Future[None]] = {}
        self._unfit: dict[str, ConductorError] = {}
        self._placements: dict[str, asyncio.Future[str]] = {}
        self._kept: list[str] = []
        self._client: Any = None
        self._membership: asyncio.Future[None] | None = None

    async def open(self, adopted: list[Address], programs: list[str]) -> None:
        self._programs = programs
        if self._git.ask("rev-parse", "--is-shallow-repository") == "true":
            raise ConductorError(
                "A shallow clone cannot be sent to a cluster. Run `git fetch --unshallow`."
            )
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        address = self._settings.cluster
        try:
            patience = min(self._settings.cluster_wait or _CONNECT_TIMEOUT, _CONNECT_TIMEOUT)
            client = Client(address, asynchronous=True, timeout=patience, set_as_default=False)
            self._client = await client
        except (OSError, ValueError, TypeError) as error:
            raise ConductorError(
                f"Cannot reach a Dask scheduler at {address}: {error}. Check the address and that "
                "`dask scheduler` runs there; a tls:// address needs Dask's certificate settings."
            ) from None
        self._client.subscribe_topic(self._topic, self._thread_taken)
        self._kept = [address.lease for address in adopted]
        await self._welcome_newcomers()
        self._membership = asyncio.ensure_future(self._follow_membership())
        await asyncio.gather(*self._joining.values())
        self._kept = []
        if self._settings.cluster_wait:  # `stop` waits for none
            await self._some_hosts()
        for fault in self._unfit.values():
            raise fault

    async def _welcome_newcomers(self) -> None:
        members = (await self._client.scheduler.identity(n_workers=-1))["workers"]
        for address, host in list(self._hosts.items()):
            if address not in members or host.is_lost:
                host.lose()
                del self._hosts[address]
                self._notice(
                    f"The host {host.name} died or was cut off. Its attempts restart elsewhere."
                )
        for address, member in members.items():
            is_joining = address in self._joining and not self._joining[address].done()
            if address not in self._hosts and address not in self._unfit and not is_joining:
                self._joining[address] = asyncio.ensure_future(self._join(address, member))

    async def _follow_membership(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            with suppress(OSError):
                await self._welcome_newcomers()

    async def _join(self, address: str, member: Json) -> None:
        """Also for a host that returns: opening ends whatever it was still running."""
        host = Connection(self._client, address, self._track_key, self._settings.host_timeout)
        host.threads = member["nthreads"]
        root = self._git.folder
        copies = {
            path: ((root / path).read_bytes(), (root / path).stat().st_mode & 0o777)
            for path in self._setup.copy
        }
        try:
            await host.require_fit(str(member["name"]), self._programs)
            object_format = self._git.run("rev-parse", "--show-object-format")
            await host.call("open", self._setup, copies, object_format, self._kept)
            self._hosts[address] = host
        except ConductorError as error:
            if not isinstance(error, HostLost):
                self._unfit[address] = error
                if self._hosts and not self._kept:
                    self._notice(f"{error} It gets no work.")
        finally:
            if self._hosts.get(address) is not host:
                host.lose()

    async def _some_hosts(self) -> list[Connection]:
        wait = self._settings.cluster_wait
        deadline = time.monotonic() + wait
        while not (hosts := [host for host in self._hosts.values() if not host.is_lost]):
            for error in self._unfit.values():
                raise error
            if time.monotonic() > deadline:
                raise ConductorError(
                    f"The Dask cluster at {self._settings.cluster} had no workers for "
                    f"{format_duration(wait)}. "
                    f"Start one with `dask worker {self._settings.cluster}`, or raise cluster_wait."
                )
            await asyncio.sleep(0.1)
        return hosts

    def _thread_taken(self, event: tuple[float, Json]) -> None:
        placed = self._placements.get(event[1]["holder"])
        if placed and not placed.done():
            placed.set_result(event[1]["address"])

    async def _take_thread(self) -> tuple[Connection, Any]:
        """Has Dask choose among the fit hosts that have a thread to spare."""
        while True:
            free = [host for host in await self._some_hosts() if host.busy < host.threads]
            if not free:
                await asyncio.sleep(0.1)
                continue
            name = f"{self._topic}/{new_token()}"
            placed = self._placements[name] = asyncio.get_running_loop().create_future()
            holder = self._client.submit(
                _hold_thread, name, key=name, workers=[host.address for host in free]
            )
            try:
                await asyncio.wait([placed], timeout=2)
                if (
                    placed.done()
                    and (host := self._hosts.get(placed.result()))
                    and not host.is_lost
                ):
                    host.busy += 1
                    held, holder = holder, None
                    return host, held
            finally:
                del self._placements[name]
                if holder is not None:
                    holder.release()

    def capacity(self) -> int:
        # Never none: that one attempt waits for a host, and gives up after `cluster_wait`.
        return max(sum(host.threads for host in self._hosts.values() if not host.is_lost), 1)

    async def lease(self, purpose: Purpose = "work") -> RemoteFolder:
        if purpose != "work":
            # It holds no thread: all may be held by workers that wait for a lock which this landing
            # frees.
            host, holder = (
                min(await self._some_hosts(), key=lambda host: host.busy / host.threads),
                None,
            )
            host.busy += 1
        else:
            host, holder = await self._take_thread()

        def leave() -> None:
            host.busy -= 1
            if holder is not None:
                holder.release()

        try:
            name, folder, bus = await host.call("lease", purpose)
        except BaseException:
            leave()
            raise
        address = Address(folder, dask_worker=host.address, host=host.name, lease=name, bus=bus)
        return RemoteFolder(host, address, self._git, self._bus, leave)

    def adopt(self, address: Address) -> RemoteFolder:
        host = self._hosts.get(address.dask_worker)

        def count(change: int) -> None:
            if host:
                host.busy += change

        count(+1)
        return RemoteFolder(host, address, self._git, self._bus, lambda: count(-1))

    async def close(self) -> None:
        for task in filter(None, [self._membership, *self._joining.values()]):
            await cancel(task)
        for host in self._hosts.values():
            with suppress(ConductorError):
                await host.call("release_all", self._kept)
            host.lose()
        if self._client:
            await self._client.close()
