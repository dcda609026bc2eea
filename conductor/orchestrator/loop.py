"""The loop: wake, read the journal, break deadlocks, start what can start, update the mirrors."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from conductor.bus.locks import Locks
from conductor.journal.entries import (
    Approved,
    Blocked,
    CheckRequest,
    CheckStarted,
    DeadlockResolved,
    NeedsRequest,
    PlanRead,
    Rejected,
    ReviewEnded,
    TreeRequest,
    WorkerExited,
)
from conductor.journal.message import Entry, Message
from conductor.orchestrator.attempt import AttemptRunner
from conductor.orchestrator.ending import stopped
from conductor.orchestrator.judging import out_of_budget
from conductor.orchestrator.live_plan import LivePlan
from conductor.orchestrator.waking import woken_by
from conductor.review.reviews import Reviews
from conductor.schedule import decide
from conductor.schedule.records import Attempt
from conductor.states import HaltReason, RestartCause
from conductor.track.events import restore_events, tidy_bus
from conductor.track.mirrors import Mirrors
from conductor.track.outcomes import Restart, fail_if_waiting_was_in_vain, superseded
from conductor.track.store import TrackStore

POLL = 0.5


class Loop:
    """Keeps every slot busy, with a runner for each attempt, until no task can move."""

    def __init__(
        self,
        store: TrackStore,
        mirrors: Mirrors,
        live_plan: LivePlan,
        reviews: Reviews,
        new_runner: Callable[[Attempt, bool], AttemptRunner],
        capacity: Callable[[], int | None],
        deadline: float | None,
    ) -> None:
        """`capacity` says how many workers the hosts can take just now."""
        self.halt_reason: HaltReason | None = None
        self._store = store
        self._state = store.state
        self._locks = Locks(store.bus)
        self._mirrors = mirrors
        self._live_plan = live_plan
        self._reviews = reviews
        self._has_new_decision = False
        self._new_runner = new_runner
        self._capacity = capacity
        self._deadline = deadline
        self._runners: dict[AttemptRunner, asyncio.Future[None]] = {}
        self._wake = asyncio.Event()
        self._error: Exception | None = None
        self._may_have_waiters = True
        self._began = time.monotonic()
        store.listeners.append(self._hear)

    def halt(self, reason: HaltReason) -> None:
        """Ends the workers, keeping their work, and starts no more."""
        self.halt_reason = self.halt_reason or reason
        self._live_plan.stop_waiting()
        for runner in self._runners:
            runner.interrupt(stopped())
        self._wake.set()

    def has_been_steered(self) -> bool:
        """Has a person given it more to do since its last turn?"""
        self._store.catch_up()
        self._live_plan.look(is_thorough=True)
        return not self.halt_reason and (self._has_new_decision or not self._live_plan.is_still)

    async def run(self, on_turn: Callable[[], None]) -> None:
        """When it returns or raises, no runner is left. It can run again if work is reopened."""
        tidy_bus(self._store, keep=self._state.in_flight)
        try:
            self._adopt()
            with woken_by(self._store.bus.bell.parent, self._wake):
                while self._turn():
                    on_turn()
                    await self._sleep()
        except BaseException:
            self.halt(HaltReason.ERROR)
            if self._runners:
                await asyncio.wait(list(self._runners.values()))
            raise
        finally:
            await self._reviews.stop()
        if self._error:
            raise self._error

    def _turn(self) -> bool:
        """False once there is nothing left to wait for."""
        self._wake.clear()
        self._store.catch_up()
        for warning in self._store.take_warnings():
            self._store.notice(warning)
        elapsed = time.monotonic() - self._began
        if self._deadline and elapsed >= self._deadline and not self.halt_reason:
            self.halt(HaltReason.DEADLINE)
        self._stop_spending()
        self._live_plan.look()
        self._has_new_decision = False
        if not self.halt_reason:
            self._break_deadlock()
            self._dispatch()
        is_over = not self._runners and (self.halt_reason or not self._has_work_left())
        if is_over and not self.has_been_steered() and not self._waits_for_reviews():
            return False
        self._mirrors.update_if_due()
        return True

    def _waits_for_reviews(self) -> bool:
        if self.halt_reason:
            return False
        self._reviews.begin_track_review_if_due(self._wake.set)
        return self._reviews.is_busy

    def _stop_spending(self) -> None:
        """At a limit, agents stop. What costs nothing more goes on: commands, and landings."""
        policy = self._state.policy
        if policy.budget is None and policy.max_tokens is None:
            return
        if reason := decide.limit_reached(policy, self._store.usage_so_far()):
            self.halt_reason = self.halt_reason or reason
            for runner in self._runners:
                attempt = runner.attempt
                if (attempt.agent and attempt.is_at_work) or attempt.awaits_review:
                    runner.interrupt(out_of_budget())

    async def _sleep(self) -> None:
        alarm = asyncio.get_running_loop().call_later(POLL, self._wake.set)
        await self._wake.wait()
        alarm.cancel()

    def _has_work_left(self) -> bool:
        return decide.has_work_left(self._state, time.time())

    def _adopt(self) -> None:
        self._reviews.adopt_running(self._wake.set)
        for attempt in list(self._state.in_flight.values()):
            runner = self._new_runner(attempt, True)
            if attempt.is_superseded:
                runner.interrupt(superseded(attempt))
            elif self.halt_reason:
                runner.interrupt(stopped())
            elif not attempt.is_at_work and attempt.all_locks:
                self._locks.try_take(attempt.worker_id, attempt.all_locks)  # a stop had freed them
            self._launch(runner)

    def _launch(self, runner: AttemptRunner) -> None:
        async def run() -> None:
            try:
                await runner.run()
            except Exception as error:
                self._error = self._error or error
                self.halt(HaltReason.ERROR)
            finally:
                del self._runners[runner]
                self._wake.set()

        self._runners[runner] = asyncio.ensure_future(run())

    def _hear(self, entry: Entry, _: Message) -> None:
        match entry:
            case WorkerExited() | CheckStarted() | ReviewEnded():
                self._wake.set()
            case Blocked():
                self._may_have_waiters = True
                self._wake.set()
            case TreeRequest() | CheckRequest() | NeedsRequest():
                for runner in self._runners:
                    runner.wake()
            case Approved() | Rejected() | PlanRead():
                self._has_new_decision = True
                for runner in self._runners:
                    if runner.attempt.is_superseded:
                        runner.interrupt(superseded(runner.attempt))
                asyncio.get_running_loop().call_soon(self._after_decision)

    def _after_decision(self) -> None:
        with suppress(OSError):  # the next record meets a full disk too
            restore_events(self._store)

    def _dispatch(self) -> None:
        state, locks = self._state, self._locks
        capacity, being_edited = self._capacity(), self._live_plan.being_edited
        for start in decide.next_starts(state, time.time(), locks.taken, capacity, being_edited):
            lead = start.tasks[0]
            if lead.waits_for_order and fail_if_waiting_was_in_vain(self._store, lead):
                self._wake.set()  # its slot is still free
                continue
            worker_id = f"w{len(state.attempts) + 1}-{lead.short_name}"
            if start.locks and not locks.try_take(worker_id, start.locks):
                continue
            self._store.record(start.as_entry(worker_id))
            self._launch(self._new_runner(state.in_flight[worker_id], False))
        if not self._runners and not being_edited and self._has_work_left():
            for lock, holder in locks.holders().items():
                self._store.notice(
                    f"Waiting while {holder} holds {lock}; `conductor bus unlock` frees it."
                )

    def _break_deadlock(self) -> None:
        # One victim at a time: its locks are freed only once it is gone.
        if not self._may_have_waiters or any(runner.interruption for runner in self._runners):
            return
        graph = self._locks.graph()
        self._may_have_waiters = bool(graph.queue)
        if not (cycle := decide.deadlock_victim(self._state, graph.cycle_through)):
            return
        victim = cycle[0]
        asked = [lock for wait in graph.queue if wait.worker_id == victim for lock in wait.locks]
        reason = (
            "It was restarted to break a deadlock, and now holds all the locks that it had "
            "asked for."
        )
        self._store.record(DeadlockResolved(cycle, victim))
        runner = next(runner for runner in self._runners if runner.attempt.worker_id == victim)
        runner.interrupt(
            Restart(RestartCause.DEADLOCK, reason, [*self._locks.held_by(victim), *asked])
        )
