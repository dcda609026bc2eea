"""The lock table. Every change is made under the journal's mutex, so it needs no orchestrator."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from conductor.bus.directory import Bus
from conductor.bus.live_notes import LiveNotes
from conductor.bus.waits import Wait, WaitGraph
from conductor.files import Json, read_json, write_json
from conductor.journal.entries import FileLocked, FileUnlocked
from conductor.journal.message import Message, seconds_of, timestamp
from conductor.lock_names import any_overlap
from conductor.text import safe_name

HAND_LEASE = 30 * 60
# An attempt's lock ends with the attempt, but readers of the table expect a time.
ATTEMPT_LEASE = 365 * 24 * 3600


class Locks:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._table_path = bus.path / "locks.json"
        self._files = bus.path / "locks"
        self._waits = LiveNotes(bus.path / "waits")

    def holders(self) -> dict[str, str]:
        """Each lock held, and by whom."""
        table = read_json(self._table_path)
        return {lock: row["worker_id"] for lock, row in table.items() if self._holds(row)}

    def held_by(self, worker_id: str) -> list[str]:
        return [lock for lock, holder in self.holders().items() if holder == worker_id]

    @contextmanager
    def in_queue(self, worker_id: str, locks: Sequence[str]) -> Iterator[str]:
        """Holds a place in the queue for these locks. Yields the wait's id."""
        with ExitStack() as stack:
            with self._bus.journal.mutex:
                note = {"worker_id": worker_id, "claims": locks}
                wait_id = stack.enter_context(self._waits.hold(note))
            yield wait_id

    def queue(self) -> list[Wait]:
        with self._bus.journal.mutex:
            notes = self._waits.live()
        return [
            Wait(name, note["worker_id"], tuple(note["claims"])) for name, note in notes.items()
        ]

    def graph(self) -> WaitGraph:
        with self._bus.journal.mutex:
            return WaitGraph(self.holders(), self.queue())

    def taken(self) -> dict[str, str]:
        """Locks that a newcomer must leave alone: those held, and those waited for."""
        return {
            lock: wait.worker_id for wait in self.queue() for lock in wait.locks
        } | self.holders()

    def try_take(self, worker_id: str, locks: Sequence[str]) -> bool:
        """All or none, without waiting: how an attempt gets its declared locks."""
        with self._bus.journal.mutex:
            if any_overlap(
                locks, (lock for lock, owner in self.taken().items() if owner != worker_id)
            ):
                return False
            self.grant(worker_id, locks, ATTEMPT_LEASE)
        return True

    def grant(self, worker_id: str, locks: Sequence[str], lease: float) -> None:
        """The caller holds the mutex and has seen that nothing is in the way."""
        self.release_lapsed()
        table = read_json(self._table_path)
        row = {
            "worker_id": worker_id,
            "acquired_at": timestamp(),
            "expires_at": timestamp(time.time() + lease),
        }
        write_json(self._table_path, table | dict.fromkeys(locks, row))
        for lock in locks:
            write_json(self._files / f"{safe_name(lock)}.lock", {"filepath": lock, **row})
            self._bus.event_path(FileUnlocked.TYPE, lock).unlink(missing_ok=True)
        self._bus.journal.append(
            *(Message.of(FileLocked(lock), worker_id) for lock in locks if lock not in table)
        )

    def release(self, worker_id: str, locks: Iterable[str] | None = None) -> None:
        """Frees the given locks of a worker, or all of them."""
        chosen = None if locks is None else set(locks)
        self._release(
            lambda lock, row: row["worker_id"] == worker_id and (chosen is None or lock in chosen)
        )

    def release_lapsed(self) -> None:
        self._release(lambda _, row: not self._holds(row))

    def release_attempts(self, keep: Iterable[str]) -> None:
        """Frees the locks of all attempts but `keep`, and mends the lock files after a crash."""
        live = set(keep)
        with self._bus.journal.mutex:
            self.release_lapsed()
            self._release(lambda _, row: _is_attempts(row) and row["worker_id"] not in live)
            table = read_json(self._table_path)
            for path in self._files.glob("*.lock"):
                if read_json(path).get("filepath") not in table:
                    path.unlink()

    def _release(self, is_chosen: Callable[[str, Json], bool]) -> None:
        def chosen() -> dict[str, Json]:
            return {
                lock: row
                for lock, row in read_json(self._table_path).items()
                if is_chosen(lock, row)
            }

        if not chosen():
            return
        with self._bus.journal.mutex:
            freed = chosen()
            table = read_json(self._table_path)
            write_json(self._table_path, {lock: table[lock] for lock in table if lock not in freed})
            for lock, row in freed.items():
                (self._files / f"{safe_name(lock)}.lock").unlink(missing_ok=True)
                owner = row.get("worker_id", "") if isinstance(row, dict) else ""
                message = Message.of(FileUnlocked(lock), str(owner))
                self._bus.journal.append(message)
                self._bus.put_event(message, lock)

    def _holds(self, row: Json) -> bool:
        try:
            # The exit record frees a dead holder's locks even while no orchestrator runs.
            exit = self._bus.mailbox(row["worker_id"]).exit()
            has_died = exit is not None and exit.code != 0
            return not has_died and seconds_of(row["expires_at"]) > time.time()
        except (KeyError, TypeError, ValueError):
            return False


def _is_attempts(row: Json) -> bool:
    return seconds_of(row["expires_at"]) > time.time() + ATTEMPT_LEASE / 2
