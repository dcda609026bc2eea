"""Merges what landed into the user's branch, at the end of a run."""

from pathlib import Path

from filelock import AsyncFileLock

from conductor.journal.entries import MergeEnded, MergeStarted
from conductor.landing.checks import CheckFailed, check_commands
from conductor.landing.commits import Committer
from conductor.landing.fresh import FreshChecks
from conductor.landing.marks_commit import commit_marks
from conductor.plan.model import Plan
from conductor.text import some
from conductor.track.store import TrackStore
from conductor.waiting import off_loop, to_the_end
from conductor.workspace.branch import Branch
from conductor.workspace.checkout import Checkout

_TRIES = 10  # the user, or another track, may commit during the last check


class MergeLeft(Exception):
    """Why the merge is left to the user."""


class WorkReopened(Exception):
    """A task has turned out not to be done, so it is too early to merge."""


async def finish_cut_short(store: TrackStore, checkout: Checkout) -> None:
    if store.state.merge:
        merge, began = store.state.merge
        is_merged = await off_loop(checkout.finish_cut_short, merge, began)
        store.record(MergeEnded(merged_tip=merge.tip if is_merged else None))


class FinalMerge:
    """Moves the user's branch once, to a tree that has passed a fresh check. Nothing is forced."""

    def __init__(
        self,
        store: TrackStore,
        branch: Branch,
        checkout: Checkout,
        fresh: FreshChecks,
        committer: Committer,
        plan: Plan,
        verify: str | None,
    ) -> None:
        self._store = store
        self._branch = branch
        self._checkout = checkout
        self._git = checkout.git
        self._fresh = fresh
        self._plan = plan
        self._committer = committer
        self._verify = verify
        self._target = str(store.state.branch.target)

    async def run(self, turn_lock: Path) -> None:
        """Raises MergeLeft or WorkReopened. Tracks that end together take turns by `turn_lock`."""
        for _ in range(_TRIES):
            old = await off_loop(self._git.commit_of, self._target)
            has_news = await self._has_news_for(old)
            try:
                if await self._try_once(old, has_news, turn_lock):
                    return
            except MergeLeft:
                if has_news:
                    raise
                return  # only marks were to be committed
        raise MergeLeft("your branch keeps moving")

    async def _has_news_for(self, commit: str | None) -> bool:
        if self._branch.tip == self._store.state.branch.base:
            return False
        return not commit or not await off_loop(self._git.is_ancestor, self._branch.tip, commit)

    async def _try_once(self, old: str | None, has_news: bool, turn_lock: Path) -> bool:
        """False if the target is no longer at `old` by the time that the merge is ready."""
        checkout = self._checkout
        if not old or await off_loop(checkout.current_branch) != self._target:
            name = self._target.removeprefix("refs/heads/")
            raise MergeLeft(f"you have switched away from {name}")
        if operation := await off_loop(checkout.operation_in_progress):
            raise MergeLeft(f"a {operation} is in progress")
        new = await self._merged_commit(old) if has_news else old
        new, own = await commit_marks(self._store, checkout, self._committer, new)
        async with AsyncFileLock(turn_lock):
            is_on_target = await off_loop(checkout.current_branch) == self._target
            if not is_on_target or await off_loop(self._git.commit_of, "HEAD") != old:
                return False
            if new != old:
                merge = MergeStarted(self._target, old, new, own, self._branch.tip)
                await to_the_end(self._fast_forward(merge))
        return True

    async def _merged_commit(self, old: str) -> str:
        branch, commit = self._branch, self._branch.tip
        if not await off_loop(self._git.is_ancestor, old, commit):
            merged = await off_loop(self._git.merge, old, commit)
            if merged.conflicts:
                raise MergeLeft(f"it conflicts with your new commits in {some(merged.conflicts)}")
            message = f"Merge branch '{branch.name}'\n"
            commit = await off_loop(branch.commit, merged.tree, message, old, commit)
        if failure := await self._failure_of(commit):
            await self.require_sound_tip()
            raise MergeLeft(f"together with your new commits it fails its check. {failure}")
        return commit

    async def _failure_of(self, commit: str) -> CheckFailed | None:
        """In a fresh check.

        A task's own check is known to fit only the commit that it landed as.
        """
        tasks = [self._plan.tasks[task.id] for task in self._fresh.tasks_of(commit)]
        return await self._fresh.failure_of(commit, check_commands(tasks, self._verify))

    async def require_sound_tip(self) -> None:
        """Raises unless what has landed passes a fresh check, as it is."""
        tip, state = self._branch.tip, self._store.state
        if tip == state.branch.base or not (failure := await self._failure_of(tip)):
            return
        if not state.frontier.menders and await self._fresh.reopen_culprit(tip, failure):
            raise WorkReopened
        if menders := state.frontier.menders:
            raise MergeLeft(f"task {menders[0].id} has broken it, and has not mended it.")
        raise MergeLeft(f"it fails its check in a fresh work folder. {failure}")

    async def _fast_forward(self, merge: MergeStarted) -> None:
        checkout = self._checkout
        if in_the_way := await off_loop(checkout.in_the_way, merge.old, merge.new, merge.own):
            raise MergeLeft(
                f"it would touch your uncommitted work in {some(in_the_way)}. Commit or stash that."
            )
        if lock := await off_loop(checkout.lasting_lock, merge.target):
            raise MergeLeft(f"another git process holds {lock}")
        self._store.record(merge)
        refusal = await off_loop(checkout.fast_forward, merge.new, merge.own)
        self._store.record(MergeEnded(merged_tip=None if refusal else merge.tip))
        if refusal:
            raise MergeLeft(f"git refused: {refusal}")
