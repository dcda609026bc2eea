"""A worktree for each worker, here or on a cluster, and a branch on which their work lands."""

import socket
from functools import cached_property

from conductor import lock_names
from conductor.agents.known import AGENTS
from conductor.config import FILE_NAME, Settings
from conductor.environment.checkout_code import CheckoutCode
from conductor.errors import ConductorError
from conductor.hosts.interface import Hosts, WorkFolder, WorktreeSetup
from conductor.hosts.local import LocalHost
from conductor.hosts.worktree_host import WorktreeHost
from conductor.isolation.advice import advice_on_missing_files
from conductor.isolation.base import Collected, Isolation
from conductor.journal.values import Flag, FlagKind, Snapshot, WorktreeUse
from conductor.landing.change import QueuedChange, finish_landings
from conductor.landing.checks import Check, CheckFailed
from conductor.landing.commits import Committer
from conductor.landing.final_merge import FinalMerge, WorkReopened, finish_cut_short
from conductor.landing.fresh import FreshChecks
from conductor.landing.queue import LandingQueue
from conductor.landing.screening import Screening
from conductor.landing.track_branch import move_branch, open_branch, restore_branch
from conductor.landing.work import FinishedWork
from conductor.plan.model import Plan
from conductor.processes import token_for
from conductor.project import BUS_FOLDER
from conductor.schedule.records import Attempt
from conductor.state_folder import state_folder
from conductor.text import safe_name, some
from conductor.track.flags import describe_flags
from conductor.track.store import TrackStore
from conductor.waiting import off_loop
from conductor.workers.pool import Supervisors
from conductor.workspace.branch import Branch
from conductor.workspace.checkout import Checkout
from conductor.workspace.checkout_changes import CheckoutChanges
from conductor.workspace.git import Git
from conductor.workspace.pool import WorktreePool
from conductor.workspace.source import Source
from conductor.workspace.worktree import files_to_copy


