"""Keeps the marks in the plan true, while a person may be editing it."""

from conductor.files import replace_user_file
from conductor.journal.entries import TicksWritten
from conductor.plan.marks import MarkedText
from conductor.plan.model import Mark, Plan, Task
from conductor.plan.versions import is_beginning_of
from conductor.schedule.records import TaskRecord
from conductor.states import TaskState
from conductor.track.store import TrackStore


class PlanMarks:
    """Writes the state into the plan's boxes."""

    def __init__(self, store: TrackStore, plan: Plan | None) -> None:
        self.source = b""  # the version that it follows, with the marks that it has written since
        self._store = store
        self._track = store.track
        self._text: MarkedText | None = None  # a reading of `source`
        self._first_signs: dict[str, str] = {}  # for undoing a tick
        if plan:
            self.follow(plan)

    def follow(self, plan: Plan) -> None:
        self.source, self._text = plan.source, self._read(plan.source, plan)

    def _read(self, data: bytes, plan: Plan | None = None) -> MarkedText:
        name = self._track.relative(self._track.plan)
        return MarkedText(data, name, str(self._track.root), plan.tasks.values() if plan else None)

    def write(self, is_final: bool) -> list[str]:
        """Returns the tasks whose tick, which was somebody else's, it has undone.

        Only the final marks go into a version that it does not follow, and none into half a one.
        """
        while (undone := self._write_once(is_final)) is None:
            pass
        return undone

    def _write_once(self, is_final: bool) -> list[str] | None:
        """None, with nothing written, if the plan was saved meanwhile."""
        data = self._track.plan.read_bytes()
        if data != self.source and (not is_final or is_beginning_of(self.source, data)):
            return []
        text = self._text if self._text and data == self.source else self._read(data)
        self._text = None  # it is about to differ from the file
        ticked, undone = [], []
        for record in self._store.state.tasks.values():
            task = text.find(record.id, record.spec.digest, record.spec.title_digest)
            if not task or not (found := text.mark_of(task)):
                continue
            if record.is_done and not record.is_ticked and _has_other_words(task, record):
                continue
            self._first_signs.setdefault(record.id, found.sign)
            wanted = self._wanted_mark(record, found, shows_running=not is_final)
            if task.state is TaskState.SKIPPED and found.sign == "-" and self._must_stay(record):
                wanted = Mark(" ")
                self._store.notice(
                    f"In a shared folder a worker may have skipped the gate {record.id}, so that "
                    "is undone. `conductor approve` passes it."
                )
            if wanted != found:
                text.set(task, wanted)
            if found.sign == "x" and wanted.sign != "x" and not record.has_old_tick:
                undone.append(record.id)
            if record.is_done and not record.is_ticked:
                ticked.append(record.id)
        if ticked:
            self._store.bus.journal.sync()  # a tick must never outlast its record
        new = text.encode()
        if new != data and not replace_user_file(self._track.plan, new, data):
            return None
        self._text, self.source = text, new
        if ticked:
            self._store.record(TicksWritten(ticked))
        return undone

    def _must_stay(self, record: TaskRecord) -> bool:
        run = self._store.state.run
        is_shared = run is not None and not run.ended and run.started.isolation == "shared"
        return record.spec.gate and record.is_open and is_shared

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
        return found.sign != "x" and not found.commit and self._store.state.is_tick_mislaid(record)


def _has_other_words(task: Task, record: TaskRecord) -> bool:
    return record.spec.text_digest not in ("", task.text_digest)
