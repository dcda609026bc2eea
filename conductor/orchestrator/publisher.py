"""Keeps the files that mirror the state current: marks, metadata.json and worker-status.json."""

import os
import time
from contextlib import suppress

from conductor.errors import ConductorError, PlanError
from conductor.files import replace_user_file
from conductor.messages import Json, Message, timestamp
from conductor.orchestrator.ledger import Ledger
from conductor.plan.marks import Mark, MarkedText
from conductor.plan.metadata import Metadata
from conductor.plan.model import Plan
from conductor.schedule.records import TaskRecord

# Rewriting a long plan for each of many short tasks would cost more than the tasks.
_SHARE_OF_TIME, _BURST = 0.03, 0.1
_HEARTBEAT_INTERVAL = 5.0


class Publisher:
    def __init__(self, ledger: Ledger, plan: Plan | None) -> None:
        self._ledger = ledger
        self._track = ledger.track
        self._source = plan.source if plan else b""
        self._text = self._read(plan.source, plan) if plan else None
        self._signs: dict[str, str] = {}  # as first seen, for undoing a tick
        self._seen_at: tuple[int, int] | None = None
        self._is_due = True
        self._is_final = False
        self._changed_workers: set[str] = set(ledger.state.in_flight)
        self._attempts = dict(ledger.state.in_flight)
        self._allowance, self._last_look = _BURST, time.monotonic()
        self._last_heartbeat = time.monotonic()
        ledger.listeners.append(self._note)

    def _read(self, data: bytes, plan: Plan | None = None) -> MarkedText:
        name = self._track.relative(self._track.plan)
        return MarkedText(data, name, str(self._track.root), plan.tasks.values() if plan else None)

    def _note(self, message: Message) -> None:
        if message.type.startswith(("TASK_", "WORKER_DISPATCHED", "APPROVED")):
            self._is_due = True
            worker_id = str(message.payload.get("worker_id"))
            if attempt := self._ledger.state.in_flight.get(worker_id) or self._attempts.get(worker_id):
                self._attempts[worker_id] = attempt
                self._changed_workers.add(worker_id)

    def publish_if_due(self) -> None:
        now = time.monotonic()
        self._allowance = min(self._allowance + (now - self._last_look) * _SHARE_OF_TIME, _BURST)
        self._last_look = now
        if now - self._last_heartbeat > _HEARTBEAT_INTERVAL:
            self._last_heartbeat = now
            self._write_heartbeats()
        if self._allowance > 0 and (self._is_due or self._plan_version() != self._seen_at):
            self.publish()
            self._allowance -= time.monotonic() - now

    def publish(self, is_final: bool = False, reports_ticks: bool = True) -> None:
        self._is_due, self._is_final = False, is_final
        self._write_workers()
        try:
            self._write_marks(reports_ticks)
        except (ConductorError, FileNotFoundError) as error:
            place = f"line {error.line}: " if isinstance(error, PlanError) else ""
            self._ledger.notice(f"The plan cannot be read just now ({place}{error}); its marks will follow.")
        self._seen_at = self._plan_version()
        with suppress(ConductorError):  # a broken file has had its warning
            self._write_metadata()

    def _plan_version(self) -> tuple[int, int] | None:
        with suppress(FileNotFoundError):
            status = os.stat(self._track.plan)
            return status.st_mtime_ns, status.st_size
        return None

    def _write_marks(self, reports_ticks: bool) -> None:
        data = self._track.plan.read_bytes()
        text = self._text if self._text and data == self._source else self._read(data)
        self._text, self._source = None, data  # it is about to differ from the file
        ticked, undone = [], []
        for record in self._ledger.state.tasks.values():
            task = text.find(record.id, record.spec.digest, record.spec.gist)
            if not task or not (found := text.mark_of(task)):
                continue
            self._signs.setdefault(record.id, found.sign)
            if task.state == "skipped" and record.status == "open" and not record.attempt:
                self._ledger.record("TASK_SKIPPED", task_id=record.id)  # by a person, during the run
            if (wanted := self._wanted_mark(record, found)) != found:
                text.set(task, wanted)
                undone += [record.id] if found.sign == "x" and wanted.sign != "x" else []
            if record.status == "done" and not record.is_ticked:
                ticked.append(record.id)
        if ticked:
            self._ledger.bus.journal.sync()  # a tick must never outlast its record
        if (new := text.encode()) != data and not replace_user_file(self._track.plan, new, data):
            return self._write_marks(reports_ticks)
        self._text, self._source = text, new
        if ticked:
            self._ledger.record("TICKS_WRITTEN", task_ids=ticked)
        for name in undone if reports_ticks else []:
            self._ledger.notice(f"Task {name} was ticked by somebody else during the run; the tick is undone.")
        return None

    def _wanted_mark(self, record: TaskRecord, found: Mark) -> Mark:
        if record.status == "done":
            run = self._ledger.state.run
            is_fresh = bool(run and record.history and (record.history[-1].ended or 0) >= run.began)
            # A stale copy saved over the plan takes the commit id with the tick; a person's untick leaves it.
            is_overwritten = is_fresh and found.sign != "x" and not found.commit
            return Mark("x", record.result.get("commit_sha")) if is_overwritten or not record.is_ticked else found
        if record.attempt and found.sign != "-" and not self._is_final:
            return Mark("~")
        if found.sign == "x" or (found.sign == "~" and record.history):
            first = self._signs[record.id]
            return Mark(first if first in ("-", "!", "?") and not record.history else " ")
        return found

    def _write_metadata(self) -> None:
        if not (path := self._track.metadata):
            return
        state, data = self._ledger.state, path.read_bytes()
        metadata = Metadata(data, path.name)
        done = [task.id for task in state.tasks.values() if task.status == "done"]
        foreign = [name for name in metadata.completed_tasks if name not in state.tasks]
        counters = {
            "total_workers_spawned": len(state.attempts),
            "completed_workers": sum(attempt.outcome == "done" for attempt in state.attempts),
            "failed_workers": sum(attempt.outcome in ("retried", "failed") for attempt in state.attempts),
            "parallel_groups_completed": [
                group for group, names in state.groups.items() if all(state.tasks[n].is_settled for n in names)
            ],
        }
        new = metadata.encode(metadata.with_progress([*foreign, *done], counters))
        if new != data and not replace_user_file(path, new, data):
            self._write_metadata()

    def _write_workers(self) -> None:
        changes: dict[str, Json] = {}
        defaults: dict[str, Json] = {}
        for attempt in sorted((self._attempts[name] for name in self._changed_workers), key=lambda a: a.began):
            name, began = attempt.worker_id, timestamp(attempt.began)
            defaults[name] = {"task_id": attempt.lead.id, "status": "RUNNING", "progress_pct": 0}
            defaults[name] |= {"started_at": began, "last_heartbeat": began}
            if attempt.outcome:
                is_done = attempt.outcome == "done"
                changes[name] = {"status": "COMPLETE", "progress_pct": 100} if is_done else {"status": "FAILED"}
                del self._attempts[name]
        self._changed_workers.clear()
        if defaults:
            self._ledger.bus.update_workers(changes, defaults)

    def _write_heartbeats(self) -> None:
        """Output is a sign of life too, and only the log shows it."""
        bus, changes = self._ledger.bus, {}
        known = bus.worker_status() if self._ledger.state.in_flight else {}
        for name in known.keys() & self._ledger.state.in_flight.keys():
            with suppress(FileNotFoundError):
                latest = timestamp(max(bus.log(name).stat().st_mtime, bus.mailbox(name).last_beat() / 1e9))
                if latest > str(known[name].get("last_heartbeat")):
                    changes[name] = {"last_heartbeat": latest}
        if changes:
            bus.update_workers(dict(changes), {})
