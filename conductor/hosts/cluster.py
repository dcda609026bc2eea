"""Stations on a Dask cluster. Dask knows the members, carries the calls and secures them.

No job is ever a Dask task. Dask re-runs a task whose host is lost, and a second copy of an agent must not
start unknown to the journal. Its tasks here only hold a worker's thread, and so choose and occupy a host.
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
from conductor.hosts.link import Link
from conductor.hosts.remote import RemoteStation
from conductor.hosts.station import Furnishing, HostLost
from conductor.messages import Json
from conductor.processes import new_token
from conductor.waiting import cancel
from conductor.workspace.git import Git

_CONNECT_TIMEOUT = 10


def _hold_seat(name: str) -> None:
    """Says where Dask has put it, and occupies that thread until it is cancelled."""
    worker = get_worker()
    worker.log_event(name.partition("/")[0], {"seat": name, "address": worker.address})
    while (task := worker.state.tasks.get(name)) and task.state == "executing":
        time.sleep(0.05)


class Cluster:
    def __init__(
        self,
        settings: Settings,
        git: Git,
        bus: Bus,
        track_key: str,
        furnishing: Furnishing,
        programs: list[str],
        notice: Callable[[str], None],
    ) -> None:
        self._settings = settings
        self._git = git
        self._bus = bus
        self._track_key = track_key
        self._furnishing = furnishing if settings.cluster_copy else furnishing._replace(copy=[])
        self._programs = programs
        self._notice = notice
        self._topic = f"conductor-{new_token()}"
        self._links: dict[str, Link] = {}
        self._joining: dict[str, asyncio.Future[None]] = {}
        self._unfit: dict[str, ConductorError] = {}
        self._seats: dict[str, asyncio.Future[str]] = {}
        self._kept: list[str] = []
        self._client: Any = None
        self._membership: asyncio.Future[None] | None = None

    async def open(self, adopted: list[Json]) -> None:
        if self._git.ask("rev-parse", "--is-shallow-repository") == "true":
            raise ConductorError("A shallow clone cannot be sent to a cluster. Run `git fetch --unshallow`.")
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
        self._client.subscribe_topic(self._topic, self._seat_taken)
        self._kept = [station["lease"] for station in adopted]
        await self._welcome_newcomers()
        self._membership = asyncio.ensure_future(self._follow_membership())
        await asyncio.gather(*self._joining.values())
        self._kept = []
        if self._settings.cluster_wait:  # `stop` waits for none
            await self._some_links()
        for fault in self._unfit.values():
            raise fault

    async def _welcome_newcomers(self) -> None:
        members = (await self._client.scheduler.identity(n_workers=-1))["workers"]
        for address, link in list(self._links.items()):
            if address not in members or link.is_lost:
                link.lose()
                del self._links[address]
                self._notice(f"The host {link.name} died or was cut off. Its attempts restart elsewhere.")
        for address, member in members.items():
            is_joining = address in self._joining and not self._joining[address].done()
            if address not in self._links and address not in self._unfit and not is_joining:
                self._joining[address] = asyncio.ensure_future(self._join(address, member))

    async def _follow_membership(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            with suppress(OSError):
                await self._welcome_newcomers()

    async def _join(self, address: str, member: Json) -> None:
        """Also for a host that returns: opening ends whatever it was still running."""
        link = Link(self._client, address, self._track_key, self._settings.host_timeout)
        link.threads = member["nthreads"]
        root = self._git.folder
        copies = {
            path: ((root / path).read_bytes(), (root / path).stat().st_mode & 0o777) for path in self._furnishing.copy
        }
        try:
            await link.require_fit(str(member["name"]), self._programs)
            object_format = self._git.run("rev-parse", "--show-object-format")
            await link.call("open", self._furnishing, copies, object_format, self._kept)
            self._links[address] = link
        except ConductorError as error:
            if not isinstance(error, HostLost):
                self._unfit[address] = error
                if self._links and not self._kept:
                    self._notice(f"{error} It gets no work.")
        finally:
            if self._links.get(address) is not link:
                link.lose()

    async def _some_links(self) -> list[Link]:
        wait = self._settings.cluster_wait
        deadline = time.monotonic() + wait
        while not (links := [link for link in self._links.values() if not link.is_lost]):
            for error in self._unfit.values():
                raise error
            if time.monotonic() > deadline:
                raise ConductorError(
                    f"The Dask cluster at {self._settings.cluster} had no workers for {format_duration(wait)}. "
                    f"Start one with `dask worker {self._settings.cluster}`, or raise cluster_wait."
                )
            await asyncio.sleep(0.1)
        return links

    def _seat_taken(self, event: tuple[float, Json]) -> None:
        seat = self._seats.get(event[1]["seat"])
        if seat and not seat.done():
            seat.set_result(event[1]["address"])

    async def _take_seat(self) -> tuple[Link, Any]:
        """Has Dask choose among the fit hosts that have a thread to spare."""
        while True:
            free = [link for link in await self._some_links() if link.busy < link.threads]
            if not free:
                await asyncio.sleep(0.1)
                continue
            name = f"{self._topic}/{new_token()}"
            placed = self._seats[name] = asyncio.get_running_loop().create_future()
            seat = self._client.submit(_hold_seat, name, key=name, workers=[link.address for link in free])
            try:
                await asyncio.wait([placed], timeout=2)
                if placed.done() and (link := self._links.get(placed.result())) and not link.is_lost:
                    link.busy += 1
                    held, seat = seat, None
                    return link, held
            finally:
                del self._seats[name]
                if seat is not None:
                    seat.release()

    def capacity(self) -> int:
        # Never none: that one attempt waits for a host, and gives up after `cluster_wait`.
        return max(sum(link.threads for link in self._links.values() if not link.is_lost), 1)

    async def lease(self, for_check: bool = False) -> RemoteStation:
        if for_check:
            # It takes no seat: all may be held by workers that wait for a lock which this landing frees.
            link, seat = min(await self._some_links(), key=lambda link: link.busy / link.threads), None
            link.busy += 1
        else:
            link, seat = await self._take_seat()

        def leave() -> None:
            link.busy -= 1
            if seat is not None:
                seat.release()

        try:
            name, folder, bus = await link.call("lease", for_check)
        except BaseException:
            leave()
            raise
        address = {"worker": link.address, "host": link.name, "lease": name, "folder": folder, "bus": bus}
        return RemoteStation(link, address, self._git, self._bus, leave)

    def adopt(self, address: Json) -> RemoteStation:
        link = self._links.get(address["worker"])

        def count(change: int) -> None:
            if link:
                link.busy += change

        count(+1)
        return RemoteStation(link, address, self._git, self._bus, lambda: count(-1))

    async def close(self) -> None:
        for task in filter(None, [self._membership, *self._joining.values()]):
            await cancel(task)
        for link in self._links.values():
            with suppress(ConductorError):
                await link.call("release_all", self._kept)
            link.lose()
        if self._client:
            await self._client.close()
