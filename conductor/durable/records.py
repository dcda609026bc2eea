"""What a state folder's journal says of each call, by position."""

import logging
from dataclasses import dataclass
from pathlib import Path

from conductor.bus.journal import Journal
from conductor.durable.calls import Outcome
from conductor.messages import Json, Message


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
        for message, _ in self.journal.read(on_bad_line=logging.getLogger("conductor.durable").warning):
            try:
                self._apply(message.type, message.payload)
            except KeyError:
                continue  # about a call whose reservation was on a torn line

    def write(self, entries: list[tuple[str, Json]]) -> None:
        if entries:
            self.journal.append(*(Message.new(type, "batch", payload) for type, payload in entries))
        for type, payload in entries:
            self._apply(type, payload)

    def _apply(self, type: str, payload: Json) -> None:
        position = payload["position"]
        if type == "CALLS_CLEARED":
            self.calls = {earlier: record for earlier, record in self.calls.items() if earlier < position}
        elif type == "CALL_RESERVED":
            self.calls[position] = Record(payload["id"], payload["digest"])
        elif type == "CALL_STARTED":
            self.calls[position].has_started = True
        elif type == "CALL_ENDED":
            record = self.calls[position]
            record.outcome = Outcome(record.id, payload["ok"], payload["value"], payload["error"], replayed=True)
