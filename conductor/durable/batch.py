"""One batch in three steps: prepare, fan out, fan in.

It never blocks; it yields what must be waited for.
"""

import asyncio
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from functools import partial
from typing import Any

from conductor.durable.calls import (
    Call,
    DurableError,
    Outcome,
    OutcomeUnknown,
    Refused,
    as_stored,
    digest_of,
)
from conductor.durable.records import Records
from conductor.durations import format_duration
from conductor.errors import ConductorError
from conductor.journal.entries import CallEnded, CallEntry, CallReserved, CallsCleared, CallStarted

Launch = Callable[[Call, bool], Future[Any]]  # the flag says that the call had started before
_abandoned: dict[
    tuple[object, ...], Future[Any]
] = {}  # calls of this process that outlasted their timeout
_PENDING = "It may still have acted, so it stays pending."


class Batch:
    def __init__(self, records: Records, first_position: int, calls: Sequence[Call]) -> None:
        """Matches each call against its record, and reserves the rest in order."""
        for name, uses in Counter(call.id for call in calls).items():
            if uses > 1 or not isinstance(name, str):
                raise DurableError(
                    f"The call id {name!r} is a duplicate or not text. Give each call its own."
                )
        self._records = records
        self._calls = dict(enumerate(calls, first_position))
        self._outcomes: dict[int, Outcome] = {}
        entries: list[CallEntry] = []
        is_afresh = False
        for position, call in self._calls.items():
            digest, refusal = _examine(call)
            record = None if is_afresh else records.calls.get(position)
            if record and (record.id, record.digest) != (call.id, digest):
                entries.append(CallsCleared(position))
                record, is_afresh = None, True
            if not record:
                entries.append(CallReserved(position, call.id, digest))
            if record and record.outcome:
                self._outcomes[position] = record.outcome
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
        while waiting or running:
            starting = [waiting.popleft() for _ in range(min(width - len(running), len(waiting)))]
            had_started = {position: records.calls[position].has_started for position in starting}
            records.write(*map(CallStarted, starting))
            if starting:
                yield records.journal.sync
            for position in starting:
                call = self._calls[position]
                deadline = time.monotonic() + (math.inf if call.timeout is None else call.timeout)
                # Its reconciler would find nothing done, while the thread may yet act.
                earlier = _abandoned.pop(self._key(position), None)
                future = (
                    earlier
                    if earlier and not earlier.done()
                    else launch(call, had_started[position])
                )
                running[future] = (position, deadline)
            patience = min(deadline for _, deadline in running.values()) - time.monotonic()
            try:
                yield partial(
                    wait, list(running), None if patience == math.inf else patience, FIRST_COMPLETED
                )
            finally:  # also when the caller is interrupted: what has finished is kept
                self._collect(running)
        yield records.journal.sync

    def _collect(self, running: dict[Future[Any], tuple[int, float]]) -> None:
        interruption = None
        for future, (position, deadline) in list(running.items()):
            call = self._calls[position]
            if not future.done():
                if time.monotonic() < deadline:
                    continue
                _abandoned[self._key(position)] = future
                error = f"Timed out after {format_duration(call.timeout or 0)}. {_PENDING}"
                self._outcomes[position] = Outcome(call.id, False, error=error)
            elif isinstance(raised := future.exception(), CancelledError | asyncio.CancelledError):
                self._outcomes[position] = Outcome(call.id, False, error=f"Cancelled. {_PENDING}")
            elif raised and not isinstance(raised, Exception):
                interruption = raised
            elif isinstance(raised, TimeoutError | OutcomeUnknown):
                error = f"{str(raised).rstrip('.') or 'Timed out'}. {_PENDING}"
                self._outcomes[position] = Outcome(call.id, False, error=error)
            else:
                outcome = self._outcomes[position] = _outcome(call, future)
                self._records.write(CallEnded(position, outcome.ok, outcome.value, outcome.error))
            del running[future]
        if interruption:
            raise interruption

    def _key(self, position: int) -> tuple[object, ...]:
        record = self._records.calls[position]
        return self._records.journal.path, position, record.id, record.digest

    def outcomes(self) -> list[Outcome]:
        return [self._outcomes[position] for position in self._calls]


def _examine(call: Call) -> tuple[str, str | None]:
    """The digest of its arguments, and why it cannot be made."""
    try:
        digest = digest_of(list(call.args), dict(call.kwargs or {}))
    except (ValueError, TypeError) as error:
        return (
            "",
            f"The arguments {error}. Pass JSON values, and bind anything else into the function.",
        )
    return digest, call.function.reason if isinstance(call.function, Refused) else None


def _outcome(call: Call, future: Future[Any]) -> Outcome:
    if raised := future.exception():
        text = (
            str(raised)
            if isinstance(raised, ConductorError)
            else f"{type(raised).__name__}: {raised}"
        )
        return Outcome(call.id, False, error=text)
    try:
        return Outcome(call.id, True, as_stored(future.result()))
    except ValueError as error:
        return Outcome(
            call.id, False, error=f"The call ran, but its result {error}. Return JSON values."
        )
