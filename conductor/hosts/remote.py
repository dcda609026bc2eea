"""A station on a Dask worker, as the orchestrator sees it."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from conductor.bus.client import Caller, Client, Reply
from conductor.bus.directory import Bus
from conductor.errors import ConductorError
from conductor.hosts.link import Link
from conductor.hosts.station import HostLost, Place
from conductor.messages import Json
from conductor.waiting import in_daemon_thread, off_loop, to_the_end
from conductor.workers.job import Exit, Job
from conductor.workspace import bundles
from conductor.workspace.git import Git
from conductor.workspace.snapshot import Snapshot


class RemoteStation:
    def __init__(self, link: Link | None, address: Json, git: Git, bus: Bus, on_release: Callable[[], None]) -> None:
        """`link` is None for an adopted station whose host has left the cluster."""
        self.address = address
        self.place = Place(address["folder"], address["bus"], address["host"])
        self._maybe_link = link
        self._name = address["lease"]
        self._git = git
        self._bus = bus
        self._on_release = on_release

    @property
    def _link(self) -> Link:
        if not self._maybe_link:
            raise HostLost(f"The host {self.place.host} has left the cluster.")
        return self._maybe_link

    async def prepare(self, commit: str, work: str | None, log_name: str) -> dict[str, str]:
        for needed in filter(None, (commit, work)):
            await self._link.send(self._git, needed)
        return dict(await self._link.call("on_station", self._name, "prepare", commit, work, log_name))

    async def run(self, job: Job) -> Exit:
        log = self._bus.logs / Path(job.log).name
        worker_id = Path(job.mailbox).name if job.mailbox else None
        if worker_id:  # its twin here tells the bus that the attempt is live
            (self._bus.mailbox(worker_id).path / "briefing.json").write_text((job.files or {})["briefing.json"])
        for prompt in filter(None, (step.prompt for step in job.steps)):
            log.with_suffix(".prompt.md").write_text(prompt, "utf-8", "replace")
        await to_the_end(self._link.call("start", self._name, job))
        return await self._attend(worker_id, log, 0)

    async def follow(self, worker_id: str, token: str) -> Exit:
        if not await self._link.call("has_lease", self._name):
            raise HostLost(f"The host {self.place.host} no longer has its work.")
        log = self._bus.log(worker_id)
        return await self._attend(worker_id, log, log.stat().st_size if log.exists() else 0)

    async def stop(self, worker_id: str, token: str) -> Exit:
        if await self._link.call("has_lease", self._name):
            await self._link.call("end_job", self._name)
        return await self.follow(worker_id, token)

    async def _attend(self, worker_id: str | None, log: Path, offset: int) -> Exit:
        """Copies the job's output here and performs its bus calls, until it ends."""
        calls: dict[str, asyncio.Future[Json]] = {}
        try:
            while True:
                replies = {ticket: call.result() for ticket, call in calls.items() if call.done()}
                news = await self._link.call("poll", self._name, log.name, offset, replies)
                with log.open("ab") as file:
                    offset += file.write(news["log"])
                if "exit" in news:
                    exit: Exit = news["exit"]
                    return exit
                if worker_id and news["live"]:
                    self._bus.mailbox(worker_id).write("live", {**news["live"], "process": None})
                for ticket in calls.keys() - news["requests"].keys():
                    del calls[ticket]
                for ticket in news["requests"].keys() - calls.keys():
                    calls[ticket] = self._perform(str(worker_id), ticket, news["requests"][ticket], calls)
        finally:
            calls.clear()

    def _perform(
        self, worker_id: str, ticket: str, request: Json, wanted: "dict[str, asyncio.Future[Json]]"
    ) -> "asyncio.Future[Json]":
        def perform() -> Json:
            try:
                caller = Caller.of_attempt(self._bus, worker_id)
                client = Client(self._bus, caller, is_wanted=lambda: ticket in wanted)
                return client.perform(request["action"], request["arguments"])._asdict()
            except (ConductorError, OSError, KeyError, TypeError) as error:
                return Reply(2, note=str(error))._asdict()

        # A thread each: a call may wait minutes for a lock, and must not hold up the git work that frees it.
        return asyncio.wrap_future(in_daemon_thread(perform))

    async def changed_files(self) -> list[str]:
        return list(await self._link.call("on_station", self._name, "changed_files"))

    async def collect(self, conflicts: dict[str, str]) -> Snapshot:
        snapshot: Snapshot = await self._link.call("on_station", self._name, "collect", conflicts)
        if snapshot.commit:
            bundle = await self._link.call("send", snapshot.commit, snapshot.base)
            await off_loop(bundles.unbundle, self._git, bundle)
        return snapshot

    async def catch_up(self, tip: str) -> bool:
        await self._link.send(self._git, tip)
        return bool(await self._link.call("on_station", self._name, "catch_up", tip))

    async def release(self) -> None:
        try:
            with suppress(HostLost):
                await to_the_end(self._link.call("release", self._name))
        finally:
            self._on_release()
