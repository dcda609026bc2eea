"""What `conductor bus` does on a worker's behalf."""

import math
import time
from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from typing import NamedTuple, TypeVar

from conductor.bus.directory import Bus
from conductor.bus.locks import ATTEMPT_LEASE, HAND_LEASE, Locks
from conductor.bus.mailbox import Caller
from conductor.durations import format_duration
from conductor.errors import ConductorError
from conductor.files import Json
from conductor.journal.entries import (
    Blocked,
    CheckReply,
    CheckRequest,
    NeedsReply,
    NeedsRequest,
    Progress,
    Question,
    TaskComplete,
    TaskGivenUp,
    TaskSubmitted,
    TreeReply,
    TreeRequest,
    Unblocked,
    WorkerEntry,
)
from conductor.journal.message import ORCHESTRATOR, Message, timestamp
from conductor.lock_names import RESOURCE, any_overlap
from conductor.states import ExitCode

_POLL = 0.04
_UNLOCK_PATIENCE = 30

Answer = TypeVar("Answer", TreeReply, CheckReply, NeedsReply)


class Reply(NamedTuple):
    code: int = 0
    output: str = ""
    note: str = ""  # for stderr


def caller_of_attempt(bus: Bus, worker_id: str) -> Caller:
    if caller := bus.mailbox(worker_id).caller():
        return caller
    raise attempt_is_over(worker_id)


