"""Matches a freshly read plan with the journal: which record is whose, and what counts as done."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from conductor.journal.values import PlannedTask, TaskSpec
from conductor.schedule.records import TaskRecord
from conductor.schedule.state import State
from conductor.states import TaskState
from conductor.text import some


class TaskAsRead(NamedTuple):
    """A task as the plan alone has it."""

    planned: PlannedTask
    has_box: bool
    names_commit: bool
    exact_text: str


class Edit(NamedTuple):
    """What is known of a version that was saved during a run."""

    exact_texts: Mapping[str, str]  # in the version before, by the records' ids
    may_be_a_workers: bool


def match(
    state: State, read: list[TaskAsRead], edit: Edit | None = None
) -> tuple[list[PlannedTask], list[str]]:
    """The tasks as they now stand, and what to tell the user."""
    records = _find_records(state, read, is_live=edit is not None)
    # Workers of a run that died may have ticked boxes, and nobody was there to undo it.
    distrusts_ticks = state.has_open_run and bool(state.in_flight)
    durations = {task.spec.digest: task.duration for task in state.tasks.values() if task.duration}
    tasks, changed, undone = [], [], []
    for task in read:
        planned, record = task.planned, records.get(task.planned.id)
        stays_done = bool(
            record and record.is_done and not (edit and _was_edited_as_open(task, record, edit))
        )
        if record and stays_done and _is_reopened(state, task, record, edit is not None):
            record = None
        elif record and stays_done:
            # A tick that is missing for the moment is no reason to forget that it was written.
            is_ticked = record.is_ticked if edit else planned.is_ticked
            planned = replace(planned, state=TaskState.DONE, is_ticked=is_ticked)
            if record.history and record.done_as != planned.digest:
                changed.append(planned.id)
        elif record and planned.is_ticked and (edit or _is_our_old_tick(task, record)):
            planned = replace(planned, state=TaskState.PENDING, is_ticked=False)
        elif record and planned.is_ticked and distrusts_ticks:
            planned = replace(planned, state=TaskState.PENDING, is_ticked=False)
            undone.append(planned.id)
        if edit and not (record and planned.state is TaskState.DONE):
            planned = _as_edited(state, task._replace(planned=planned), record, edit)
        continues = record.id if record else None
        tasks.append(replace(planned, continues=continues, duration=durations.get(planned.digest)))
    notes = []
    if changed:
        notes.append(
            f"Done, but changed since: {some(changed)}. A done task stays done; "
            "`conductor reject TRACK ID --note TEXT` or `conductor reset TRACK ID` runs it again."
        )
    if undone:
        notes.append(
            f"Ticked during the interrupted run but never landed, so reopened: {some(undone)}."
        )
    return tasks, notes


def _is_our_old_tick(task: TaskAsRead, record: TaskRecord) -> bool:
    """A person's own tick names no commit. Nor does ours, where the task made none."""
    had_no_commit = bool(record.rejections) and not record.result.commit_sha
    return record.has_old_tick and (task.names_commit or had_no_commit)


def _is_reworded(task: TaskAsRead, record: TaskRecord, edit: Edit) -> bool:
    before = (record.spec.digest, record.spec.gate, edit.exact_texts[record.id])
    return before != (task.planned.digest, task.planned.gate, task.exact_text)


def _was_edited_as_open(task: TaskAsRead, record: TaskRecord, edit: Edit) -> bool:
    """It landed while a person was writing its new words, which must not get its tick."""
    return task.has_box and not task.planned.is_ticked and _is_reworded(task, record, edit)


def _as_edited(
    state: State, task: TaskAsRead, record: TaskRecord | None, edit: Edit
) -> PlannedTask:
    planned = task.planned
    is_reworded = record is not None and _is_reworded(task, record, edit)
    planned = replace(planned, is_reworded=is_reworded)
    if not edit.may_be_a_workers:
        return planned
    if record and record.spec.gate and not record.is_skipped:
        planned = replace(planned, state=TaskState.PENDING)  # not even by `[-]` may it pass one
    is_a_persons = any(added.digest == planned.digest for added in state.added)
    is_new = (record is None or is_reworded) and not is_a_persons
    was_held = record is not None and record.is_held and not record.question
    return replace(planned, needs_approval=(is_new or was_held) and not planned.gate)


def _is_reopened(state: State, task: TaskAsRead, record: TaskRecord, is_live: bool) -> bool:
    """Has a person taken the tick away?"""
    # A stash, a checkout or an editor's stale copy takes a tick with its commit id; an untick
    # leaves the id.
    commit = record.result.commit_sha
    if is_live:
        is_mislaid = bool(commit) or state.was_done_in_this_run(record)
    else:
        is_mislaid = commit in state.branch.unmerged
    is_unticked = task.has_box and record.is_ticked and not task.planned.is_ticked
    return is_unticked and (task.names_commit or not is_mislaid)


def _find_records(state: State, read: list[TaskAsRead], is_live: bool) -> dict[str, TaskRecord]:
    """A record belongs to the task with its id and digest, unless that has moved or changed.

    Each rule takes its pairs from what the surer ones before it have left.
    """
    records: dict[str, TaskRecord] = {}
    old, new = dict(state.tasks), {task.planned.id: task for task in read}

    def pair_by(
        key: Callable[[TaskSpec], object],
        may_pair: Callable[[TaskRecord, TaskAsRead], bool] = lambda *_: True,
    ) -> None:
        """Those that share a key pair in order, if there are as many now as before."""
        before, after = defaultdict(list), defaultdict(list)
        for record in old.values():
            before[key(record.spec)].append(record)
        for task in new.values():
            after[key(task.planned)].append(task)
        for shared, tasks in after.items():
            if len(tasks) == len(before[shared]):
                for record, task in zip(before[shared], tasks, strict=True):
                    if may_pair(record, task):
                        records[task.planned.id] = old.pop(record.id)
                        del new[task.planned.id]

    def is_movable(record: TaskRecord, _: TaskAsRead) -> bool:
        return record.spec.has_positional_id and (is_live or record.is_done)

    def stays_done(record: TaskRecord, task: TaskAsRead) -> bool:
        return record.is_done and (task.planned.is_ticked or not task.has_box)

    if is_live:
        pair_by(lambda spec: spec.digest, is_movable)
    pair_by(lambda spec: (spec.id, spec.digest))
    if is_live:
        pair_by(lambda spec: (spec.has_positional_id or spec.id, spec.title_digest))
        pair_by(lambda spec: spec.id, lambda record, _: not record.is_done)
    else:
        uses = Counter(task.planned.digest for task in read)
        pair_by(
            lambda spec: spec.digest, lambda r, t: is_movable(r, t) and uses[r.spec.digest] == 1
        )
    pair_by(lambda spec: spec.id, stays_done)
    return records
