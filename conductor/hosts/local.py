"""Work folders on this machine. Each host of a cluster has one of these too."""

import signal
from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from conductor import junit
from conductor.bus.directory import Bus
from conductor.hosts.interface import SetupFailed
from conductor.hosts.worktree_host import WorktreeHost
from conductor.journal.values import Address, Exit, Snapshot
from conductor.processes import Process, token_under
from conductor.waiting import off_loop
from conductor.workers.handle import SupervisorHandle, follow
from conductor.workers.job import Environment, Job, Step
from conductor.workers.pool import Supervisors
from conductor.workspace.inventory import Inventory
from conductor.workspace.pool import Purpose
from conductor.workspace.worktree import Worktree


class LocalHost:
    """With no `worktrees`, every work folder is `top` itself.

    Files to copy are taken from there.
    """

    def __init__(
        self,
        supervisors: Supervisors,
        bus: Bus,
        top: Path,
        owner: str,
        worktrees: WorktreeHost | None = None,
    ) -> None:
        self.supervisors = supervisors
        self.bus = bus
        self.top = top
        self.owner = owner
        self.worktrees = worktrees

    async def open(self, adopted: list[Address], programs: list[str]) -> None:
        for address in adopted:
            self._lease_worktree(address)

    def capacity(self) -> int | None:
        return None

    async def lease(self, purpose: Purpose = "work") -> "LocalFolder":
        handle = self.supervisors.lease()
        worktree = self.worktrees.pool.lease(purpose=purpose) if self.worktrees else None
        return LocalFolder(self, worktree, handle.process, handle)

    def adopt(self, address: Address) -> "LocalFolder":
        assert address.supervisor, "a cluster's workers are adopted by the cluster"
        return LocalFolder(self, self._lease_worktree(address), Process(*address.supervisor), None)

    def _lease_worktree(self, address: Address) -> Worktree | None:
        return self.worktrees.pool.lease(Path(address.folder)) if self.worktrees else None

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
        self._variables: Environment = {}
        self._inventory: Inventory | None = None
        self.address = Address(str(worktree.path if worktree else host.top), supervisor)
        self.bus_path = str(host.bus.path)

    @property
    def worktree(self) -> Worktree:
        assert self._worktree, "the shared folder is no worktree"
        return self._worktree

    @property
    def _worktrees(self) -> WorktreeHost:
        assert self._host.worktrees, "the shared folder is no worktree"
        return self._host.worktrees

    async def prepare_work(
        self, commit: str, work: str | None, log_name: str, bears_failing_setup: bool
    ) -> dict[str, str]:
        await off_loop(self.worktree.reset, commit)
        try:
            await self._set_up(log_name)
        except SetupFailed:
            if not bears_failing_setup:
                raise
            await off_loop(self.worktree.note_setup, "")  # what it did write is no task's change
        return await off_loop(self.worktree.hand_over, work)

    async def prepare_check(self, commit: str, log_name: str, must_be_fresh: bool) -> bool:
        worktree = self.worktree
        if self._inventory:
            await off_loop(worktree.undo_writes, self._inventory)
            self._inventory = None
        if must_be_fresh:
            await off_loop(worktree.remove)
        await off_loop(worktree.reset, commit)
        has_leftovers = await off_loop(self._worktrees.has_leftovers, worktree)
        is_setup_fresh = await self._set_up(log_name)
        return is_setup_fresh and not has_leftovers

    async def prepare_review(self, base: str, change: str | None) -> None:
        worktree = self.worktree
        await off_loop(worktree.remove)
        await off_loop(worktree.reset, base)
        await off_loop(worktree.hand_over, change)
        self._variables = await off_loop(self._worktrees.variables_for, worktree)
        (worktree.path / self._worktrees.setup.subfolder).mkdir(parents=True, exist_ok=True)

    async def remember_files(self) -> None:
        self._inventory = await off_loop(self.worktree.inventory)

    async def _set_up(self, log_name: str) -> bool:
        """False if an earlier run of the set-up command still stands for this one."""
        host, worktree, worktrees = self._host, self.worktree, self._worktrees
        setup = worktrees.setup
        await off_loop(worktree.copy_in, host.top, setup.copy)
        self._variables = await off_loop(worktrees.variables_for, worktree)
        project = worktree.path / setup.subfolder
        project.mkdir(parents=True, exist_ok=True)  # it may have no tracked file yet
        if not setup.command:
            return True
        key = setup.command + worktrees.variables.identity
        if not await off_loop(worktree.needs_setup, key):
            return False
        step = Step.shell(setup.command, {"CONDUCTOR_TRACK": setup.track_name})
        log = str(host.bus.log(log_name, "setup"))
        exit = await self.run(
            Job(token_under(host.owner), [step], str(project), log, setup.timeout)
        )
        if exit.code:
            raise SetupFailed(f"The setup command `{setup.command}` {exit.describe()}")
        await off_loop(worktree.note_setup, key)
        return True

    async def run(self, job: Job) -> Exit:
        assert self._handle, "an adopted supervisor takes no job"
        if self._worktree:
            job = replace(job, steps=[self._in_worktree(step) for step in job.steps])
        return await self._handle.run(job)

    def _in_worktree(self, step: Step) -> Step:
        confinement = self._worktrees.confinement_of(step, self.worktree, self._host.bus)
        return replace(step, env=self._variables | step.env, confinement=confinement)

    async def follow(self, worker_id: str, token: str) -> Exit:
        return await follow(self._supervisor, token, self._host.bus.mailbox(worker_id))

    async def stop(self, worker_id: str, token: str) -> Exit:
        if self._handle:
            self._handle.is_usable = False
        self._supervisor.send(signal.SIGTERM)
        self._supervisor.send(signal.SIGCONT)
        return await self.follow(worker_id, token)

    async def report_versions(self, folder: str, pattern: str) -> junit.Versions:
        return await off_loop(junit.versions, folder, pattern)

    async def read_report(self, folder: str, pattern: str, before: junit.Versions) -> junit.Report:
        return await off_loop(junit.read_report, folder, pattern, before)

    async def snapshot(self, conflicts: dict[str, str], declared: Sequence[str]) -> Snapshot:
        never_lands = self._worktrees.setup.never_lands
        return await off_loop(self.worktree.snapshot, never_lands, conflicts, declared)

    async def collect(self, conflicts: dict[str, str], declared: Sequence[str]) -> Snapshot:
        never_lands = self._worktrees.setup.never_lands
        return await off_loop(self.worktree.collect, never_lands, conflicts, declared)

    async def catch_up(self, tip: str) -> bool:
        return await off_loop(self.worktree.catch_up, tip, self._worktrees.setup.never_lands)

    async def release(self) -> None:
        if self._handle:
            self._host.supervisors.release(self._handle)
        if self._worktree:
            self._worktrees.pool.release(self._worktree)
