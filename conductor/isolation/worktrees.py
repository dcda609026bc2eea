"""A worktree for each worker, here or on a cluster, and a branch on which their work lands."""

import socket
from functools import cached_property

from conductor import lock_names
from conductor.config import Settings
from conductor.environment.checkout_code import CheckoutCode
from conductor.errors import ConductorError
from conductor.hosts.interface import Hosts, WorkFolder, WorktreeSetup, project_folder
from conductor.hosts.local import LocalHost
from conductor.hosts.worktree_host import WorktreeHost
from conductor.isolation.advice import advice_on_missing_files
from conductor.isolation.base import Collected, Isolation
from conductor.isolation.checkout_watch import CheckoutWatch
from conductor.journal.values import Flag, FlagKind, Snapshot, WorktreeUse
from conductor.landing.change import LandingParts, QueuedChange, finish_landings
from conductor.landing.change_view import Change, bounded_diff
from conductor.landing.checks import CheckFailed
from conductor.landing.commits import Committer
from conductor.landing.final_merge import FinalMerge, WorkReopened, finish_cut_short
from conductor.landing.fresh import FreshChecks
from conductor.landing.preview import Preview, preview_on_tip
from conductor.landing.queue import LandingQueue
from conductor.landing.screening import Screening
from conductor.landing.track_branch import move_branch, open_branch, restore_branch
from conductor.landing.work import Work
from conductor.plan.model import Plan
from conductor.processes import token_for
from conductor.schedule.records import Attempt
from conductor.state_folder import state_folder
from conductor.text import safe_name
from conductor.track.flags import describe_flags
from conductor.track.store import TrackStore
from conductor.waiting import off_loop
from conductor.workers.pool import Supervisors
from conductor.workspace.branch import Branch
from conductor.workspace.checkout import Checkout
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
        self._watch = CheckoutWatch(
            store, settings, self._checkout, self.state_folder, self.why_unconfined
        )

    @cached_property
    def _worktree_host(self) -> WorktreeHost:
        track, settings = self._track, self._settings
        copy = files_to_copy(track.root, map(lock_names.normalize, settings.copy))
        reports = [settings.test_report] if settings.test_report else []
        setup = WorktreeSetup(
            settings.setup,
            settings.time_for_checks,
            copy=tuple(str(path.relative_to(track.top)) for path in copy),
            never_lands=(*track.own_files(), *map(track.to_git, reports)),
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
    def _parts(self) -> LandingParts:
        store, settings, verifier = self._store, self._settings, self._verifier
        queue = LandingQueue(lambda: self.branch.tip, max(settings.jobs, settings.check_jobs or 0))
        fresh = FreshChecks(store, self._git, settings, verifier, self._advice)
        return LandingParts(store, self.branch, queue, self._committer, verifier, fresh)

    @property
    def _repository(self) -> Git:
        return self._git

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

    async def rehearse(self) -> str | None:
        head = await off_loop(self._git.run, "rev-parse", "HEAD")
        try:
            caveat = await self._verifier.rehearse(head)
            if await off_loop(self.pool.source.commit_hooks):
                messages = await off_loop(self._committer.messages_for_marks)
                await self._committer.commit(f"{head}^{{tree}}", messages, head, "rehearsal")
        except CheckFailed as failure:
            raise ConductorError(
                "A fresh work folder fails on your last commit. Commit a fix, or mend "
                "conductor.toml: `test_report` bears with tests that fail already, and `from_red` "
                f"with a check that the plan is to mend.{self._advice(str(failure))}\n{failure}"
            ) from None
        return caveat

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
        await self._watch.begin()
        await self._watch.report_uncommitted_work()
        self._verifier.start(self.branch.tip)

    def is_put_there_by_git(self, plan_source: bytes) -> bool:
        track, branch = self._track, self._store.state.branch
        path = track.to_git(track.relative(track.plan))
        if self._git.content("HEAD", path) != plan_source:
            return False
        has_switched = self._checkout.current_branch() != branch.target
        return has_switched or self._git.content(str(branch.base), path) == plan_source

    async def prepare(self, folder: WorkFolder, attempt: Attempt) -> dict[str, str]:
        tip, verifier = self.branch.tip, self._verifier
        # An agent carries on from its own work. A command starts clean, or would do its deed twice.
        earlier = list(
            dict.fromkeys(task.work for task in attempt.tasks if task.work and attempt.agent)
        )
        work, conflicts = await off_loop(self._combine, earlier, tip)
        conflicts |= await folder.prepare_work(tip, work, attempt.worker_id, verifier.is_from_red)
        return attempt.lead.conflicts | conflicts if work else {}

    def _combine(self, works: list[str], tip: str) -> tuple[str | None, dict[str, str]]:
        """Tasks that have been joined into a unit may each have work. Returns the conflicts too."""
        if len(works) < 2:
            return next(iter(works), None), {}
        git, combined, conflicted = self._git, tip, []
        for work in works:
            merged = git.apply(work, combined)
            combined = git.private_commit(merged.tree, tip)
            conflicted += merged.conflicts
        return combined, {path: git.blob(combined, path) for path in conflicted}

    async def catch_up(self, folder: WorkFolder) -> bool:
        return await folder.catch_up(self.branch.tip)

    async def snapshot(self, folder: WorkFolder, attempt: Attempt) -> Snapshot:
        return await folder.snapshot(attempt.lead.conflicts, self._declared(attempt))

    def _declared(self, attempt: Attempt) -> list[str]:
        return [self._track.to_git(lock) for task in attempt.tasks for lock in task.spec.locks]

    async def preview(self, work: Work) -> Preview:
        return await preview_on_tip(work, self._settings, self._parts)

    async def collect(self, folder: WorkFolder, attempt: Attempt) -> Collected:
        snapshot = await folder.collect(attempt.lead.conflicts, self._declared(attempt))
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
                f"land, and is kept in {snapshot.side_work}."
            )
        return Collected(snapshot, ref, ignored_ref)

    def _ignored(self, snapshot: Snapshot, ref: str) -> list[Flag]:
        paths = map(self._track.from_git, snapshot.ignored)
        return [Flag(FlagKind.IGNORED, f"{path} (kept in {ref})") for path in paths]

    async def change_of(self, work: Work | None) -> Change:
        if not work:
            return await off_loop(self._change_of_track)
        snapshot = work.snapshot
        assert snapshot, "its worker has ended, in a worktree"
        if not snapshot.commit:
            return Change(diff="", flags=work.all_flags([], []), base=snapshot.base)
        flags = await self._screen(work)
        paths = await off_loop(self._git.changed, snapshot.base, snapshot.commit)
        diff = await off_loop(bounded_diff, self._git, snapshot.base, snapshot.commit, paths)
        files = list(map(self._track.from_git, paths))
        return Change(files, diff, work.all_flags(files, flags), snapshot.base, snapshot.commit)

    def _change_of_track(self) -> Change:
        """Only in the files of its own commits, since the user's may lie between them."""
        tip = self.branch.tip
        results = [attempt.result for attempt in self._store.state.landed]
        commits = [result.commit_sha for result in results if result.commit_sha]
        missing = self._git.not_held(set(commits), tip)
        files = sorted({path for result in results for path in result.files_modified})
        if not (first := next((commit for commit in commits if commit not in missing), None)):
            return Change(files, base=tip)
        diff = bounded_diff(self._git, f"{first}^", tip, list(map(self._track.to_git, files)))
        return Change(files, diff, base=tip)

    async def prepare_review(self, folder: WorkFolder, change: Change, slot: int) -> str:
        await folder.prepare_review(change.base, change.commit)
        return project_folder(self._track, folder)

    def lands_at_once(self, work: Work) -> bool:
        return False

    async def land(self, work: Work) -> None:
        await QueuedChange(work, await self._screen(work), self._parts).land()

    async def _screen(self, work: Work) -> list[Flag]:
        flags = await off_loop(Screening(self._git, self._track, self._settings, work).run)
        for past in reversed(work.attempt.lead.history):  # a retry does not get them back
            if past.exited and past.exited.snapshot and past.exited.ignored_ref:
                flags += self._ignored(past.exited.snapshot, past.exited.ignored_ref)
                break
        return flags

    async def finish(self, plan: Plan) -> None:
        store, branch, settings = self._store, self.branch, self._settings
        await move_branch(store, branch, branch.tip)  # undoes a stranger's commit
        await super().finish(plan)
        await self._watch.report_changes()  # before the merge makes its own
        merge = FinalMerge(
            store, branch, self._checkout, self._parts.fresh, self._committer, plan, settings.verify
        )
        try:
            if settings.no_merge:
                await merge.require_sound_tip()
            else:
                await merge.run(turn_lock=self.state_folder.parent / ".merging")
        except WorkReopened:
            await self._watch.begin()
            raise

    async def look_around(self) -> WorktreeUse | None:
        await super().look_around()
        await self._watch.report_changes()
        if not self._store.state.has_live_jobs:
            await off_loop(self.pool.remove_linked)
        size = await off_loop(self.pool.bytes_on_disk)
        return WorktreeUse(str(self.pool.folder), size) if size else None
