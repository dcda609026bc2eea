"""`conductor execute`, from taking the track to its exit code."""

import asyncio
import signal
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from msgspec.structs import replace

from conductor.errors import ConductorError, explain
from conductor.journal.entries import RunEnded, RunStarted
from conductor.landing.final_merge import MergeLeft, WorkReopened
from conductor.landing.fresh import RedStart
from conductor.landing.verifier import StillRed
from conductor.orchestrator.attempt import AttemptRunner
from conductor.orchestrator.jobs import Jobs
from conductor.orchestrator.live_plan import LivePlan
from conductor.orchestrator.loop import Loop
from conductor.orchestrator.notifier import Notifier
from conductor.orchestrator.preflight import Prepared
from conductor.orchestrator.recovery import end_run, recover
from conductor.plan.reader import load_plan
from conductor.review.reviews import Reviews
from conductor.schedule import decide
from conductor.states import ExitCode, HaltReason
from conductor.track.mirrors import Mirrors
from conductor.track.sync import sync_plan
from conductor.waiting import cancel

_STOPPED = RunEnded(ExitCode.STOPPED, HaltReason.STOPPED)


def execute(prepared: Prepared, on_turn: Callable[[], None]) -> None:
    """How the run ended is in the store afterwards."""
    track = prepared.store.track
    with prepared.isolation.occupied(), prepared.store.writing("execute"):
        if track.plan.read_bytes() != prepared.plan.source:  # a run that has just ended ticked it
            prepared = prepared._replace(plan=load_plan(track, prepared.settings.verify))
        asyncio.run(Run(prepared).run(on_turn))


class Run:
    """Recovers from the last run, lets the loop do the work, and hands over what has landed."""

    def __init__(self, prepared: Prepared) -> None:
        store, settings, isolation = prepared.store, prepared.settings, prepared.isolation
        self._prepared = prepared
        self._store = store
        self._settings = settings
        self._isolation = isolation
        self._mirrors = Mirrors(store, prepared.plan)
        self._notifier = Notifier(store, settings.notify)
        self._stop_signal = asyncio.Event()
        self._live_plan = LivePlan(prepared, self._mirrors)
        jobs = Jobs(store, self._live_plan, settings, prepared.chooser, isolation.has_worktrees)
        reviews = Reviews(
            store, settings, prepared.chooser, isolation, lambda: self._live_plan.plan
        )
        self._loop = Loop(
            store,
            self._mirrors,
            self._live_plan,
            reviews,
            lambda attempt, is_adopted: AttemptRunner(
                attempt, store, isolation, jobs, reviews, is_adopted
            ),
            isolation.hosts.capacity,
            settings.deadline,
        )

    async def run(self, on_turn: Callable[[], None]) -> None:
        threads = ThreadPoolExecutor(2 * self._settings.jobs + 4)  # for git
        asyncio.get_running_loop().set_default_executor(threads)
        self._stop_on_signals()
        try:
            has_crashed = await recover(self._store, self._isolation)
            await self._unless_stopped(self._isolation.open_hosts(self._prepared.programs))
            if self._must_rehearse() and not self._stop_signal.is_set():
                await self._unless_stopped(self._isolation.rehearse())
            self._record_start()
            try:
                await self._isolation.begin(has_crashed)
                ended = await self._work(on_turn)
            except (ConductorError, OSError) as error:
                ended = RunEnded(ExitCode.ERROR, HaltReason.ERROR, explain(error))
            await self._notifier.finish()
            await end_run(self._store, self._isolation, self._mirrors, ended)
        finally:
            await self._isolation.close()

    def _must_rehearse(self) -> bool:
        """Work in flight must not wait for it, and half a task in a shared folder would fail it."""
        state = self._store.state
        is_half_done = any(task.history and not task.is_settled for task in state.tasks.values())
        if state.in_flight or (is_half_done and not self._isolation.has_worktrees):
            return False
        return self._settings.unattended and self._prepared.has_work

    def _record_start(self) -> None:
        prepared, settings = self._prepared, self._settings
        plan_read, notes = sync_plan(self._store, prepared.plan, prepared.chooser)
        started = RunStarted(
            jobs=settings.jobs,
            retries=settings.retries,
            only=settings.only,
            fail_fast=settings.fail_fast,
            defer_gates=settings.defer_gates or settings.unattended,
            budget=settings.budget,
            max_tokens=settings.max_tokens,
            fallbacks=settings.fallbacks,
            isolation=self._isolation.name,
            cluster=settings.cluster,
            branch=self._isolation.branch_name,
            from_red=settings.from_red,
            options=prepared.options,
        )
        self._store.record(plan_read, started)
        for text in [*prepared.warnings, *notes]:
            self._store.notice(text)

    async def _work(self, on_turn: Callable[[], None]) -> RunEnded:
        def after_turn() -> None:
            self._notifier.send_what_is_due()
            on_turn()

        while True:
            try:
                await self._loop.run(after_turn)
            except RedStart as red:
                return await self._end_on(red)
            with suppress(WorkReopened):
                self._notifier.send_what_is_due()
                ended = await self._finish()
                await self._notifier.finish()  # which may itself approve or reject
                if not self._loop.has_been_steered():
                    return ended

    async def _end_on(self, red: RedStart) -> RunEnded:
        """What had landed and passed before is merged all the same."""
        ended = RunEnded(ExitCode.ERROR)
        if self._store.state.branch.unmerged:
            with suppress(WorkReopened):
                ended = await self._finish()
        return replace(ended, exit_code=ExitCode.ERROR, reason=HaltReason.ERROR, error=str(red))

    async def _finish(self) -> RunEnded:
        state, halt_reason = self._store.state, self._loop.halt_reason
        if halt_reason is HaltReason.STOPPED:
            return _STOPPED
        code = decide.exit_code(state)
        reason = (halt_reason or decide.halt_reason(state)) if code else None
        if not code and self._live_plan.has_unseen_task:
            code, reason = ExitCode.NEEDS_PERSON, HaltReason.PLAN
        ended = RunEnded(
            code,
            reason,
            is_unmerged=self._isolation.has_worktrees and self._settings.no_merge,
        )
        self._mirrors.update()  # the merge commits the marks
        try:
            is_finished = await self._unless_stopped(self._isolation.finish(self._live_plan.plan))
        except MergeLeft as why:
            return replace(ended, exit_code=code or ExitCode.NEEDS_PERSON, merge_left=str(why))
        except StillRed:
            return RunEnded(code or ExitCode.NEEDS_PERSON, ended.reason or HaltReason.RED)
        return ended if is_finished else _STOPPED

    async def _unless_stopped(self, work: Awaitable[object]) -> bool:
        """False if a signal cut the work short."""
        task, stop = asyncio.ensure_future(work), asyncio.ensure_future(self._stop_signal.wait())
        await asyncio.wait([task, stop], return_when=asyncio.FIRST_COMPLETED)
        await cancel(stop)
        await cancel(task)
        if task.cancelled():
            return False
        task.result()  # raises what the work raised
        return True

    def _stop_on_signals(self) -> None:
        def stop() -> None:
            self._stop_signal.set()
            self._loop.halt(HaltReason.STOPPED)

        numbers = [signal.SIGINT, signal.SIGTERM]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
            numbers.append(signal.SIGHUP)
        for number in numbers:
            asyncio.get_running_loop().add_signal_handler(number, stop)
