"""What a state folder's journal says of each call, by position."""

import logging
from dataclasses import dataclass
from pathlib import Path

from conductor.durable.calls import Outcome
from conductor.journal.entries import (
    CallEnded,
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
    has_started: bool = False
    outcome: Outcome | None = None


class Records:
    def __init__(self, folder: Path) -> None:
        self.journal = Journal(folder)
        self.calls: dict[int, Record] = {}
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
                self.calls = {at: kept for at, kept in self.calls.items() if at < entry.position}
            case CallReserved():
                self.calls[entry.position] = Record(entry.id, entry.digest)
            case CallStarted() if record:
                record.has_started = True
            case CallEnded() if record:
                record.outcome = Outcome(
                    record.id, entry.ok, entry.value, entry.error, replayed=True
                )
