"""Sees one attempt from its dispatch to its outcome."""

import asyncio
from collections.abc import Awaitable
from typing import TypeVar

from msgspec.structs import replace

from conductor.bus.locks import Locks
from conductor.hosts.interface import WorkFolder
from conductor.isolation.base import Isolation
from conductor.journal.entries import NeedsReply, TreeReply, TreeRequest, WorkerStarted
from conductor.journal.values import Exit, Usage
from conductor.lock_names import any_overlap
from conductor.orchestrator.check_requests import CheckRequests
from conductor.orchestrator.ending import add_need, recording_outcome, require_finished, save_work
from conductor.orchestrator.jobs import Jobs
from conductor.review.reviews import Reviews
from conductor.schedule.records import Attempt
from conductor.states import RestartCause
from conductor.track.outcomes import Restart
from conductor.track.store import TrackStore
from conductor.waiting import cancel
from conductor.workspace.git import GitError
from conductor.workspace.worktree import WorktreeGone

T = TypeVar("T")


class _Interrupted(Exception):
    pass


class AttemptRunner:
    """One coroutine, each of whose steps is a journal line. It can begin at any phase."""

    def __init__(
        self,
        attempt: Attempt,
        store: TrackStore,
        isolation: Isolation,
        jobs: Jobs,
        reviews: Reviews,
        is_adopted: bool,
    ) -> None:
        """An adopted attempt is one that an earlier run dispatched."""
        self.attempt = attempt
        self.interruption: Restart | None = None
        self._store = store
        self._isolation = isolation
        self._jobs = jobs
        self._reviews = reviews
        self._is_adopted = is_adopted
        self._news = asyncio.Event()
        self._check_requests = CheckRequests(attempt, store, isolation, jobs, self.wake)

    def interrupt(self, why: Restart) -> None:
        """Ends the worker. Its work is kept, and the task starts again for free."""
        self.interruption = self.interruption or why
        self.wake()

    def wake(self) -> None:
        """Has it look for its worker's requests."""
        self._news.set()

    async def run(self) -> None:
        """Raises only what must stop the whole run."""
        with recording_outcome(self._store, self.attempt):
            try:
                if self.attempt.is_at_work:
                    await self._work()
                await self._land()
            except _Interrupted:
                # Finished work stays in flight, so the next run lands it without paying again.
                if self.interruption and (self.attempt.is_at_work or self.attempt.is_superseded):
                    raise self.interruption from None

    async def _work(self) -> None:
        attempt, hosts = self.attempt, self._isolation.hosts
        if attempt.lead.is_accepted:
            self._take_over_accepted_work()
            return
        if attempt.started:
            folder = hosts.adopt(attempt.started.address)
        elif self._is_adopted:
            raise Restart(RestartCause.INTERRUPTED, is_counted=False)
        else:
            folder = await self._unless_interrupted(hosts.lease())
        worker = self._run_worker(folder)
        await save_work(self._store, self._isolation, attempt, folder, worker, self._is_adopted)

    def _take_over_accepted_work(self) -> None:
        attempt = self.attempt
        last = next(past.exited for past in reversed(attempt.lead.history) if past.exited)
        exit = replace(last.exit, usage=Usage())
        self._store.record(replace(last, worker_id=attempt.worker_id, exit=exit))

    async def _run_worker(self, folder: WorkFolder) -> Exit:
        attempt, store = self.attempt, self._store
        if attempt.started:
            token = attempt.started.token
            worker = folder.follow(attempt.worker_id, token)
        else:
            offset = store.offset  # the folder will hold all that has landed up to here
            conflicts = await self._unless_interrupted(self._isolation.prepare(folder, attempt))
            if self.interruption:
                raise _Interrupted
            job = self._jobs.for_worker(attempt, folder, offset, list(conflicts))
            token, address = job.token, folder.address
            store.record(
                WorkerStarted(
                    attempt.worker_id, attempt.lead.id, address, address.host, token, conflicts
                )
            )
            store.bus.open_mailbox(attempt.worker_id)
            worker = folder.run(job)
        try:
            return await self._unless_interrupted(worker, serving=folder)
        except _Interrupted:
            return await folder.stop(attempt.worker_id, token)
        finally:
            await self._check_requests.close()

    async def _land(self) -> None:
        require_finished(self._store, self.attempt, self.interruption, self._is_adopted)
        if self.interruption and self.interruption.cause is not RestartCause.STOPPED:
            self.interruption = None  # it finished before it could be ended
        work = self._jobs.work_of(self.attempt)
        if self.attempt.reviewer or self.attempt.reviews:
            await self._unless_interrupted(self._reviews.require_pass(work))
            if self.interruption:
                raise _Interrupted
        landing = self._isolation.land(work)
        if self._isolation.lands_at_once(work):
            await landing  # there is nothing to interrupt, and the loop is spared a turn
        else:
            await self._unless_interrupted(landing)

    async def _unless_interrupted(self, work: Awaitable[T], serving: WorkFolder | None = None) -> T:
        """Awaits `work`, and meanwhile serves the requests of the worker in that folder."""
        task = asyncio.ensure_future(work)
        task.add_done_callback(lambda _: self.wake())
        try:
            while not task.done() and not self.interruption:
                if serving and self.attempt.requests:
                    await self._serve(serving, *next(iter(self.attempt.requests.items())))
                elif serving and self.attempt.needs_requests:
                    self._answer_needs()
                elif serving and self._check_requests.are_due():
                    await self._check_requests.serve(serving)
                else:
                    await self._news.wait()
                    self._news.clear()
        finally:
            await cancel(task)
        if task.cancelled():
            raise _Interrupted
        return task.result()

    async def _serve(self, folder: WorkFolder, request_id: str, request: TreeRequest) -> None:
        locks = request.locks
        try:
            if request.action == "find_changed":
                changed = list(
                    map(self._store.track.from_git, (await folder.snapshot({}, [])).files)
                )
                locks = [lock for lock in locks if any_overlap([lock], changed)]
            elif not await self._isolation.catch_up(folder):
                reason = "Its changes conflicted with work that landed while it waited for a lock."
                self._restart_with_locks(RestartCause.CONFLICT, reason)
                return
        except (WorktreeGone, GitError) as error:
            reason = f"The last attempt's worktree could not be read. {error}"
            self._restart_with_locks(RestartCause.INTERRUPTED, reason)
            return
        self._store.record(TreeReply(self.attempt.worker_id, request_id, locks))

    def _answer_needs(self) -> None:
        for request_id, request in list(self.attempt.needs_requests.items()):
            refusal = add_need(self._store, self.attempt, request.needed)
            self._store.record(NeedsReply(self.attempt.worker_id, request_id, refusal))

    def _restart_with_locks(self, cause: RestartCause, reason: str) -> None:
        held = Locks(self._store.bus).held_by(self.attempt.worker_id)
        self.interrupt(Restart(cause, reason, held))
