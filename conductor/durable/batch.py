"""One batch in three steps: prepare, fan out, fan in.

It never blocks; it yields what must be waited for.
"""

import asyncio
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from functools import partial
from typing import Any

from conductor.durable import latecomers
from conductor.durable.calls import Call, DurableError, Outcome, Refused
from conductor.durable.endings import outcome_of, pending
from conductor.durable.records import Records
from conductor.durable.values import digest_of
from conductor.durations import format_duration
from conductor.journal.entries import CallEnded, CallEntry, CallReserved, CallsCleared, CallStarted

Launch = Callable[[Call, bool], Future[Any]]  # the flag says that the call had started before
_NO_DIGEST = ""  # of a call that was refused for its arguments


def refuse_duplicates(ids: Iterable[str]) -> None:
    for name, uses in Counter(ids).items():
        if uses > 1 or not isinstance(name, str):
            raise DurableError(
                f"The call id {name!r} is a duplicate or not text. Give each call its own."
            )


class Batch:
    def __init__(self, records: Records, first_position: int, calls: Sequence[Call]) -> None:
        """Matches each call against its record, and reserves the rest in order."""
        refuse_duplicates(call.id for call in calls)
        self._records = records
        self._calls = dict(enumerate(calls, first_position))
        self._outcomes: dict[int, Outcome] = {}
        self._late: dict[int, Outcome] = {}
        entries: list[CallEntry] = []
        is_afresh = False
        for position, call in self._calls.items():
            digest, refusal = _examine(call)
            record = None if is_afresh else records.calls.get(position)
            if record and (record.id, record.digest) == (call.id, _NO_DIGEST) and not refusal:
                record = None  # it never ran, which is no reason to repeat the calls after it
            if record and (record.id, record.digest) != (call.id, digest):
                entries.append(CallsCleared(position))
                record, is_afresh = None, True
            if not record:
                entries.append(CallReserved(position, call.id, digest))
            if record and record.outcome:
                self._outcomes[position] = record.outcome
            elif refusal and record and record.has_started:
                self._outcomes[position] = pending(call.id, refusal)
            elif refusal:
                self._outcomes[position] = Outcome(call.id, False, error=refusal)
        records.write(*entries)

    def run(self, launch: Launch, width: int) -> Generator[Callable[[], object], None, None]:
        """Yields each blocking step to its driver, so that only the driver's thread writes the
        journal.
        """
        records = self._records
        waiting = deque(position for position in self._calls if position not in self._outcomes)
        running: dict[Future[Any], tuple[int, float]] = {}
        try:
            while waiting or running:
                room = min(width - len(running), len(waiting))
                starting = [waiting.popleft() for _ in range(room)]
                had_started = {at: records.calls[at].has_started for at in starting}
                records.write(*map(CallStarted, starting))
                if starting:
                    yield records.journal.sync
                for position in starting:
                    timeout = self._calls[position].timeout
                    deadline = time.monotonic() + (math.inf if timeout is None else timeout)
                    future = self._start(launch, position, had_started[position])
                    running[future] = (position, deadline)
                patience = min(deadline for _, deadline in running.values()) - time.monotonic()
                timeout = None if patience == math.inf else patience
                yield partial(wait, list(running), timeout, FIRST_COMPLETED)
                self._collect(running)
        finally:
            # The caller was interrupted. Only a success is believed, as the same signal may have
            # made a call fail halfway.
            for future, (position, _) in running.items():
                if future.done() and (outcome := outcome_of(self._calls[position].id, future)).ok:
                    records.write(CallEnded(position, True, outcome.value, outcome.error))
                elif position not in self._late:
                    latecomers.leave_running(records, position, future, believes_failure=False)
        yield records.journal.sync

    def _start(self, launch: Launch, position: int, had_started: bool) -> Future[Any]:
        call = self._calls[position]
        earlier = latecomers.find(self._records, position) if had_started else None
        if isinstance(earlier, Future):
            return earlier  # its reconciler would find nothing done, while the thread may yet act
        if earlier:
            self._late[position] = earlier
            call = replace(call, function=Refused("It has run."), kwargs={})
        return launch(call, had_started)

    def _collect(self, running: dict[Future[Any], tuple[int, float]]) -> None:
        interruption = None
        for future, (position, deadline) in list(running.items()):
            call = self._calls[position]
            if future.done():
                raised = future.exception()
                if not isinstance(raised, Exception | asyncio.CancelledError | None):
                    interruption = raised
                outcome = outcome_of(call.id, future)
                latecomers.forget(self._records, position)
            elif time.monotonic() < deadline:
                continue
            else:
                outcome = pending(call.id, f"Timed out after {format_duration(call.timeout or 0)}")
                if position not in self._late:
                    latecomers.leave_running(self._records, position, future)
            if not outcome.ok:
                outcome = self._late.get(position, outcome)
            if not outcome.pending:
                self._records.write(CallEnded(position, outcome.ok, outcome.value, outcome.error))
            self._outcomes[position] = outcome
            del running[future]
        if interruption:
            raise interruption

    def outcomes(self) -> list[Outcome]:
        return [self._outcomes[position] for position in self._calls]


def _examine(call: Call) -> tuple[str, str | None]:
    """The digest of its arguments, and why it cannot be made."""
    try:
        digest = digest_of(list(call.args), dict(call.kwargs or {}))
    except (ValueError, TypeError) as error:
        return (
            _NO_DIGEST,
            f"The arguments {error}. Pass JSON values, and bind anything else into the function.",
        )
    return digest, call.function.reason if isinstance(call.function, Refused) else None
