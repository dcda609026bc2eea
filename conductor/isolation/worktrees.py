"""A worktree for each worker, here or on a cluster, and a branch on which their work lands."""

import socket
from functools import cached_property

from conductor import lock_names
from conductor.config import FILE_NAME, Settings
from conductor.errors import ConductorError
from conductor.hosts.interface import Hosts, WorkFolder, WorktreeSetup
from conductor.hosts.local import LocalHost
from conductor.isolation.base import Collected, Isolation
from conductor.landing.change import QueuedChange, finish_landings
from conductor.landing.commits import Committer
from conductor.landing.final_merge import FinalMerge, finish_cut_short
from conductor.landing.queue import LandingQueue
from conductor.landing.track_branch import move_branch, open_branch, restore_branch
from conductor.landing.work import FinishedWork
from conductor.processes import token_for
from conductor.schedule.records import Attempt
from conductor.state_folder import state_folder
from conductor.text import safe_name, some
from conductor.track.store import TrackStore
from conductor.waiting import off_loop
from conductor.workers.pool import Supervisors
from conductor.workspace.branch import Branch
from conductor.workspace.checkout import Checkout
from conductor.workspace.git import Git
from conductor.workspace.pool import WorktreePool
from conductor.workspace.worktree import files_to_copy


class Worktrees(Isolation):
    """Each change is one commit, which is checked on the tree that it would make."""

    name = "worktree"

    def __init__(self, store: TrackStore, settings: Settings, supervisors: Supervisors) -> None:
        super().__init__(store, settings, supervisors)
        track = store.track
        self._git = Git(track.root, track.owner)
        self._checkout = Checkout(self._git)
        self._checkout.require_repository()
        self.branch = Branch(self._git, track.name)
        self.branch_name = self.branch.name
        self.state_folder = state_folder(self._checkout.common_folder()) / safe_name(track.name)
        self.pool = WorktreePool(self._git, self.state_folder / "trees")
        self._queue = LandingQueue(lambda: self.branch.tip, settings.jobs)

    @cached_property
    def _local(self) -> LocalHost:
        track, settings = self._track, self._settings
        setup = WorktreeSetup(
            settings.setup,
            settings.time_for_checks,
            copy=tuple(files_to_copy(self._git, map(lock_names.normalize, settings.copy))),
            never_lands=tuple(track.own_files()),
            track_name=track.name,
        )
        bus = self._store.bus
        return LocalHost(self._supervisors, bus, track.root, self.pool, setup, track.owner)

    @cached_property
    def hosts(self) -> Hosts:
        if not self._settings.cluster:
            return self._local
        from conductor.hosts.cluster import Cluster

        store, track = self._store, self._track
        key = f"{safe_name(track.name)}-{token_for(socket.gethostname(), track.bus)}"
        return Cluster(self._settings, self._git, store.bus, key, self._local.setup, store.notice)

    @cached_property
    def _committer(self) -> Committer:
        return Committer(self._track, self._settings, self.branch, self._local)

    def require_ready(self) -> None:
        self._checkout.require_ready()
        self.branch.refuse_if_in_use(self.state_folder / "trees")
        super().require_ready()
        if self._settings.cluster:
            try:
                import distributed  # noqa: F401
            except ImportError:
                raise ConductorError(
                    "--cluster needs Dask. Install Conductor with its extra: "
                    "conductor-dispatch[cluster]"
                ) from None

    def caveats(self) -> list[str]:
        settings = self._settings
        if settings.cluster and settings.copy and not settings.cluster_copy:
            return [
                "The files in `copy` are not sent to the cluster. `cluster_copy = true` sends them."
            ]
        return []

    async def recover(self, has_crashed: bool) -> None:
        await off_loop(self.branch.clear_stale_locks)
        await off_loop(self.branch.read_tip)
        if has_crashed and (run := self._store.state.run):
            await off_loop(self._checkout.clear_locks_on_all_refs, run.began)
        await finish_landings(self._store, self.branch)
        if has_crashed:
            await restore_branch(self._store, self.branch)
        await finish_cut_short(self._store, self._checkout)

    async def begin(self, has_crashed: bool) -> None:
        await open_branch(self._store, self.branch, self._checkout, has_crashed)
        if unseen := await off_loop(self._uncommitted_work):
            self._store.notice(
                "Workers start from the last commit and do not see uncommitted changes: "
                f"{some(unseen)}."
            )

    def _uncommitted_work(self) -> list[str]:
        """Without the files that reach workers in other ways, or need not."""
        track = self._track
        documents = map(track.relative, track.documents())
        known = [*track.own_files(), FILE_NAME, *self._settings.copy, *documents]

        def is_known(path: str) -> bool:
            is_folder = path.endswith("/")
            return any(name == path or (is_folder and name.startswith(path)) for name in known)

        return [path for path in self._checkout.uncommitted("normal") if not is_known(path)]

    async def prepare(self, folder: WorkFolder, attempt: Attempt) -> dict[str, str]:
        # An agent carries on from its own work. A command starts clean, or would do its deed twice.
        work = attempt.lead.work if attempt.agent else None
        conflicts = await folder.prepare(self.branch.tip, work, attempt.worker_id)
        return attempt.lead.conflicts | conflicts if work else {}

    async def catch_up(self, folder: WorkFolder) -> bool:
        return await folder.catch_up(self.branch.tip)

    async def collect(self, folder: WorkFolder, attempt: Attempt) -> Collected:
        snapshot = await folder.collect(attempt.lead.conflicts)
        if not snapshot.commit:
            return Collected(snapshot)
        ref = await off_loop(self.branch.save, attempt.worker_id, snapshot.commit)
        return Collected(snapshot, ref)

    def lands_at_once(self, work: FinishedWork) -> bool:
        return False

    async def land(self, work: FinishedWork) -> None:
        change = QueuedChange(work, self._store, self.branch, self._checks, self._committer)
        await change.land(self._queue)

    async def finish(self) -> None:
        store, branch, settings = self._store, self.branch, self._settings
        await move_branch(store, branch, branch.tip)  # undoes a stranger's commit
        if settings.no_merge:
            return
        merge = FinalMerge(
            store, branch, self._checkout, self._checks, self._committer, settings.verify
        )
        await merge.run(turn_lock=self.state_folder.parent / ".merging")
