"""The lock table. Every change is made under the journal's mutex, so it needs no orchestrator."""

import time
from collections.abc import Callable, Iterable, Sequence

from conductor.bus.directory import Bus
from conductor.bus.tickets import Tickets
from conductor.bus.waits import Wait, WaitGraph
from conductor.claims import any_overlap
from conductor.files import read_json, write_json
from conductor.messages import Json, Message, seconds_of, timestamp
from conductor.text import safe_name

HAND_LEASE = 30 * 60
# An attempt's lock ends with the attempt, but readers of the table expect a time.
ATTEMPT_LEASE = 365 * 24 * 3600


class Locks:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._table_path = bus.path / "locks.json"
        self._files = bus.path / "locks"
        self.tickets = Tickets(bus.path / "waits")

    def holders(self) -> dict[str, str]:
        """Each claim held, and by whom."""
        table = read_json(self._table_path)
        return {claim: entry["worker_id"] for claim, entry in table.items() if self._holds(entry)}

    def held_by(self, worker_id: str) -> list[str]:
        return [claim for claim, holder in self.holders().items() if holder == worker_id]

    def queue(self) -> list[Wait]:
        with self._bus.journal.mutex:
            notes = self.tickets.live()
        return [Wait(ticket, note["worker_id"], tuple(note["claims"])) for ticket, note in notes.items()]

    def graph(self) -> WaitGraph:
        with self._bus.journal.mutex:
            return WaitGraph(self.holders(), self.queue())

    def taken(self) -> dict[str, str]:
        """Claims that a newcomer must leave alone: those held, and those waited for."""
        return {claim: wait.worker_id for wait in self.queue() for claim in wait.claims} | self.holders()

    def try_take(self, worker_id: str, claims: Sequence[str]) -> bool:
        """All or none, without waiting: how an attempt gets its declared locks."""
        with self._bus.journal.mutex:
            if any_overlap(claims, (claim for claim, owner in self.taken().items() if owner != worker_id)):
                return False
            self.grant(worker_id, claims, ATTEMPT_LEASE)
        return True

    def grant(self, worker_id: str, claims: Sequence[str], lease: float) -> None:
        """The caller holds the mutex and has seen that nothing is in the way."""
        self.release_lapsed()
        table = read_json(self._table_path)
        entry = {"worker_id": worker_id, "acquired_at": timestamp(), "expires_at": timestamp(time.time() + lease)}
        write_json(self._table_path, table | dict.fromkeys(claims, entry))
        for claim in claims:
            write_json(self._files / f"{safe_name(claim)}.lock", {"filepath": claim, **entry})
            self._bus.event_path("FILE_UNLOCK", claim).unlink(missing_ok=True)
        self._bus.journal.append(
            *(Message.new("FILE_LOCK", worker_id, {"filepath": claim}) for claim in claims if claim not in table)
        )

    def release(self, worker_id: str, claims: Iterable[str] | None = None) -> None:
        """Frees the given claims of a worker, or all of them."""
        chosen = None if claims is None else set(claims)
        self._release(lambda claim, entry: entry["worker_id"] == worker_id and (chosen is None or claim in chosen))

    def release_lapsed(self) -> None:
        self._release(lambda _, entry: not self._holds(entry))

    def release_attempts(self, keep: Iterable[str]) -> None:
        """Frees what any attempt but those in `keep` holds, and mends the lock files after a crash."""
        live = set(keep)
        with self._bus.journal.mutex:
            self.release_lapsed()
            self._release(lambda _, entry: _is_attempts(entry) and entry["worker_id"] not in live)
            table = read_json(self._table_path)
            for path in self._files.glob("*.lock"):
                if read_json(path).get("filepath") not in table:
                    path.unlink()

    def _release(self, is_chosen: Callable[[str, Json], bool]) -> None:
        def chosen() -> dict[str, Json]:
            return {claim: entry for claim, entry in read_json(self._table_path).items() if is_chosen(claim, entry)}

        if not chosen():
            return
        with self._bus.journal.mutex:
            freed = chosen()
            table = read_json(self._table_path)
            write_json(self._table_path, {claim: table[claim] for claim in table if claim not in freed})
            for claim, entry in freed.items():
                (self._files / f"{safe_name(claim)}.lock").unlink(missing_ok=True)
                owner = entry.get("worker_id", "") if isinstance(entry, dict) else ""
                message = Message.new("FILE_UNLOCK", str(owner), {"filepath": claim})
                self._bus.journal.append(message)
                self._bus.put_event(message, claim)

    def _holds(self, entry: Json) -> bool:
        try:
            # The exit record frees a dead holder's locks even while no orchestrator runs.
            has_died = self._bus.mailbox(entry["worker_id"]).read("exit").get("code", 0) != 0
            return not has_died and seconds_of(entry["expires_at"]) > time.time()
        except (KeyError, TypeError, ValueError):
            return False


def _is_attempts(entry: Json) -> bool:
    return seconds_of(entry["expires_at"]) > time.time() + ATTEMPT_LEASE / 2
