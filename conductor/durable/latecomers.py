"""Calls that went on after their batch had stopped waiting."""

from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from conductor.durable.calls import Outcome
from conductor.durable.endings import outcome_of
from conductor.durable.records import Records
from conductor.journal.entries import CallEndedLate
from conductor.journal.file import Journal
from conductor.journal.message import Message

# Of this process, each with whether its failure is to be believed.
_futures: dict[tuple[object, ...], tuple[Future[Any], bool]] = {}


def leave_running(
    records: Records, position: int, future: Future[Any], believes_failure: bool = True
) -> None:
    """Its end is recorded whenever it comes, though the context may be closed by then."""
    record, path = records.calls[position], records.journal.path

    def note_end(_: object) -> None:
        outcome = outcome_of(record.id, future)
        if not _is_known(outcome, believes_failure) or not path.exists():
            return
        entry = CallEndedLate(
            position, record.id, record.digest, outcome.ok, outcome.value, outcome.error
        )
        with suppress(OSError):  # it then stays pending, which is safe
            journal = Journal(path.parent)
            journal.append(Message.of(entry, "batch"))
            journal.sync()

    if future not in _futures.get(key := _key(records, position), ()):
        _futures[key] = future, believes_failure
        future.add_done_callback(note_end)


def find(records: Records, position: int) -> Future[Any] | Outcome | None:
    """A started call's earlier try: its future while it runs, or its outcome if that is known."""
    record = records.calls[position]
    future, believes_failure = _futures.get(key := _key(records, position), (None, False))
    if future and not future.done():
        return future
    if future and _is_known(outcome := outcome_of(record.id, future), believes_failure):
        return outcome
    _futures.pop(key, None)
    return record.late


def forget(records: Records, position: int) -> None:
    _futures.pop(_key(records, position), None)


def _is_known(outcome: Outcome, believes_failure: bool) -> bool:
    return outcome.ok or (believes_failure and not outcome.pending)


def _key(records: Records, position: int) -> tuple[object, ...]:
    record = records.calls[position]
    return records.journal.path.resolve(), position, record.id, record.digest
