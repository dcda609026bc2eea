"""The loop: wake, read the journal, break deadlocks, start what can start, publish."""

import asyncio
import signal
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict

from conductor.errors import ConductorError, explain
from conductor.messages import Json, Message
from conductor.orchestrator import branching, merging
from conductor.orchestrator.attempt import Driver
from conductor.orchestrator.landing import reconcile_landings
from conductor.orchestrator.listing import settle_plan
from conductor.orchestrator.outcomes import restore_events, tidy_bus
from conductor.orchestrator.publisher import Publisher
from conductor.orchestrator.run import Run
from conductor.orchestrator.verdicts import Restart
from conductor.orchestrator.waking import woken_by
from conductor.schedule import decide
from conductor.schedule.records import Policy
from conductor.text import safe_name
from conductor.waiting import cancel, off_loop
from conductor.workers.handle import end_leftovers

POLL = 0.5
_STOPPED = Restart("stopped", "The last attempt was stopped before it finished.", is_counted=False)


class Loop:
    def __init__(self, run: Run, on_turn: Callable[[], None] = lambda: None) -> None:
        self._run = run
        self._ledger = run.ledger
        self._state = run.state
        self._on_turn = on_turn
        self._publisher = Publisher(run.ledger, run.plan)
        self._drivers: dict[Driver, asyncio.Future[None]] = {}
        self._wake = asyncio.Event()
        self._stop_signal = asyncio.Event()
        self._halt: str | None = None  # stopped, deadline or error
        self._error: Exception | None = None
        self._has_waiters = True

    async def execute(self, warnings: list[str]) -> None:
        self._stop_on_signals()
        try:
            has_crashed = await self._recover()
            await self._unless_stopped(self._open_hosts())
            self._begin(warnings)
            self._end(await self._run_plan(has_crashed))
        finally:
            await self._end_drivers()
            await self._close_hosts()

    async def _run_plan(self, has_crashed: bool) -> Json:
        """Returns the RUN_ENDED payload."""
        try:
            target = await branching.open_branch(self._run, has_crashed) if self._run.branch else None
            with woken_by(self._ledger.bus.bell.parent, self._wake):
                await self._turn_until_done()
            return await self._finish(target)
        except (ConductorError, OSError) as error:
            await self._end_drivers()
            return {"exit_code": 2, "reason": "error", "error": explain(error)}

    async def wind_up(self, warn: Callable[[str], None]) -> None:
        """Ends the workers of a run whose orchestrator is dead, and keeps their work."""
        try:
            await self._recover()
            try:
                await self._open_hosts()
            except ConductorError as error:
                warn(f"The run's workers cannot be reached, and are written off. {error}")
            self._halt_with("stopped")
            await self._turn_until_done()
            self._end(await self._finish(None))
        finally:
            await self._close_hosts()

    async def _close_hosts(self) -> None:
        await self._run.hosts.close()
        await self._run.local.close()

    async def _recover(self) -> bool:
        """Reconciles each intent of an earlier run that has no outcome. Returns whether that run crashed."""
        run, state = self._run, self._state
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(2 * run.settings.jobs + 4))
        if has_crashed := bool(state.run and not state.run.ending):
            await off_loop(end_leftovers, run.site.owner)
        if run.branch:
            await off_loop(run.branch.clear_stale_locks)
            await off_loop(run.branch.read_tip)
            await reconcile_landings(self._ledger, run.branch)
            if has_crashed:
                await branching.restore_branch(run)
            await merging.finish_cut_short(run)
        return has_crashed

    async def _open_hosts(self) -> None:
        await self._run.hosts.open([attempt.start["address"] for attempt in self._state.at_work if attempt.start])

    async def _unless_stopped(self, work: Awaitable[None]) -> bool:
        task, stop = asyncio.ensure_future(work), asyncio.ensure_future(self._stop_signal.wait())
        await asyncio.wait([task, stop], return_when=asyncio.FIRST_COMPLETED)
        await cancel(stop)
        await cancel(task)
        return not task.cancelled() and task.result() is None

    def _begin(self, warnings: list[str]) -> None:
        run, ledger = self._run, self._ledger
        assert run.plan
        payload, notes = settle_plan(ledger, run.plan, run.roster)
        setup = {
            **asdict(Policy.of(vars(run.settings))),
            "isolation": run.site.isolation,
            "cluster": run.settings.cluster,
            "branch": run.branch and run.branch.name,
        }
        ledger.record_all([("PLAN_READ", payload), ("RUN_STARTED", setup)])
        for text in [*warnings, *notes]:
            ledger.notice(text)

    async def _turn_until_done(self) -> None:
        run, ledger, state = self._run, self._ledger, self._state
        tidy_bus(ledger, keep=list(state.in_flight))
        self._adopt()
        ledger.listeners.append(self._hear)
        began = time.monotonic()
        while True:
            self._wake.clear()
            ledger.catch_up()
            while ledger.warnings:
                ledger.notice(ledger.warnings.pop(0))
            if not self._halt and run.settings.deadline and time.monotonic() - began >= run.settings.deadline:
                self._halt_with("deadline")
            self._publisher.publish_if_due()  # first, for a task that a person has just skipped
            if not self._halt:
                self._break_deadlock()
                self._dispatch()
            if not self._drivers and (self._halt or not decide.has_work_left(state, time.time())):
                return
            self._publisher.publish_if_due()
            self._on_turn()
            alarm = asyncio.get_running_loop().call_later(POLL, self._wake.set)
            await self._wake.wait()
            alarm.cancel()

    def _adopt(self) -> None:
        for attempt in list(self._state.in_flight.values()):
            driver = Driver(self._run, attempt, is_adopted=True)
            if self._halt or attempt.is_superseded:
                driver.interrupt(_STOPPED)
            elif attempt.exit and (claims := [*attempt.locks, *attempt.later_locks]):
                self._run.locks.try_take(attempt.worker_id, claims)  # a stop had freed them
            self._launch(driver)

    def _launch(self, driver: Driver) -> None:
        async def drive() -> None:
            try:
                await driver.drive()
            except Exception as error:
                self._error = self._error or error
                self._halt_with("error")
            finally:
                del self._drivers[driver]
                self._wake.set()

        self._drivers[driver] = asyncio.ensure_future(drive())

    def _hear(self, message: Message) -> None:
        if message.type == "BLOCKED":
            self._has_waiters = True
        elif message.type == "TREE_REQUEST":
            for driver in self._drivers:
                driver.news.set()
        elif message.type == "APPROVED":
            asyncio.get_running_loop().call_soon(self._after_approval)
        if message.type in ("WORKER_EXITED", "BLOCKED"):
            self._wake.set()

    def _after_approval(self) -> None:
        with suppress(OSError):  # the next record meets a full disk too
            restore_events(self._ledger)

    def _dispatch(self) -> None:
        state, locks = self._state, self._run.locks
        for start in decide.next_starts(state, time.time(), locks.taken, self._run.hosts.capacity()):
            lead = start.tasks[0]
            worker_id = f"w{len(state.attempts) + 1}-{safe_name(lead.id)[:40]}".rstrip(".")
            if start.locks and not locks.try_take(worker_id, start.locks):
                continue
            self._ledger.record(
                "WORKER_DISPATCHED",
                worker_id=worker_id,
                task_id=lead.id,
                task_ids=[task.id for task in start.tasks],
                attempt=start.attempt,
                parallel_group=lead.spec.group,
                slot=start.slot,
                locks=start.locks,
            )
            self._launch(Driver(self._run, state.in_flight[worker_id]))
        if not self._drivers and decide.has_work_left(state, time.time()):
            for claim, holder in locks.holders().items():
                self._ledger.notice(f"Waiting while {holder} holds {claim}; `conductor bus unlock` frees it.")

    def _break_deadlock(self) -> None:
        locks = self._run.locks
        if not self._has_waiters or any(driver.interruption for driver in self._drivers):
            return  # one victim at a time: its locks are freed only once it is gone
        graph = locks.graph()
        self._has_waiters = bool(graph.queue)
        if cycle := decide.deadlock_victim(self._state, graph.cycle_through):
            victim = next(driver for driver in self._drivers if driver.attempt.worker_id == cycle[0])
            asked = [claim for wait in graph.queue if wait.worker_id == cycle[0] for claim in wait.claims]
            reason = "It was restarted to break a deadlock, and now holds all the locks that it had asked for."
            self._ledger.record(
                "DEADLOCK_RESOLVED",
                cycle=cycle,
                victim=cycle[0],
                action="stop the victim and restart it with its locks",
            )
            victim.interrupt(Restart("deadlock", reason, [*locks.held_by(cycle[0]), *asked]))

    def _halt_with(self, reason: str) -> None:
        self._halt = self._halt or reason
        for driver in self._drivers:
            driver.interrupt(_STOPPED)
        self._wake.set()

    async def _end_drivers(self) -> None:
        self._halt_with("error")
        if self._drivers:
            await asyncio.wait(list(self._drivers.values()))

    async def _finish(self, target: str | None) -> Json:
        run = self._run
        if self._error:
            raise self._error
        if self._halt == "stopped":
            return {"exit_code": 130, "reason": "stopped"}
        code = decide.exit_code(self._state)
        ending: Json = {"exit_code": code, "reason": (self._halt or decide.halt_reason(self._state)) if code else None}
        if not run.branch or not target:
            return ending
        await run.move_branch(run.branch.tip)
        if run.settings.no_merge:
            return {**ending, "is_unmerged": True}
        self._publisher.publish()
        try:
            if not await self._unless_stopped(merging.merge_back(run, target)):
                return {"exit_code": 130, "reason": "stopped"}
        except merging.MergeLeft as why:
            return {**ending, "exit_code": code or 3, "merge_left": str(why)}
        return ending

    def _end(self, ending: Json) -> None:
        try:
            unfinished = [attempt.worker_id for attempt in self._state.at_work]
            self._publisher.publish(is_final=True)
            tidy_bus(self._ledger, keep=unfinished)
            self._ledger.record("RUN_ENDED", **ending)
            self._ledger.bus.journal.sync()
        except OSError as error:
            raise ConductorError(ending.get("error") or explain(error)) from None

    def _stop_on_signals(self) -> None:
        def stop() -> None:
            self._stop_signal.set()
            self._halt_with("stopped")

        loop = asyncio.get_running_loop()
        numbers = [signal.SIGINT, signal.SIGTERM]
        numbers += [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]  # nohup
        for number in numbers:
            loop.add_signal_handler(number, stop)
