"""Finds a call in a task's earlier attempts.

A retried agent invents new ids, so ids cannot find it.
"""

from collections import Counter, defaultdict
from pathlib import Path

from conductor.durable.records import Record, Records
from conductor.journal.entries import BatchOpened
from conductor.journal.file import Journal
from conductor.journal.message import Message


class EarlierAttempts:
    def __init__(self, state: Path, worker_id: str, batch: str) -> None:
        index = Journal(state)
        index.open()
        # By digest: each worker's calls that acted or may have, in order. One that failed is free
        # to repeat.
        self._acted: defaultdict[str, defaultdict[str, list[Record]]] = defaultdict(
            lambda: defaultdict(list)
        )
        self._occurrences: Counter[str] = Counter()
        opened = {entry.batch: message.source for entry, message in index.find(BatchOpened)}
        for name, worker in opened.items():
            if name == batch:
                break
            for record in Records(state / name).calls.values():
                if record.has_started and (not record.outcome or record.outcome.ok):
                    if worker == worker_id:
                        self._occurrences[record.digest] += 1
                    else:
                        self._acted[record.digest][worker].append(record)
        if batch not in opened:
            index.append(Message.of(BatchOpened(batch), worker_id))

    def next_occurrence(self, digest: str) -> Record | None:
        """The same occurrence in an earlier attempt: a success, else the first that is still
        pending.
        """
        occurrence = self._occurrences[digest]
        self._occurrences[digest] += 1
        found = [
            records[occurrence]
            for records in self._acted[digest].values()
            if occurrence < len(records)
        ]
        return next((record for record in found if record.outcome), found[0] if found else None)
