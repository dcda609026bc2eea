"""Finds a batch and its calls among the earlier ones, and gives each new call its key.

Ids alone cannot do that: a retried agent invents new ones, and some providers use the same ones in
every turn.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from conductor.durable.calls import Outcome
from conductor.durable.context import is_in_use
from conductor.durable.deeds import Deed
from conductor.durable.stored import NO_WORKER, StoredBatch, StoredCall, read_stored
from conductor.durable.values import digest_of
from conductor.journal.entries import KeyedCall
from conductor.journal.file import Journal
from conductor.journal.message import Message


class Wish(NamedTuple):
    id: str
    digest: str
    synonyms: Collection[str]  # the digests under each of the tool's names
    has_reconciler: bool


class Standing(NamedTuple):
    key: str
    success: Outcome | None
    may_have_acted: bool


class History:
    def __init__(self, state: Path, worker_id: str | None, tasks: Path | None = None) -> None:
        """`tasks` holds the state folders of a track's tasks, which never share a key."""
        self.state = state
        self._worker_id = worker_id
        self._worker = worker_id or NO_WORKER
        self._tasks = tasks
        self._batches: list[StoredBatch] = []
        self._calls: list[StoredCall] = []
        self._deeds: defaultdict[str, Deed] = defaultdict(Deed)

    @contextmanager
    def opening(
        self, wishes: Sequence[Wish], turn: str | None
    ) -> Iterator[tuple[Path, list[Standing]]]:
        """The batch's folder and where each call stands. No other batch opens meanwhile."""
        index = Journal(self.state)
        index.open()
        with (Journal(self._tasks) if self._tasks else index).mutex:
            self._batches, self._calls = read_stored(self.state)
            self._deeds.clear()
            for stored in self._calls:
                self._deeds[stored.call.deed].calls.append(stored)
            batch = self._same_batch(wishes, turn)
            if not batch or (turn and not batch.turn):
                batch = batch or self._new_batch(wishes, turn)
                batch.turn = turn
                index.append(Message.of(batch.entry, self._worker))
                index.sync()
            standings = []
            for wish, call in zip(wishes, batch.calls, strict=True):
                deed = self._deeds[call.deed]
                may_have_acted = deed.may_have_acted(wish.has_reconciler) or any(
                    stored.batch is batch and stored.record.has_started for stored in deed.calls
                )
                standings.append(Standing(call.key, deed.success(call.id), may_have_acted))
            yield batch.folder, standings

    def _may_be_turn(self, batch: StoredBatch, turn: str | None) -> bool:
        """A batch that names no turn is of the first turn that sends one of its calls."""
        if batch.worker != self._worker:
            return False
        if not turn or batch.turn:
            return not turn or turn == batch.turn
        sharing = (stored.batch for call in batch.calls for stored in self._deeds[call.deed].calls)
        return all(one.turn in (None, turn) for one in sharing if one.worker == self._worker)

    def _same_batch(self, wishes: Sequence[Wish], turn: str | None) -> StoredBatch | None:
        wanted = [(wish.id, wish.digest) for wish in wishes]
        same = (
            batch
            for batch in reversed(self._batches)
            if [(call.id, call.digest) for call in batch.calls] == wanted
            and self._may_be_turn(batch, turn)
        )
        return next(same, None)

    def _new_batch(self, wishes: Sequence[Wish], turn: str | None) -> StoredBatch:
        name = digest_of(self._worker_id, [wish.id for wish in wishes])
        while any(batch.folder.name == name for batch in self._batches):
            name = digest_of(name, [wish.digest for wish in wishes], turn)
        ids = {wish.id for wish in wishes}
        by_id = {
            (stored.call.id, stored.call.digest): stored.call
            for stored in self._calls
            if stored.call.id in ids and self._may_be_turn(stored.batch, turn)
        }
        resent = [by_id.get((wish.id, wish.digest)) for wish in wishes]
        claimed = {call.deed for call in resent if call}
        taken, calls = self._taken_keys(), []
        for position, (wish, earlier) in enumerate(zip(wishes, resent, strict=True)):
            if earlier := earlier or self._owed(wish, claimed):
                key, deed = earlier.key, earlier.deed
            else:
                key, deed = wish.id, f"{name}/{position}"
                while key in taken:
                    key = f"{wish.id}-{digest_of(key, wish.digest, name)[:12]}"
            taken.add(key)
            claimed.add(deed)
            calls.append(KeyedCall(wish.id, wish.digest, key, deed))
        return StoredBatch(self.state / name, self._worker, turn, tuple(calls))

    def _owed(self, wish: Wish, claimed: set[str]) -> KeyedCall | None:
        """The first equal call that may have acted, and whose result this caller has not had."""
        owed = [
            stored.call
            for stored in self._calls
            if stored.call.digest in wish.synonyms
            and stored.call.deed not in claimed
            and (stored.batch.worker == NO_WORKER) == (self._worker == NO_WORKER)
            and self._is_owed(self._deeds[stored.call.deed], wish)
        ]
        return min(owed, key=lambda call: self._deeds[call.deed].has_failed, default=None)

    def _is_owed(self, deed: Deed, wish: Wish) -> bool:
        own = (stored.batch for stored in deed.calls if stored.batch.worker == self._worker)
        return (
            deed.may_have_acted(wish.has_reconciler)
            and not deed.was_given_to(self._worker)
            and not any(is_in_use(batch.folder) for batch in own)  # that one is still on its way
        )

    def _taken_keys(self) -> set[str]:
        calls = list(self._calls)
        for index in self._tasks.glob("*/queue.jsonl") if self._tasks else ():
            if index.parent.name != self.state.name:
                calls += read_stored(index.parent)[1]
        return {stored.call.key for stored in calls}
