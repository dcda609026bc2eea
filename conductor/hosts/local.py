"""Stations on this machine. A cluster's hosts each run one of these too."""

import signal
from pathlib import Path

from conductor.bus.directory import Bus
from conductor.hosts.station import Furnishing, Place, SetupFailed
from conductor.messages import Json
from conductor.processes import Process, new_token
from conductor.waiting import off_loop
from conductor.workers.handle import Handle, follow
from conductor.workers.job import Exit, Job, Step
from conductor.workers.pool import Supervisors
from conductor.workspace.pool import Pool
from conductor.workspace.snapshot import Snapshot
from conductor.workspace.worktree import Worktree


class LocalHost:
    def __init__(
        self, supervisors: Supervisors, bus: Bus, root: Path, pool: Pool | None, furnishing: Furnishing, owner: str
    ) -> None:
        """With no pool, every station is `root` itself. Files to copy are taken from `root`."""
        self.supervisors = supervisors
        self.bus = bus
        self.root = root
        self.pool = pool
        self.furnishing = furnishing
        self.owner = owner

    def chore_token(self) -> str:
        """Marks a job that must not outlive its run, so that the next run can find it."""
        return f"{self.owner}-{new_token()}"

    async def open(self, adopted: list[Json]) -> None:
        for address in adopted if self.pool else []:
            self._lease_tree(address["folder"])

    def capacity(self) -> int | None:
        return None

    async def lease(self, for_check: bool = False) -> "LocalStation":
        handle = self.supervisors.lease()
        return LocalStation(self, self.pool.lease(for_check=for_check) if self.pool else None, handle.process, handle)

    def adopt(self, address: Json) -> "LocalStation":
        return LocalStation(self, self._lease_tree(address["folder"]), Process(*address["supervisor"]), None)

    def _lease_tree(self, folder: str) -> Worktree | None:
        return self.pool.lease(Path(folder)) if self.pool else None

    async def close(self) -> None:
        self.supervisors.close()


class LocalStation:
    def __init__(self, host: LocalHost, tree: Worktree | None, supervisor: Process, handle: Handle | None) -> None:
        self._host = host
        self._tree = tree
        self._supervisor = supervisor
        self._handle = handle
        self.place = Place(str(tree.path if tree else host.root), str(host.bus.path))
        self.address: Json = {"folder": self.place.folder, "supervisor": list(supervisor)}

    @property
    def tree(self) -> Worktree:
        assert self._tree, "the shared folder is no worktree"
        return self._tree

    async def prepare(self, commit: str, work: str | None, log_name: str) -> dict[str, str]:
        host, tree = self._host, self.tree
        await off_loop(tree.reset, commit)
        await off_loop(tree.copy_in, host.root, host.furnishing.copy)
        setup = host.furnishing.setup
        is_due = await off_loop(tree.needs_setup, setup) if setup else False
        if setup and is_due:
            step = Step.shell(setup, host.furnishing.env)
            log = str(host.bus.log(log_name, "setup"))
            exit = await self.run(
                Job(host.chore_token(), [step], self.place.folder, log, host.furnishing.setup_timeout)
            )
            if exit.code:
                raise SetupFailed(f"The setup command `{setup}` {exit.describe()}")
            await off_loop(tree.note_setup, setup)
        return await off_loop(tree.bring_back, work) if work else {}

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
        return (await off_loop(self.tree.snapshot, self._host.furnishing.never_lands, {})).files

    async def collect(self, conflicts: dict[str, str]) -> Snapshot:
        return await off_loop(self.tree.collect, self._host.furnishing.never_lands, conflicts)

    async def catch_up(self, tip: str) -> bool:
        return await off_loop(self.tree.catch_up, tip, self._host.furnishing.never_lands)

    async def release(self) -> None:
        if self._handle:
            self._host.supervisors.release(self._handle)
        if self._host.pool and self._tree:
            self._host.pool.release(self._tree)
