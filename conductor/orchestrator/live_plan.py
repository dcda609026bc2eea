"""Takes a person's edits of the plan into a run, once the file has been still for a moment."""

import asyncio
import os
import re
import time
from contextlib import suppress

from conductor.errors import ConductorError, explain
from conductor.journal.entries import PlanRead, TaskSkipped
from conductor.journal.values import PlannedTask
from conductor.orchestrator.preflight import Prepared, require_workable
from conductor.plan import versions
from conductor.plan.model import Plan
from conductor.plan.reader import load_plan, plan_source
from conductor.schedule.matching import Edit
from conductor.schedule.records import Attempt, TaskRecord
from conductor.states import TaskState
from conductor.text import some
from conductor.track.mirrors import Mirrors
from conductor.track.sync import sync_plan

STILLNESS = 2.5


class LivePlan:
    """Holds the last good version. A newer one is a draft until it is taken in or refused.

    Meanwhile the tasks that the draft changes neither start nor land, and all others go on.
    """

    def __init__(self, prepared: Prepared, mirrors: Mirrors) -> None:
        self.plan = prepared.plan
        self.being_edited: set[TaskRecord] = set()
        self._prepared = prepared
        self._store = prepared.store
        self._state = prepared.store.state
        self._mirrors = mirrors
        self._stillness = STILLNESS
        self._status: tuple[int, ...] | None = None  # of the file, at the last look
        self._draft: bytes | None = None  # stays after a refusal
        self._refused: bytes | None = None  # a draft that gets the marks all the same
        self._saved_at: float | None = None  # of a draft that is still to be decided on

    @property
    def is_still(self) -> bool:
        return self._saved_at is None

    @property
    def has_unseen_task(self) -> bool:
        return self._draft is not None and versions.has_new_open_box(self.plan.source, self._draft)

    def stop_waiting(self) -> None:
        """For a run that is halting, and so starts nothing that is half typed."""
        self._stillness = 0

    def look(self, is_thorough: bool = False) -> None:
        """A thorough look does not go by the file's times, which are coarse."""
        status = self._file_status()
        if is_thorough or status != self._status:
            has_changed, self._status = status != self._status, status
            self._read(has_changed)
        if self._saved_at is not None and time.monotonic() - self._saved_at >= self._stillness:
            self._decide()

    async def until_decided(self, attempt: Attempt) -> None:
        """Returns once no draft is waiting that would change the attempt's tasks."""
        self.look()
        while not self.being_edited.isdisjoint(attempt.tasks):
            await asyncio.sleep(0.1)
            self.look()

    def _file_status(self) -> tuple[int, ...]:
        with suppress(OSError):
            status = os.stat(self._store.track.plan)
            return status.st_ino, status.st_ctime_ns, status.st_size
        return ()

    def _read(self, has_changed: bool) -> None:
        source = b""
        with suppress(ConductorError, OSError):  # `_decide` says what is wrong
            source = plan_source(self._store.track)
        if source == self._mirrors.plan_source:
            if self._draft is not None:
                self._mirrors.refresh()
            self._draft, self._saved_at, self.being_edited = self._refused, None, set()
        elif has_changed or source != self._draft:
            self._draft, self._saved_at = source, time.monotonic()
            self._weigh(source)

    def _weigh(self, draft: bytes) -> None:
        """Finds the tasks that it would change. One that changes none need not wait."""
        self.being_edited = set(self._state.tasks.values())
        with suppress(ConductorError, OSError):
            plan, entry, _ = self._understand(draft)
            kept = {task.continues for task in entry.tasks if self._keeps(task)}
            self.being_edited = {task for task in self.being_edited if task.id not in kept}
            if not self.being_edited and versions.differ_only_in_marks(self.plan.source, draft):
                self._follow(plan)

    def _keeps(self, task: PlannedTask) -> bool:
        if not task.continues or task.is_reworded:
            return False
        record = self._state.tasks[task.continues]
        if record.is_settled or task.state in (TaskState.DONE, TaskState.SKIPPED):
            return record.final_state is task.state
        was_marked_held = record.is_held and not (record.question or record.needs_approval)
        if was_marked_held != (task.state is TaskState.WAITING and not record.is_approved):
            return False
        return bool(record.attempt) or (task.depends_on, task.locks, task.unit) == (
            record.spec.depends_on,
            record.spec.locks,
            record.spec.unit,
        )

    def _understand(self, draft: bytes) -> tuple[Plan, PlanRead, list[str]]:
        prepared, track = self._prepared, self._store.track
        plan = load_plan(track, prepared.settings.verify, draft or plan_source(track))
        texts = {task.id: task.exact_text for task in self.plan.tasks.values()}
        edit = Edit(texts, may_be_a_workers=not prepared.isolation.has_worktrees)
        return plan, *sync_plan(self._store, plan, prepared.chooser, edit)

    def _decide(self) -> None:
        assert self._draft is not None
        self._saved_at, self.being_edited = None, set()
        try:
            plan, entry, notes = self._understand(self._draft)
            self._require_whole(plan, entry)
            self._refused = self._draft
            self._mirrors.follow(plan)
            self._require_harmless(entry)
            require_workable(self._prepared._replace(plan=plan), entry)
        except (ConductorError, OSError) as error:
            self._store.notice(
                "The plan cannot be used as it is saved now, so the run keeps to the last good "
                f"one. {explain(error)}"
            )
            return
        notes = [*self._describe(entry), *notes, *_new_warnings(self.plan, plan)]
        skipped = [TaskSkipped(task.id) for task in entry.tasks if self._is_newly_skipped(task)]
        self._follow(plan)
        self._store.record(entry, *skipped)
        for note in notes:
            self._store.notice(note)

    def _follow(self, plan: Plan) -> None:
        self.plan, self._draft, self._refused, self._saved_at = plan, None, None, None
        self._mirrors.follow(plan)

    def _is_newly_skipped(self, task: PlannedTask) -> bool:
        was_skipped = not task.continues or self._state.tasks[task.continues].is_skipped
        return task.state is TaskState.SKIPPED and not was_skipped

    def _lost(self, entry: PlanRead) -> list[TaskRecord]:
        found = {task.continues or task.id for task in entry.tasks}
        return [task for name, task in self._state.tasks.items() if name not in found]

    def _require_whole(self, plan: Plan, entry: PlanRead) -> None:
        loses_work = any(task.history or task.is_done for task in self._lost(entry))
        if versions.is_beginning_of(self.plan.source, plan.source) and (
            loses_work or versions.ends_in_mid_line(plan.source)
        ):
            raise ConductorError("It looks half saved. To drop its last tasks, mark them `[-]`.")

    def _require_harmless(self, entry: PlanRead) -> None:
        names = [task.id for task in self._lost(entry) if not task.is_settled]
        if names and not self._prepared.isolation.has_worktrees:
            raise ConductorError(
                f"It lacks {some(names)}, and in a shared folder a worker may have done that. "
                "To drop a task, mark it `[-]`."
            )
        only = self._state.policy.only
        if moved := [t.id for t in entry.tasks if t.id in only and t.continues not in (None, t.id)]:
            raise ConductorError(f"--only names {some(moved)}, which would be another task now.")

    def _describe(self, entry: PlanRead) -> list[str]:
        tasks = [task for task in entry.tasks if task.state is not TaskState.DONE]
        changes = {
            "new": [task.id for task in tasks if not task.continues],
            "edited": [task.id for task in tasks if task.is_reworded],
            "skipped": [task.id for task in tasks if self._is_newly_skipped(task)],
            "removed": [task.id for task in self._lost(entry)],
        }
        said = "; ".join(f"{kind}: {some(names)}" for kind, names in changes.items() if names)
        notes = [f"The plan has changed ({said})."] if said else []
        if held := [task.id for task in tasks if task.needs_approval]:
            notes.append(
                f"In a shared folder a worker may have written that, so {some(held)} waits for "
                "`conductor approve`."
            )
        return notes


def _new_warnings(old: Plan, new: Plan) -> list[str]:
    def without_lines(warning: str) -> str:
        return re.sub(r"(:|line )\d+", "", warning)

    known = set(map(without_lines, old.warnings))
    return [warning for warning in new.warnings if without_lines(warning) not in known]
