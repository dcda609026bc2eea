"""The batches that a state folder holds, with the key under which each call was made."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from conductor.durable.records import Record, Records
from conductor.journal.entries import BatchOpened, KeyedCall
from conductor.journal.file import Journal

NO_WORKER = "batch"


@dataclass
class StoredBatch:
    folder: Path
    worker: str
    turn: str | None = None
    calls: tuple[KeyedCall, ...] = ()
    has_stored_keys: bool = True

    @property
    def entry(self) -> BatchOpened:
        return BatchOpened(
            self.folder.name, self.calls if self.has_stored_keys else None, self.turn
        )

    @cached_property
    def records(self) -> Records:
        return Records(self.folder)


@dataclass
class StoredCall:
    batch: StoredBatch
    call: KeyedCall
    position: int
    cleared: Record | None = None  # its record, if a call with the same id has taken its place

    @property
    def record(self) -> Record:
        found = self.cleared or self.batch.records.calls.get(self.position)
        return found or Record(self.call.id, self.call.digest)


def read_stored(state: Path) -> tuple[list[StoredBatch], list[StoredCall]]:
    """Oldest first."""
    index = {entry.batch: (entry, line.source) for entry, line in Journal(state).find(BatchOpened)}
    # Outside a worker, the first release kept no index.
    unlisted = {
        path.parent.name: (BatchOpened(path.parent.name), NO_WORKER)
        for path in sorted(state.glob("*/queue.jsonl"))
        if path.parent.name not in index
    }
    batches, calls, unkeyed = [], [], _UnkeyedBatches()
    for entry, worker in (unlisted | index).values():
        batch = StoredBatch(state / entry.batch, worker, entry.turn, entry.calls or ())
        if entry.calls is None:
            batch.calls, batch.has_stored_keys = unkeyed.calls_of(batch), False
            for number, record in enumerate(batch.records.cleared):
                call = KeyedCall(record.id, record.digest, record.id, f"{entry.batch}/-{number}")
                calls.append(StoredCall(batch, call, number, record))
        positions = batch.records.calls if entry.calls is None else range(len(batch.calls))
        calls += [StoredCall(batch, *pair) for pair in zip(batch.calls, positions, strict=True)]
        batches.append(batch)
    return batches, calls


class _UnkeyedBatches:
    """Works out the keys that the first release used and did not record: a call's id, or that of
    the same occurrence in an earlier attempt.
    """

    def __init__(self) -> None:
        # By digest and worker: the calls that acted or were pending, in order.
        self._acted: defaultdict[str, dict[str, list[KeyedCall]]] = defaultdict(dict)

    def calls_of(self, batch: StoredBatch) -> tuple[KeyedCall, ...]:
        calls, skipped = [], Counter[str]()
        for position, record in batch.records.calls.items():
            by_worker = {} if batch.worker == NO_WORKER else self._acted[record.digest]
            own = by_worker.setdefault(batch.worker, [])
            occurrence = len(own) + skipped[record.digest]
            first = next(
                (one[occurrence] for one in by_worker.values() if occurrence < len(one)), None
            )
            key, deed = (
                (first.key, first.deed) if first else (record.id, f"{batch.folder.name}/{position}")
            )
            calls.append(KeyedCall(record.id, record.digest, key, deed))
            if record.has_started and (not record.outcome or record.outcome.ok):
                own.append(calls[-1])
            else:
                skipped[record.digest] += 1
        return tuple(calls)
