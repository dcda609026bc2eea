"""Keeps the marks in the plan true, while a person may be editing it."""

import os
from contextlib import suppress

from conductor.files import replace_user_file
from conductor.journal.entries import TaskSkipped, TicksWritten
from conductor.plan.marks import MarkedText
from conductor.plan.model import Mark, Plan
from conductor.schedule.records import TaskRecord
from conductor.states import TaskState
from conductor.track.store import TrackStore


class PlanMarks:
    """Writes the state into the plan's boxes, and obeys a `[-]` that a person puts there."""

    def __init__(self, store: TrackStore, plan: Plan | None) -> None:
        self._store = store
        self._track = store.track
        self._source = plan.source if plan else b""
        self._text = self._read(plan.source, plan) if plan else None  # a reading of `_source`
        self._first_signs: dict[str, str] = {}  # for undoing a tick
        self._version_seen: tuple[int, int] | None = None

    def _read(self, data: bytes, plan: Plan | None = None) -> MarkedText:
        name = self._track.relative(self._track.plan)
        return MarkedText(data, name, str(self._track.root), plan.tasks.values() if plan else None)

    def has_plan_changed(self) -> bool:
        return self._version() != self._version_seen

    def _version(self) -> tuple[int, int] | None:
        with suppress(FileNotFoundError):
            status = os.stat(self._track.plan)
            return status.st_mtime_ns, status.st_size
        return None

    def write(self, shows_running: bool) -> list[str]:
        """Returns the tasks whose tick, which was somebody else's, it has undone."""
        try:
            while (undone := self._write_once(shows_running)) is None:
                pass
        finally:
            self._version_seen = self._version()
        return undone

    def _write_once(self, shows_running: bool) -> list[str] | None:
        """None, with nothing written, if the plan was saved meanwhile."""
        data = self._track.plan.read_bytes()
        text = self._text if self._text and data == self._source else self._read(data)
        self._text = None  # it is about to differ from the file
        ticked, undone = [], []
        for record in self._store.state.tasks.values():
            task = text.find(record.id, record.spec.digest, record.spec.title_digest)
            if not task or not (found := text.mark_of(task)):
                continue
            self._first_signs.setdefault(record.id, found.sign)
            if task.state is TaskState.SKIPPED and record.is_open and not record.attempt:
                self._store.record(TaskSkipped(record.id))
            wanted = self._wanted_mark(record, found, shows_running)
            if wanted != found:
                text.set(task, wanted)
            if found.sign == "x" and wanted.sign != "x" and not record.must_mend:
                undone.append(record.id)
            if record.is_done and not record.is_ticked:
                ticked.append(record.id)
        if ticked:
            self._store.bus.journal.sync()  # a tick must never outlast its record
        new = text.encode()
        if new != data and not replace_user_file(self._track.plan, new, data):
            return None
        self._text, self._source = text, new
        if ticked:
            self._store.record(TicksWritten(ticked))
        return undone

    def _wanted_mark(self, record: TaskRecord, found: Mark, shows_running: bool) -> Mark:
        if record.is_done:
            if record.is_ticked and not self._is_tick_overwritten(record, found):
                return found
            return Mark("x", record.result.commit_sha)
        if record.attempt and found.sign != "-" and shows_running:
            return Mark("~")
        if found.sign == "x" or (found.sign == "~" and record.history):
            first = self._first_signs[record.id]
            return Mark(first if first in ("-", "!", "?") and not record.history else " ")
        return found

    def _is_tick_overwritten(self, record: TaskRecord, found: Mark) -> bool:
        """A stale copy saved over the plan takes the commit id too; a person's untick leaves it."""
        run = self._store.state.run
        if not run or not record.history or found.sign == "x" or found.commit:
            return False
        return (record.history[-1].end_time or 0) >= run.began
