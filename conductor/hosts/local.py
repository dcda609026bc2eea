"""Work folders on this machine. Each host of a cluster has one of these too."""

import signal
from pathlib import Path

from conductor.bus.directory import Bus
from conductor.hosts.interface import SetupFailed, WorktreeSetup
from conductor.journal.values import Address, Exit, Snapshot
from conductor.processes import Process, token_under
from conductor.waiting import off_loop
from conductor.workers.handle import SupervisorHandle, follow
from conductor.workers.job import Job, Step
from conductor.workers.pool import Supervisors
from conductor.workspace.pool import WorktreePool
from conductor.workspace.worktree import Worktree


class LocalHost:
    """With no pool, every work folder is `root` itself. Files to copy are taken from `root`."""

    def __init__(
        self,
        supervisors: Supervisors,
        bus: Bus,
        root: Path,
        pool: WorktreePool | None,
        setup: WorktreeSetup,
        owner: str,
    ) -> None:
        self.supervisors = supervisors
        self.bus = bus
        self.root = root
        self.pool = pool
        self.setup = setup
        self.owner = owner

    async def open(self, adopted: list[Address], programs: list[str]) -> None:
        for address in adopted:
            self._lease_worktree(address)

    def capacity(self) -> int | None:
        return None

    async def lease(self, for_check: bool = False) -> "LocalFolder":
        handle = self.supervisors.lease()
        worktree = self.pool.lease(for_check=for_check) if self.pool else None
        return LocalFolder(self, worktree, handle.process, handle)

    def adopt(self, address: Address) -> "LocalFolder":
        assert address.supervisor, "a cluster's workers are adopted by the cluster"
        return LocalFolder(self, self._lease_worktree(address), Process(*address.supervisor), None)

    def _lease_worktree(self, address: Address) -> Worktree | None:
        return self.pool.lease(Path(address.folder)) if self.pool else None

    async def close(self) -> None:
        self.supervisors.close()


class LocalFolder:
    def __init__(
        self,
        host: LocalHost,
        worktree: Worktree | None,
        supervisor: Process,
        handle: SupervisorHandle | None,
    ) -> None:
        """An adopted supervisor has no handle."""
        self._host = host
        self._worktree = worktree
        self._supervisor = supervisor
        self._handle = handle
        self.address = Address(str(worktree.path if worktree else host.root), supervisor)
        self.bus_path = str(host.bus.path)

    @property
    def worktree(self) -> Worktree:
        assert self._worktree, "the shared folder is no worktree"
        return self._worktree

    async def prepare(self, commit: str, work: str | None, log_name: str) -> dict[str, str]:
        worktree, setup = self.worktree, self._host.setup
        await off_loop(worktree.reset, commit)
        await off_loop(worktree.copy_in, self._host.root, setup.copy)
        if setup.command:
            await self._set_up(setup.command, log_name)
        return await off_loop(worktree.bring_back, work) if work else {}

    async def _set_up(self, command: str, log_name: str) -> None:
        if not await off_loop(self.worktree.needs_setup, command):
            return
        host = self._host
        step = Step.shell(command, {"CONDUCTOR_TRACK": host.setup.track_name})
        log = str(host.bus.log(log_name, "setup"))
        job = Job(token_under(host.owner), [step], self.address.folder, log, host.setup.timeout)
        exit = await self.run(job)
        if exit.code:
            raise SetupFailed(f"The setup command `{command}` {exit.describe()}")
        await off_loop(self.worktree.note_setup, command)

    async def run(self, job: Job) -> Exit:
        assert self._handle, "an adopted supervisor takes no job"
        return await self._handle.run(job)

    async def follow(self, worker_id: str, token: str) -> Exit:
        return await follow(self._supervisor, token, self._host.bus.mailbox(worker_id))

    async def stop(self, worker_id: str, token: str) -> Exit:
        if self._handle:
            self._handle.is_usable = False
        self._supervisor.send(signal.SIGTERM)
        self._supervisor.send(signal.SIGCONT)
        return await self.follow(worker_id, token)

    async def changed_files(self) -> list[str]:
        if not self._worktree:
            return []
        return (await off_loop(self.worktree.snapshot, self._host.setup.never_lands, {})).files

    async def collect(self, conflicts: dict[str, str]) -> Snapshot:
        return await off_loop(self.worktree.collect, self._host.setup.never_lands, conflicts)

    async def catch_up(self, tip: str) -> bool:
        return await off_loop(self.worktree.catch_up, tip, self._host.setup.never_lands)

    async def release(self) -> None:
        if self._handle:
            self._host.supervisors.release(self._handle)
        if self._host.pool and self._worktree:
            self._host.pool.release(self._worktree)
