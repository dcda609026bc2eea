"""A version of the plan that was saved during a run, held against the one that the run follows."""

import re
import time

from conductor.errors import ConductorError
from conductor.journal.values import PlannedTask
from conductor.orchestrator.preflight import Prepared, require_workable
from conductor.plan import versions
from conductor.plan.model import Plan
from conductor.plan.reader import load_plan, plan_source
from conductor.schedule.records import TaskRecord
from conductor.states import TaskState
from conductor.text import some
from conductor.track.sync import sync_plan


class Draft:
    """It changes nothing. One that cannot be read has no `plan` and no `entry`."""

    def __init__(self, prepared: Prepared, followed: Plan, source: bytes) -> None:
        self.source = source
        self.seen_at = time.monotonic()
        self.touched = set(prepared.store.state.tasks.values())  # those that it would change
        self._prepared = prepared
        self._followed = followed
        self._state = prepared.store.state
        self._error: ConductorError | OSError | None = None
        store, verify = prepared.store, prepared.settings.verify
        try:
            self.plan = load_plan(store.track, verify, source or plan_source(store.track))
            self.entry, self._notes = sync_plan(store, self.plan, prepared.chooser, is_live=True)
        except (ConductorError, OSError) as error:
            self._error = error
            return
        kept = {task.continues for task in self.entry.tasks if self._keeps(task)}
        self.touched = {task for task in self.touched if task.id not in kept}

    def _keeps(self, task: PlannedTask) -> bool:
        if not task.continues or task.is_reworded:
            return False
        record = self._state.tasks[task.continues]
        if record.is_settled or task.state in (TaskState.DONE, TaskState.SKIPPED):
            return record.final_state is task.state
        was_marked_held = record.is_held and not (record.question or record.needs_approval)
        if was_marked_held != (task.state is TaskState.WAITING and not record.is_approved):
            return False
        old = record.spec
        has_same_place = (task.depends_on, task.locks) == (old.depends_on, old.locks)
        return bool(record.attempt) or (has_same_place and task.unit == old.unit)

    @property
    def is_only_marks(self) -> bool:
        """And such as change no task, so that there is nothing to wait for."""
        is_harmless = not self._error and not self.touched
        return is_harmless and versions.differ_only_in_marks(self._followed.source, self.source)

    @property
    def asks_for_more(self) -> bool:
        """Does it hold work, or words for it, that the followed version lacks?"""
        old = self._followed.source
        if self._error or versions.is_beginning_of(old, self.source):
            return versions.has_new_task_line(old, self.source)
        return any(task.is_reworded or not task.continues for task in self._open_tasks())

    def _open_tasks(self) -> list[PlannedTask]:
        settled = (TaskState.DONE, TaskState.SKIPPED)
        return [task for task in self.entry.tasks if task.state not in settled]

    def _lost(self) -> list[TaskRecord]:
        found = {task.continues or task.id for task in self.entry.tasks}
        return [task for name, task in self._state.tasks.items() if name not in found]

    def require_a_persons_whole_save(self) -> None:
        if self._error:
            raise self._error
        loses_work = any(task.history or task.is_done for task in self._lost())
        if versions.is_beginning_of(self._followed.source, self.source) and (
            loses_work or versions.ends_in_mid_line(self.source)
        ):
            raise ConductorError("It looks half saved. To drop its last tasks, mark them `[-]`.")
        if self._prepared.isolation.is_put_there_by_git(self.source):
            raise ConductorError("It is as git has it, as after a stash or a switch.")

    def require_workable(self) -> None:
        names = [task.id for task in self._lost() if not task.is_settled]
        if names and not self._prepared.isolation.has_worktrees:
            raise ConductorError(
                f"It lacks {some(names)}, and in a shared folder a worker may have done that. "
                "To drop a task, mark it `[-]`."
            )
        named = [task for task in self.entry.tasks if task.id in self._state.policy.only]
        if moved := [task.id for task in named if task.continues not in (None, task.id)]:
            raise ConductorError(f"--only names {some(moved)}, which would be another task now.")
        require_workable(self._prepared._replace(plan=self.plan), self.entry)

    def newly_skipped(self) -> list[str]:
        return [
            task.id
            for task in self.entry.tasks
            if task.state is TaskState.SKIPPED
            if task.continues and not self._state.tasks[task.continues].is_skipped
        ]

    def notes(self) -> list[str]:
        """What to tell the user on taking it in."""
        tasks = self._open_tasks()
        changes = {
            "new": [task.id for task in tasks if not task.continues],
            "edited": [task.id for task in tasks if task.is_reworded],
            "skipped": self.newly_skipped(),
            "removed": [task.id for task in self._lost()],
        }
        said = "; ".join(f"{kind}: {some(names)}" for kind, names in changes.items() if names)
        notes = [f"The plan has changed ({said})."] if said else []
        if held := [task.id for task in tasks if task.needs_approval]:
            notes.append(
                f"In a shared folder a worker may have written that, so {some(held)} waits for "
                "`conductor approve`."
            )
        known = set(map(_without_lines, self._followed.warnings))
        warnings = [text for text in self.plan.warnings if _without_lines(text) not in known]
        return [*notes, *self._notes, *warnings]


def _without_lines(warning: str) -> str:
    return re.sub(r"(:|line )\d+", "", warning)
