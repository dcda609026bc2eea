"""Matches a freshly read plan with the journal: which record is whose, and what counts as done."""

from collections import Counter
from typing import NamedTuple

from msgspec.structs import replace

from conductor.journal.values import PlannedTask
from conductor.schedule.records import TaskRecord
from conductor.schedule.state import State
from conductor.states import TaskState
from conductor.text import some


class TaskAsRead(NamedTuple):
    """A task as the plan alone has it."""

    planned: PlannedTask
    has_box: bool
    names_commit: bool


def match(state: State, read: list[TaskAsRead]) -> tuple[list[PlannedTask], list[str]]:
    """The tasks as they now stand, and what to tell the user."""
    records = _find_records(state, read)
    # Workers of a run that died may have ticked boxes, and nobody was there to undo it.
    distrusts_ticks = state.has_open_run and bool(state.in_flight)
    durations = {task.spec.digest: task.duration for task in state.tasks.values() if task.duration}
    tasks, changed, undone = [], [], []
    for task in read:
        planned, record = task.planned, records.get(task.planned.id)
        if record and record.is_done and _is_reopened(state, task, record):
            record = None
        elif record and record.is_done:
            planned = replace(planned, state=TaskState.DONE)
            if record.history and record.done_as != planned.digest:
                changed.append(planned.id)
        elif record and record.must_mend and planned.is_ticked and task.names_commit:
            planned = replace(planned, state=TaskState.PENDING, is_ticked=False)  # our own old tick
        elif record and planned.is_ticked and distrusts_ticks:
            planned = replace(planned, state=TaskState.PENDING, is_ticked=False)
            undone.append(planned.id)
        continues = record.id if record else None
        tasks.append(replace(planned, continues=continues, duration=durations.get(planned.digest)))
    notes = []
    if changed:
        notes.append(
            f"Done, but changed since: {some(changed)}. A done task stays done; "
            "`conductor reset TRACK ID` runs it again."
        )
    if undone:
        notes.append(
            f"Ticked during the interrupted run but never landed, so reopened: {some(undone)}."
        )
    return tasks, notes


def _is_reopened(state: State, task: TaskAsRead, record: TaskRecord) -> bool:
    """Has a person taken the tick away?"""
    # A stash or a checkout takes an uncommitted tick with its commit id; an untick leaves the id.
    is_mislaid = not task.names_commit and record.result.commit_sha in state.branch.unmerged
    return task.has_box and record.is_ticked and not task.planned.is_ticked and not is_mislaid


def _find_records(state: State, read: list[TaskAsRead]) -> dict[str, TaskRecord]:
    """A record belongs to the task with its id and digest. A done one may have moved or changed."""
    records = {
        planned.id: record
        for planned, *_ in read
        if (record := state.tasks.get(planned.id)) and record.spec.digest == planned.digest
    }
    rest = [task for task in read if task.planned.id not in records]
    done = {name: old for name, old in state.tasks.items() if old.is_done and name not in records}
    before = Counter(old.spec.digest for old in state.tasks.values())
    after = Counter(task.planned.digest for task in read)
    movable = {old.spec.digest: old for old in done.values() if old.spec.has_positional_id}
    for planned, *_ in rest:
        if planned.digest in movable and before[planned.digest] == after[planned.digest] == 1:
            records[planned.id] = done.pop(movable[planned.digest].id)
    for planned, has_box, _ in rest:
        if planned.id not in records and planned.id in done and (planned.is_ticked or not has_box):
            records[planned.id] = done[planned.id]
    return records
