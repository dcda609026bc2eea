"""What a state folder's journal says of each call, by position."""

import logging
from dataclasses import dataclass
from pathlib import Path

from conductor.durable.calls import Outcome
from conductor.journal.entries import (
    CallEnded,
    CallEndedLate,
    CallEntry,
    CallReserved,
    CallsCleared,
    CallStarted,
    entry_of,
)
from conductor.journal.file import Journal
from conductor.journal.message import Message, Misfit


@dataclass
class Record:
    id: str
    digest: str
    starts: int = 0
    outcome: Outcome | None = None
    late: Outcome | None = None  # of a try that ended after its timeout

    @property
    def has_started(self) -> bool:
        return self.starts > 0


class Records:
    def __init__(self, folder: Path) -> None:
        self.journal = Journal(folder)
        self.calls: dict[int, Record] = {}
        self.cleared: list[Record] = []
        warn = logging.getLogger("conductor.durable").warning
        for message, _ in self.journal.read(on_bad_line=warn):
            try:
                entry = entry_of(message)
            except Misfit as error:
                warn(f"Skipped {message.type} {message.id} of {self.journal.path}: {error}.")
                continue
            if isinstance(entry, CallEntry):
                self._apply(entry)

    def write(self, *entries: CallEntry) -> None:
        if entries:
            self.journal.append(*(Message.of(entry, "batch") for entry in entries))
        for entry in entries:
            self._apply(entry)

    def _apply(self, entry: CallEntry) -> None:
        record = self.calls.get(entry.position)  # None if its reservation was on a torn line
        match entry:
            case CallsCleared():
                self.cleared += [gone for at, gone in self.calls.items() if at >= entry.position]
                self.calls = {at: kept for at, kept in self.calls.items() if at < entry.position}
            case CallReserved():
                self.calls[entry.position] = Record(entry.id, entry.digest)
            case CallStarted() if record:
                record.starts += 1
            case CallEndedLate() if record and (record.id, record.digest) == (
                entry.id,
                entry.digest,
            ):
                record.late = Outcome(record.id, entry.ok, entry.value, entry.error, replayed=True)
            case CallEnded() if record:
                record.outcome = Outcome(
                    record.id, entry.ok, entry.value, entry.error, replayed=True
                )
