"""One attempt's change on its way through the landing queue."""

from collections.abc import Callable
from typing import NamedTuple

from conductor.journal.entries import Landing
from conductor.journal.values import Flag, Result
from conductor.landing.checks import CheckFailed
from conductor.landing.commits import Committer
from conductor.landing.fresh import FreshChecks
from conductor.landing.queue import LandingQueue
from conductor.landing.track_branch import move_branch
from conductor.landing.verifier import Pass, Verifier
from conductor.landing.work import Work
from conductor.schedule.records import Attempt
from conductor.states import AttemptPhase, RestartCause
from conductor.text import some
from conductor.track.outcomes import Restart, record_done
from conductor.track.store import TrackStore
from conductor.waiting import off_loop
from conductor.workspace.branch import Branch


class LandingParts(NamedTuple):
    """What all of a run's changes land with."""

    store: TrackStore
    branch: Branch
    queue: LandingQueue
    committer: Committer
    verifier: Verifier
    fresh: FreshChecks


class _TurnedGreen(Exception):
    """A change was to land unverified, and one ahead of it has since made `verify` pass."""


class QueuedChange:
    """The queue may build and check it several times, as the changes ahead of it are refused."""

    def __init__(self, work: Work, flags: list[Flag], parts: LandingParts) -> None:
        self._work = work
        self._flags = flags
        self._store, self._branch, self._queue, self._committer, self._verifier, self._fresh = parts
        # Of its latest candidate:
        self._parent = ""
        self._files: list[str] = []
        self._pass: Pass | None = None

    async def land(self) -> None:
        """Raises NotLanded if the change is refused, and RedStart if no change could land."""
        while True:
            try:
                return await self._queue.land(self)
            except _TurnedGreen:
                continue
            except CheckFailed as failure:
                await self._blame(failure)

    async def _blame(self, failure: CheckFailed) -> None:
        """Returns only if its parent was red, and another change has since mended that."""
        red_start = None
        if failure.is_the_runs and not self._work.attempt.lead.must_mend:
            red_start = await self._fresh.red_start(self._parent, failure)
        if not red_start:
            raise self._work.failure(failure, self._files) from None
        if self._branch.tip == self._parent:
            raise red_start from None

    async def build(self, parent: str) -> str:
        git, work, track = self._branch.git, self._work, self._store.track
        self._parent, self._files = parent, []
        if not (tree := await self._tree_on(parent)):
            return parent
        messages = await off_loop(self._committer.messages_for, work.tasks, work.summary)
        commit = await self._committer.commit(tree, messages, parent, work.attempt.worker_id)
        self._files = list(map(track.from_git, await off_loop(git.changed, parent, commit)))
        return commit

    async def _tree_on(self, parent: str) -> str | None:
        """None if the change adds nothing to `parent`."""
        git, snapshot = self._branch.git, self._work.snapshot
        if not snapshot or not snapshot.commit:
            return None
        if snapshot.base == parent:
            return f"{snapshot.commit}^{{tree}}"
        merged = await off_loop(git.apply, snapshot.commit, parent)
        if merged.conflicts:
            paths = list(map(self._store.track.from_git, merged.conflicts))
            reason = f"The change conflicted with work that landed meanwhile, in {some(paths)}."
            # It restarts holding those files, so that the same race is not lost twice.
            raise Restart(RestartCause.CONFLICT, reason, locks=paths[:100])
        return merged.tree if await off_loop(git.changed, parent, merged.tree) else None

    async def check(self, commit: str, on_doubt: Callable[[], None]) -> None:
        self._pass = await self._work.verify(self._store, self._verifier, commit, on_doubt)

    async def advance(self, commit: str) -> None:
        store, work, flags = self._store, self._work, self._flags
        await work.require_still_wanted(store)
        if self._pass:
            flags = [*flags, *await self._verifier.flags_of(self._pass)]
            self._verifier.accept(self._pass)
        elif work.check_commands and not self._verifier.is_from_red:
            raise _TurnedGreen
        own_commit = commit if commit != self._parent else None
        result = work.result(own_commit, self._files, flags, is_verified=self._pass is not None)
        if own_commit:
            store.record(Landing(work.attempt.worker_id, work.attempt.lead.id, result))
            await off_loop(store.bus.journal.sync)
            await move_branch(store, self._branch, commit)
        await _conclude(store, self._branch, work.attempt, result)


async def _conclude(store: TrackStore, branch: Branch, attempt: Attempt, result: Result) -> None:
    # Refs first: once the task is recorded as done, nothing would come back for them.
    exits = [past.exited for task in attempt.tasks for past in task.history if past.exited]
    await off_loop(branch.drop, [exited.work_ref for exited in exits if exited.work_ref])
    record_done(store, attempt, result)


async def finish_landings(store: TrackStore, branch: Branch) -> None:
    """For those that a crash cut short, git says whether the branch moved."""
    in_flight = store.state.in_flight.values()
    for attempt in [attempt for attempt in in_flight if attempt.phase is AttemptPhase.LANDING]:
        if await off_loop(branch.holds, str(attempt.result.commit_sha)):
            await _conclude(store, branch, attempt, attempt.result)
