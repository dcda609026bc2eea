"""A work folder on a Dask worker, as the orchestrator sees it."""

import asyncio
from collections.abc import Callable, Container, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from conductor.bus.client import Client, Reply, caller_of_attempt
from conductor.bus.directory import Bus
from conductor.bus.mailbox import Mailbox
from conductor.errors import ConductorError
from conductor.files import Json
from conductor.hosts.connection import Connection
from conductor.hosts.dask_side import JobNews
from conductor.hosts.interface import HostLost
from conductor.journal.values import Address, Exit, Snapshot
from conductor.junit import Report, Versions
from conductor.waiting import in_daemon_thread, off_loop, to_the_end
from conductor.workers.job import Job
from conductor.workspace import bundles
from conductor.workspace.git import Git


class RemoteFolder:
    def __init__(
        self,
        connection: Connection | None,
        address: Address,
        git: Git,
        bus: Bus,
        on_release: Callable[[], None],
    ) -> None:
        """`connection` is None for an adopted folder whose host has left the cluster."""
        self.address = address
        self.bus_path = address.bus
        self._connection = connection
        self._lease = address.lease
        self._git = git
        self._bus = bus
        self._on_release = on_release

    @property
    def _host(self) -> Connection:
        if not self._connection:
            raise HostLost(f"The host {self.address.host} has left the cluster.")
        return self._connection

    async def _on_folder(self, method: str, *arguments: object) -> Any:
        return await self._host.call("on_folder", self._lease, method, *arguments)

    async def prepare_work(
        self, commit: str, work: str | None, log_name: str, bears_failing_setup: bool
    ) -> dict[str, str]:
        for needed in filter(None, (commit, work)):
            await self._host.send(self._git, needed)
        return dict(
            await self._on_folder("prepare_work", commit, work, log_name, bears_failing_setup)
        )

    async def prepare_check(self, commit: str, log_name: str, must_be_fresh: bool) -> bool:
        await self._host.send(self._git, commit)
        return bool(await self._on_folder("prepare_check", commit, log_name, must_be_fresh))

    async def prepare_review(self, base: str, change: str | None) -> None:
        for needed in filter(None, (base, change)):
            await self._host.send(self._git, needed)
        await self._on_folder("prepare_review", base, change)

    async def remember_files(self) -> None:
        await self._on_folder("remember_files")

    async def run(self, job: Job) -> Exit:
        log = self._bus.logs / Path(job.log).name
        worker_id = Path(job.mailbox).name if job.mailbox else None
        if worker_id and Mailbox.CALLER_FILE in job.files:
            # Its twin here tells the bus that the attempt is live.
            twin = self._bus.mailbox(worker_id).path / Mailbox.CALLER_FILE
            twin.write_text(job.files[Mailbox.CALLER_FILE])
        for prompt in filter(None, (step.prompt for step in job.steps)):
            log.with_suffix(".prompt.md").write_text(prompt, "utf-8", "replace")
        await to_the_end(self._host.call("start", self._lease, job))
        return await self._attend(worker_id, log, 0)

    async def follow(self, worker_id: str, token: str) -> Exit:
        if not await self._host.call("has_lease", self._lease):
            raise HostLost(f"The host {self.address.host} no longer has its work.")
        log = self._bus.log(worker_id)
        return await self._attend(worker_id, log, log.stat().st_size if log.exists() else 0)

    async def stop(self, worker_id: str, token: str) -> Exit:
        if await self._host.call("has_lease", self._lease):
            await self._host.call("end_job", self._lease)
        return await self.follow(worker_id, token)

    async def _attend(self, worker_id: str | None, log: Path, offset: int) -> Exit:
        """Copies the job's output here and performs its bus calls, until it ends."""
        calls: dict[str, asyncio.Future[Reply]] = {}
        wanted: set[str] = set()  # a call's thread looks here before `calls` can hold it
        try:
            while True:
                replies = {call_id: call.result() for call_id, call in calls.items() if call.done()}
                news: JobNews = await self._host.call(
                    "poll", self._lease, log.name, offset, replies
                )
                with log.open("ab") as file:
                    offset += file.write(news.output)
                if news.exit:
                    return news.exit
                if worker_id and news.activity:  # its process is not one of this machine's
                    self._bus.mailbox(worker_id).set_activity(replace(news.activity, process=None))
                for call_id in calls.keys() - news.calls.keys():
                    del calls[call_id]
                    wanted.discard(call_id)
                for call_id in news.calls.keys() - calls.keys():
                    call = news.calls[call_id]
                    wanted.add(call_id)
                    calls[call_id] = self._perform(str(worker_id), call_id, call, wanted)
        finally:
            wanted.clear()

    def _perform(
        self, worker_id: str, call_id: str, call: Json, wanted: Container[str]
    ) -> "asyncio.Future[Reply]":
        def perform() -> Reply:
            try:
                caller = caller_of_attempt(self._bus, worker_id)
                client = Client(self._bus, caller, is_wanted=lambda: call_id in wanted)
                return client.perform(call["action"], call["arguments"])
            except (ConductorError, OSError, KeyError, TypeError) as error:
                return Reply(2, note=str(error))

        # A thread each: a call may wait minutes for a lock, and must not hold up the git work
        # that frees it.
        return asyncio.wrap_future(in_daemon_thread(perform))

    async def report_versions(self, folder: str, pattern: str) -> Versions:
        return dict(await self._on_folder("report_versions", folder, pattern))

    async def read_report(self, folder: str, pattern: str, before: Versions) -> Report:
        report: Report = await self._on_folder("read_report", folder, pattern, before)
        return report

    async def snapshot(self, conflicts: dict[str, str], declared: Sequence[str]) -> Snapshot:
        return await self._fetch(await self._on_folder("snapshot", conflicts, declared))

    async def collect(self, conflicts: dict[str, str], declared: Sequence[str]) -> Snapshot:
        return await self._fetch(await self._on_folder("collect", conflicts, declared))

    async def _fetch(self, snapshot: Snapshot) -> Snapshot:
        for commit in filter(None, (snapshot.commit, snapshot.ignored_commit)):
            bundle = await self._host.call("send", commit, snapshot.base)
            await off_loop(bundles.unbundle, self._git, bundle)
        return snapshot

    async def catch_up(self, tip: str) -> bool:
        await self._host.send(self._git, tip)
        return bool(await self._on_folder("catch_up", tip))

    async def release(self) -> None:
        try:
            with suppress(HostLost):
                await to_the_end(self._host.call("release", self._lease))
        finally:
            self._on_release()
