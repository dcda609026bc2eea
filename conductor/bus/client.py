"""What `conductor bus` does on a worker's behalf."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from fnmatch import fnmatchcase
from typing import NamedTuple

from conductor.bus.directory import Bus
from conductor.bus.locks import ATTEMPT_LEASE, HAND_LEASE, Locks
from conductor.claims import RESOURCE, any_overlap
from conductor.durations import format_duration
from conductor.errors import ConductorError
from conductor.messages import ORCHESTRATOR, Json, timestamp

_POLL = 0.04
_UNLOCK_PATIENCE = 30


class Reply(NamedTuple):
    code: int = 0
    output: str = ""
    note: str = ""  # for stderr


class Caller(NamedTuple):
    worker_id: str
    task_id: str | None = None
    is_attempt: bool = False  # else a person or script, by hand
    in_worktree: bool = False
    journal_offset: int = 0  # the worker's tree holds all that landed before this
    folder: str = ""
    is_remote: bool = False

    @classmethod
    def of_attempt(cls, bus: Bus, worker_id: str) -> "Caller":
        if briefing := bus.mailbox(worker_id).read("briefing"):
            return cls(**briefing)
        raise attempt_is_over(worker_id)


class Client:
    def __init__(self, bus: Bus, caller: Caller, is_wanted: Callable[[], bool] = lambda: True) -> None:
        """`is_wanted` turns false when the caller of a relayed request has gone."""
        self._bus = bus
        self._caller = caller
        self._is_wanted = is_wanted
        self._locks = Locks(bus)
        self._mailbox = bus.mailbox(caller.worker_id)

    def perform(self, action: str, arguments: Json) -> Reply:
        actions: dict[str, Callable[..., Reply]] = {
            "lock": self._lock,
            "unlock": self._unlock,
            "post": self._post,
            "read": self._read,
            "wait": self._wait,
        }
        self._prove_alive()
        return actions[action](**arguments)

    def _prove_alive(self) -> None:
        try:
            if self._caller.is_attempt:
                self._mailbox.beat()
        except FileNotFoundError:
            raise attempt_is_over(self._caller.worker_id) from None

    def _polls(self, timeout: float | None) -> Iterator[None]:
        """Yields at once, then at intervals until the time is up. Waiting is not silence."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        yield
        while time.monotonic() < deadline and self._is_wanted():
            time.sleep(_POLL)
            self._prove_alive()
            yield

    def _set_status(self, **fields: object) -> None:
        now, name = timestamp(), self._caller.worker_id
        start = {"task_id": self._caller.task_id, "status": "RUNNING", "progress_pct": 0, "started_at": now}
        self._bus.update_workers({name: {**fields, "last_heartbeat": now}}, {name: start})

    def _say(self, type: str, **payload: object) -> str:
        return self._bus.post(type, self._caller.worker_id, {"task_id": self._caller.task_id, **payload}).id

    def _post(self, type: str, payload: Json) -> Reply:
        if type in ("PROGRESS", "TASK_SUBMITTED", "TASK_GIVEN_UP", "QUESTION"):
            payload = {"task_id": self._caller.task_id, **payload}
        message = self._bus.post(type, self._caller.worker_id, payload)
        if type == "PROGRESS":
            self._set_status(**{key: payload.get(key) for key in ("progress_pct", "current_subtask")})
        return Reply(output=message.id + "\n")

    def _read(self, type: str | None, since: str | None) -> Reply:
        offset = self._bus.journal.offset_after(since) if since else 0
        if offset is None:
            raise ConductorError(f"No message has the id '{since}'. Give one that `conductor bus read` printed.")
        found = self._bus.journal.read(offset, containing=type or "")
        return Reply(output="".join(m.encode().decode() for m, _ in found if not type or m.type == type))

    def _wait(self, pattern: str, timeout: float) -> Reply:
        for _ in self._polls(timeout):
            for path in sorted(self._bus.events.glob("*.event")):
                if fnmatchcase(path.name, pattern) or fnmatchcase(path.stem, pattern):
                    try:
                        return Reply(output=path.read_text(errors="replace"))
                    except FileNotFoundError:
                        continue
        return Reply(1, note=f"No event matched '{pattern}' within {format_duration(timeout)}.")

    def _lock(self, claims: list[str], timeout: float) -> Reply:
        worker_id = self._caller.worker_id
        held = self._locks.held_by(worker_id)
        new = [claim for claim in claims if claim not in held]
        deadline = time.monotonic() + timeout
        if new and (refusal := self._wait_for_turn(new, timeout)):
            return refusal
        if self._caller.in_worktree and self._has_landed_on(claims):
            reply = self._ask_orchestrator("catch_up", claims, max(deadline - time.monotonic(), 60))
            if reply is None:
                self._locks.release(worker_id, new)
                return Reply(1, note="Work has landed on these paths, and no run is there to bring it in.")
        return Reply()

    def _wait_for_turn(self, claims: list[str], timeout: float) -> Reply | None:
        caller, in_the_way = self._caller, None
        with ExitStack() as stack:
            with self._bus.journal.mutex:
                note = {"worker_id": caller.worker_id, "claims": claims}
                ticket = stack.enter_context(self._locks.tickets.hold(note))
            for _ in self._polls_after_changes(timeout):
                with self._bus.journal.mutex:
                    self._prove_alive()  # under the mutex, so that an ended attempt is granted nothing
                    blockers = self._locks.graph().blockers[ticket]
                    if not blockers:
                        self._locks.grant(caller.worker_id, claims, ATTEMPT_LEASE if caller.is_attempt else HAND_LEASE)
                        break
                if in_the_way != (first := next(iter(blockers.items()))):
                    holder, claim = in_the_way = first
                    self._set_status(status="BLOCKED")
                    self._say("BLOCKED", waiting_for=holder, resource=claim, held_by=holder, claims=claims)
        if in_the_way:
            self._set_status(status="RUNNING")
            self._say("UNBLOCKED", granted=not blockers)
        if not blockers:
            return None
        holder, claim = next(iter(blockers.items()))
        return Reply(1, note=f"Not locked: {holder} still has {claim} after {format_duration(timeout)}.")

    def _polls_after_changes(self, timeout: float) -> Iterator[None]:
        """Spares the mutex: looks again when the journal has grown, or after half a second."""
        size, looked = -1, 0.0
        for _ in self._polls(timeout):
            if (now := self._bus.journal.size()) != size or time.monotonic() - looked > 0.5:
                size, looked = now, time.monotonic()
                yield

    def _has_landed_on(self, claims: list[str]) -> bool:
        return any(
            any_overlap(claims, message.payload.get("files_modified", []))
            for message, _ in self._bus.journal.read(self._caller.journal_offset, containing="TASK_COMPLETE")
            if message.type == "TASK_COMPLETE" and message.source == ORCHESTRATOR
        )

    def _unlock(self, claims: list[str]) -> Reply:
        held = self._locks.held_by(self._caller.worker_id)
        ours = [claim for claim in claims if claim in held]
        kept = [claim for claim in ours if self._caller.in_worktree and not claim.startswith(RESOURCE)]
        if kept and (reply := self._ask_orchestrator("find_changed", kept, _UNLOCK_PATIENCE)):
            kept = reply["claims"]
        self._locks.release(self._caller.worker_id, [claim for claim in ours if claim not in kept])
        self._bus.ring()
        notes = [f"{claim} stays locked until your change lands." for claim in kept]
        notes += [f"You do not hold {claim}." for claim in claims if claim not in held]
        return Reply(note="\n".join(notes))

    def _ask_orchestrator(self, action: str, claims: list[str], timeout: float) -> Json | None:
        """Git work on the worker's tree is the orchestrator's: a sandboxed worker cannot do it."""
        offset = self._bus.journal.size()
        request = self._say("TREE_REQUEST", action=action, claims=claims)
        for _ in self._polls(timeout):
            for message, after in self._bus.journal.read(offset):
                offset = after
                if message.type == "TREE_REPLY" and message.payload.get("request") == request:
                    return message.payload
        return None


def attempt_is_over(worker_id: str) -> ConductorError:
    return ConductorError(f"The attempt {worker_id} is over, so the bus takes nothing more from it. Exit now.")