class Client:
    """Performs one caller's bus calls, in its own process or relayed from another host."""

    def __init__(
        self, bus: Bus, caller: Caller, is_wanted: Callable[[], bool] = lambda: True
    ) -> None:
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
            "check": self._check,
            "needs": self._needs,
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
        start = {
            "task_id": self._caller.task_id,
            "status": "RUNNING",
            "progress_pct": 0,
            "started_at": now,
        }
        self._bus.update_workers({name: {**fields, "last_heartbeat": now}}, {name: start})

    def _say(self, entry: WorkerEntry) -> str:
        message = Message.of(entry, self._caller.worker_id)
        self._bus.post(message)
        return message.id

    def _post(self, type: str, payload: Json) -> Reply:
        if type in (Progress.TYPE, TaskSubmitted.TYPE, TaskGivenUp.TYPE, Question.TYPE):
            payload = {"task_id": self._caller.task_id, **payload}
        message = Message.untyped(type, self._caller.worker_id, payload)
        self._bus.post(message)
        if type == Progress.TYPE:
            self._set_status(
                progress_pct=payload.get("progress_pct"),
                current_subtask=payload.get("current_subtask"),
            )
        return Reply(output=message.id + "\n")

    def _read(self, type: str | None, since: str | None) -> Reply:
        offset = self._bus.journal.offset_after(since) if since else 0
        if offset is None:
            raise ConductorError(
                f"No message has the id '{since}'. Give one that `conductor bus read` printed."
            )
        found = self._bus.journal.read(offset, containing=type or "")
        return Reply(
            output="".join(m.encode().decode() for m, _ in found if not type or m.type == type)
        )

    def _wait(self, pattern: str, timeout: float) -> Reply:
        for _ in self._polls(timeout):
            for path in sorted(self._bus.events.glob("*.event")):
                if fnmatchcase(path.name, pattern) or fnmatchcase(path.stem, pattern):
                    try:
                        return Reply(output=path.read_text(errors="replace"))
                    except FileNotFoundError:
                        continue
        return Reply(1, note=f"No event matched '{pattern}' within {format_duration(timeout)}.")

    def _lock(self, locks: list[str], timeout: float) -> Reply:
        worker_id = self._caller.worker_id
        held = self._locks.held_by(worker_id)
        new = [lock for lock in locks if lock not in held]
        deadline = time.monotonic() + timeout
        if new and (refusal := self._wait_for_turn(new, timeout)):
            return refusal
        if self._caller.in_worktree and self._has_landed_on(locks):
            request = TreeRequest(self._caller.task_id, "catch_up", locks)
            if not self._ask_orchestrator(request, TreeReply, max(deadline - time.monotonic(), 60)):
                self._locks.release(worker_id, new)
                return Reply(
                    1, note="Work has landed on these paths, and no run is there to bring it in."
                )
        return Reply()

    def _wait_for_turn(self, locks: list[str], timeout: float) -> Reply | None:
        caller, in_the_way = self._caller, None
        lease = ATTEMPT_LEASE if caller.is_attempt else HAND_LEASE
        with self._locks.in_queue(caller.worker_id, locks) as wait_id:
            for _ in self._polls_after_changes(timeout):
                with self._bus.journal.mutex:
                    # Under the mutex, so that an ended attempt is granted nothing.
                    self._prove_alive()
                    blockers = self._locks.graph().blockers[wait_id]
                    if not blockers:
                        self._locks.grant(caller.worker_id, locks, lease)
                        break
                if in_the_way != (first := next(iter(blockers.items()))):
                    holder, lock = in_the_way = first
                    self._set_status(status="BLOCKED")
                    self._say(Blocked(caller.task_id, holder, lock, holder, locks))
        if in_the_way:
            self._set_status(status="RUNNING")
            self._say(Unblocked(caller.task_id, granted=not blockers))
        if not blockers:
            return None
        holder, lock = next(iter(blockers.items()))
        return Reply(
            1, note=f"Not locked: {holder} still has {lock} after {format_duration(timeout)}."
        )

    def _polls_after_changes(self, timeout: float) -> Iterator[None]:
        """Spares the mutex: looks again when the journal has grown, or after half a second."""
        size, looked = -1, 0.0
        for _ in self._polls(timeout):
            if (now := self._bus.journal.size()) != size or time.monotonic() - looked > 0.5:
                size, looked = now, time.monotonic()
                yield

    def _has_landed_on(self, locks: list[str]) -> bool:
        landed = self._bus.journal.find(TaskComplete, self._caller.journal_offset)
        return any(
            message.source == ORCHESTRATOR and any_overlap(locks, task.files_modified)
            for task, message in landed
        )

    def _unlock(self, locks: list[str]) -> Reply:
        held = self._locks.held_by(self._caller.worker_id)
        ours = [lock for lock in locks if lock in held]
        kept = [lock for lock in ours if self._caller.in_worktree and not lock.startswith(RESOURCE)]
        request = TreeRequest(self._caller.task_id, "find_changed", kept)
        if kept and (reply := self._ask_orchestrator(request, TreeReply, _UNLOCK_PATIENCE)):
            kept = reply.locks
        self._locks.release(self._caller.worker_id, [lock for lock in ours if lock not in kept])
        self._bus.ring()
        notes = [f"{lock} stays locked until your change lands." for lock in kept]
        notes += [f"You do not hold {lock}." for lock in locks if lock not in held]
        return Reply(note="\n".join(notes))

    def _check(self, timeout: float) -> Reply:
        unanswered = self._mailbox.unanswered_check
        request = CheckRequest(self._caller.task_id, is_repeat=unanswered.exists())
        unanswered.touch()
        if not (reply := self._ask_orchestrator(request, CheckReply, timeout)):
            note = "The check is still going. Run `conductor bus check` again to wait on."
            return Reply(ExitCode.STILL_RUNNING, note=note)
        unanswered.unlink(missing_ok=True)
        return Reply(0 if reply.would_land else 1, output=reply.text + "\n")

    def _needs(self, needed: str, text: str, timeout: float) -> Reply:
        """With no run there to answer, the next one judges the verdict."""
        request = NeedsRequest(self._caller.task_id, needed, text)
        reply = self._ask_orchestrator(request, NeedsReply, timeout)
        return Reply(ExitCode.ERROR, note=reply.refusal) if reply and reply.refusal else Reply()

    def _ask_orchestrator(
        self, request: WorkerEntry, answer: type[Answer], timeout: float
    ) -> Answer | None:
        offset = self._bus.journal.size()
        request_id = self._say(request)
        for _ in self._polls_after_changes(timeout):
            for reply, message in self._bus.journal.find(answer, offset):
                if reply.request == request_id and message.source == ORCHESTRATOR:
                    return reply
        return None


def attempt_is_over(worker_id: str) -> ConductorError:
    return ConductorError(
        f"The attempt {worker_id} is over, so the bus takes nothing more from it. Exit now."
    )