class Worktrees(Isolation):
    """Each change is one commit, which is checked on the tree that it would make."""

    name = "worktree"

    def __init__(self, store: TrackStore, settings: Settings, supervisors: Supervisors) -> None:
        super().__init__(store, settings, supervisors)
        track = store.track
        self._git = Git(track.top, track.owner)
        self._checkout = Checkout(self._git)
        self._checkout.require_repository()
        self._git_folder = self._git.common_folder()
        self.branch = Branch(self._git, track.name)
        self.branch_name = self.branch.name
        self.state_folder = state_folder(self._git_folder) / safe_name(track.name)
        self.pool = WorktreePool(Source(self._git), self.state_folder / "trees")
        self._checkout_changes = CheckoutChanges(self._git, self.state_folder / "checkout.json")
        self._queue = LandingQueue(lambda: self.branch.tip, settings.jobs)

    @cached_property
    def _worktree_host(self) -> WorktreeHost:
        track, settings = self._track, self._settings
        copy = files_to_copy(track.root, map(lock_names.normalize, settings.copy))
        setup = WorktreeSetup(
            settings.setup,
            settings.time_for_checks,
            copy=tuple(str(path.relative_to(track.top)) for path in copy),
            never_lands=tuple(track.own_files()),
            track_name=track.name,
            subfolder=track.subfolder,
            confine=settings.confine,
        )
        out_of_reach = [track.top, self._git_folder, self.state_folder.parent]
        return WorktreeHost(self.pool, setup, out_of_reach, CheckoutCode(self._git))

    @cached_property
    def _local(self) -> LocalHost:
        track, bus = self._track, self._store.bus
        return LocalHost(self._supervisors, bus, track.top, track.owner, self._worktree_host)

    @cached_property
    def hosts(self) -> Hosts:
        if not self._settings.cluster:
            return self._local
        from conductor.hosts.cluster import Cluster

        store, track = self._store, self._track
        key = f"{safe_name(track.name)}-{token_for(socket.gethostname(), track.bus)}"
        return Cluster(
            self._settings, self._git, store.bus, key, self._worktree_host.setup, store.notice
        )

    @cached_property
    def _committer(self) -> Committer:
        return Committer(self._track, self._settings, self.branch, self.pool.source, self._local)

    @cached_property
    def _fresh(self) -> FreshChecks:
        return FreshChecks(self._store, self._git, self._settings, self._checks, self._advice)

    def _advice(self, output: str) -> str:
        return advice_on_missing_files(self._git, self._track, self._settings, output)

    def require_ready(self) -> None:
        self._checkout.require_ready()
        self.branch.refuse_if_in_use(self.pool.folder)
        if self._settings.cluster:
            try:
                import distributed  # noqa: F401
            except ImportError:
                raise ConductorError(
                    "--cluster needs Dask. Install Conductor with its extra: "
                    "conductor-dispatch[cluster]"
                ) from None
        else:
            self._worktree_host.require_ready()

    def why_unconfined(self) -> str | None:
        return self._worktree_host.why_unconfined()

    async def rehearse(self) -> None:
        settings, head = self._settings, await off_loop(self._git.run, "rev-parse", "HEAD")
        try:
            await self._checks.run(Check([settings.verify or ":"], head, "rehearsal"))
            if await off_loop(self.pool.source.commit_hooks):
                messages = await off_loop(self._committer.messages_for_marks)
                await self._committer.commit(f"{head}^{{tree}}", messages, head, "rehearsal")
        except CheckFailed as failure:
            raise ConductorError(
                "A fresh work folder fails on your last commit. Commit a fix, or mend "
                f"conductor.toml.{self._advice(str(failure))}\n{failure}"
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
        await off_loop(self._checkout_changes.begin)
        if unseen := await off_loop(self._uncommitted_work):
            self._store.notice(
                "Workers start from the last commit and do not see uncommitted changes: "
                f"{some(unseen)}."
            )

    def _uncommitted_work(self) -> list[str]:
        """Without the files that reach workers in other ways, or need not."""
        track = self._track
        documents = map(track.relative, track.documents())
        known = [
            *track.own_files(),
            *map(track.to_git, [FILE_NAME, *self._settings.copy, *documents]),
        ]

        def is_known(path: str) -> bool:
            is_folder = path.endswith("/")
            return any(name == path or (is_folder and name.startswith(path)) for name in known)

        return [path for path in self._checkout.uncommitted("normal") if not is_known(path)]

    async def prepare(self, folder: WorkFolder, attempt: Attempt) -> dict[str, str]:
        # An agent carries on from its own work. A command starts clean, or would do its deed twice.
        work = attempt.lead.work if attempt.agent else None
        conflicts = await folder.prepare_work(self.branch.tip, work, attempt.worker_id)
        return attempt.lead.conflicts | conflicts if work else {}

    async def catch_up(self, folder: WorkFolder) -> bool:
        return await folder.catch_up(self.branch.tip)

    async def collect(self, folder: WorkFolder, attempt: Attempt) -> Collected:
        declared = [lock for task in attempt.tasks for lock in task.spec.locks]
        snapshot = await folder.collect(
            attempt.lead.conflicts, list(map(self._track.to_git, declared))
        )
        name, ref, ignored_ref = attempt.worker_id, None, None
        if snapshot.commit:
            ref = await off_loop(self.branch.save, name, snapshot.commit)
        if snapshot.ignored_commit:
            ignored_ref = await off_loop(
                self.branch.save, f"{name}-ignored", snapshot.ignored_commit
            )
            for note in describe_flags(attempt.lead.id, self._ignored(snapshot, ignored_ref)):
                self._store.notice(note)
        if snapshot.side_work:
            self._store.notice(
                f"Task {attempt.lead.id} left work in a stash or on another branch. That does not "
                f"land, and is kept in the repository {snapshot.side_work}."
            )
        return Collected(snapshot, ref, ignored_ref)

    def _ignored(self, snapshot: Snapshot, ref: str) -> list[Flag]:
        paths = map(self._track.from_git, snapshot.ignored)
        return [Flag(FlagKind.IGNORED, f"{path} (kept in {ref})") for path in paths]

    def lands_at_once(self, work: FinishedWork) -> bool:
        return False

    async def land(self, work: FinishedWork) -> None:
        flags = await off_loop(Screening(self._git, self._track, self._settings, work).run)
        for past in reversed(work.attempt.lead.history):  # a retry does not get them back
            if past.exited and past.exited.snapshot and past.exited.ignored_ref:
                flags += self._ignored(past.exited.snapshot, past.exited.ignored_ref)
                break
        change = QueuedChange(
            work, flags, self._store, self.branch, self._checks, self._fresh, self._committer
        )
        await change.land(self._queue)

    async def finish(self, plan: Plan) -> None:
        store, branch, settings = self._store, self.branch, self._settings
        await move_branch(store, branch, branch.tip)  # undoes a stranger's commit
        await self._report_checkout_changes()  # before the merge makes its own
        merge = FinalMerge(
            store, branch, self._checkout, self._fresh, self._committer, plan, settings.verify
        )
        try:
            if settings.no_merge:
                await merge.require_sound_tip()
            else:
                await merge.run(turn_lock=self.state_folder.parent / ".merging")
        except WorkReopened:
            await off_loop(self._checkout_changes.begin)
            raise

    async def look_around(self) -> WorktreeUse | None:
        await self._report_checkout_changes()
        if not self._store.state.at_work:
            await off_loop(self.pool.remove_linked)
        size = await off_loop(self.pool.bytes_on_disk)
        return WorktreeUse(str(self.pool.folder), size) if size else None

    async def _report_checkout_changes(self) -> None:
        own = self._track.own_files()
        changed = [
            self._track.from_git(path)
            for path in await off_loop(self._checkout_changes.end)
            if path not in own and BUS_FOLDER not in path.split("/")
        ]
        if changed and self._had_unconfined_worker():
            self._store.notice(
                f"These changed in your checkout during the run: {some(changed, 10)}. If that was "
                "not you, a worker wrote outside its folder; `confine = true` prevents that."
            )

    def _had_unconfined_worker(self) -> bool:
        attempts = self._store.state.attempts
        if not attempts or self._settings.cluster or self._settings.confine is True:
            return False
        agents = {task.spec.agent for attempt in attempts for task in attempt.tasks}
        return not agents <= AGENTS.keys() or self.why_unconfined() is not None
