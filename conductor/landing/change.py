"""One attempt's change on its way through the landing queue."""

from conductor.journal.entries import Landing
from conductor.journal.values import Flag, Result
from conductor.landing.checks import CheckFailed, Checks
from conductor.landing.commits import Committer
from conductor.landing.fresh import FreshChecks
from conductor.landing.queue import LandingQueue
from conductor.landing.track_branch import move_branch
from conductor.landing.work import FinishedWork
from conductor.schedule.records import Attempt
from conductor.states import AttemptPhase, RestartCause
from conductor.text import some
from conductor.track.outcomes import Failed, Restart, record_done
from conductor.track.store import TrackStore
from conductor.waiting import off_loop
from conductor.workspace.branch import Branch


class QueuedChange:
    """The queue may build and check it several times, as the changes ahead of it are refused."""

    def __init__(
        self,
        work: FinishedWork,
        flags: list[Flag],
        store: TrackStore,
        branch: Branch,
        checks: Checks,
        fresh: FreshChecks,
        committer: Committer,
    ) -> None:
        self._work = work
        self._store = store
        self._branch = branch
        self._checks = checks
        self._fresh = fresh
        self._flags = flags
        self._committer = committer
        self._parent = ""  # of its latest candidate
        self._files: list[str] = []

    async def land(self, queue: LandingQueue) -> None:
        """Raises NotLanded if the change is refused."""
        try:
            await queue.land(self)
        except CheckFailed as failure:
            if failure.is_the_runs and not self._work.attempt.lead.must_mend:
                await self._fresh.require_green(self._parent, failure)
            raise Failed(str(failure)) from None

    async def build(self, parent: str) -> str:
        git, work, track = self._branch.git, self._work, self._store.track
        self._parent, self._files = parent, []
        if not work.exited.work:
            return parent
        merged = await off_loop(git.apply, work.exited.work, parent)
        if merged.conflicts:
            paths = list(map(track.from_git, merged.conflicts))
            reason = f"The change conflicted with work that landed meanwhile, in {some(paths)}."
            # It restarts holding those files, so that the same race is not lost twice.
            raise Restart(RestartCause.CONFLICT, reason, locks=paths[:100])
        if not await off_loop(git.changed, parent, merged.tree):
            return parent
        messages = await off_loop(self._committer.messages_for, work.tasks, work.summary)
        commit = await self._committer.commit(merged.tree, messages, parent, work.attempt.worker_id)
        self._files = list(map(track.from_git, await off_loop(git.changed, parent, commit)))
        return commit

    async def check(self, commit: str) -> None:
        if await self._work.check(self._store, self._checks, commit):
            await self._fresh.note_pass(commit, self._work.check_commands)

    async def advance(self, commit: str) -> None:
        store, attempt = self._store, self._work.attempt
        result = self._work.result(
            commit if commit != self._parent else None, self._files, self._flags
        )
        if result.commit_sha:
            store.record(Landing(attempt.worker_id, attempt.lead.id, result))
            await off_loop(store.bus.journal.sync)
            await move_branch(store, self._branch, commit)
        await _conclude(store, self._branch, attempt, result)


async def _conclude(store: TrackStore, branch: Branch, attempt: Attempt, result: Result) -> None:
    # Refs first: once the task is recorded as done, nothing would come back for them.
    exits = [past.exited for task in attempt.tasks for past in task.history if past.exited]
    await off_loop(branch.drop, [exited.work_ref for exited in exits if exited.work_ref])
    record_done(store, attempt, result)


async def finish_landings(store: TrackStore, branch: Branch) -> None:
    """For those that a crash cut short, git says whether the branch moved."""
    for attempt in list(store.state.in_flight.values()):
        commit = attempt.result.commit_sha
        if (
            attempt.phase is AttemptPhase.LANDING
            and commit
            and await off_loop(branch.holds, commit)
        ):
            await _conclude(store, branch, attempt, attempt.result)
