"""Matches a freshly read plan with the journal: what counts as done, and what starts again."""

from msgspec.structs import replace

from conductor.journal.values import PlannedTask
from conductor.schedule.pairing import TaskAsRead, find_records
from conductor.schedule.records import TaskRecord
from conductor.schedule.state import State
from conductor.states import TaskState
from conductor.text import some


def match(
    state: State, read: list[TaskAsRead], is_live: bool
) -> tuple[list[PlannedTask], list[str]]:
    """The tasks as they now stand, and what to tell the user.

    `is_live` is for a version that was saved during a run.
    """
    records = find_records(state, read, is_live)
    # Workers of a run that died may have ticked boxes, and nobody was there to undo it.
    distrusts_ticks = is_live or (state.has_open_run and bool(state.in_flight))
    is_shared = state.run is not None and state.run.started.isolation == "shared"
    had_agents = state.has_open_run and any(attempt.agent for attempt in state.at_work)
    may_be_a_workers = is_shared and (is_live or had_agents)
    durations = {task.spec.digest: task.duration for task in state.tasks.values() if task.duration}
    tasks, changed, undone = [], [], []
    for task in read:
        planned, record = task.planned, records.get(task.planned.id)
        if record and record.is_done and not (is_live and _was_edited_as_open(task, record)):
            if _is_unticked(state, task, record, is_live):
                record = None
            else:
                planned = replace(planned, state=TaskState.DONE)
                if record.history and record.done_as != planned.digest:
                    changed.append(planned.id)
        elif record:
            planned = replace(planned, is_reworded=_is_reworded(planned, record))
            if planned.is_ticked and (distrusts_ticks or _is_our_old_tick(task, record)):
                planned = replace(planned, state=TaskState.PENDING, is_ticked=False)
                undone += [] if _is_our_old_tick(task, record) else [planned.id]
        if may_be_a_workers and planned.state is not TaskState.DONE:
            planned = _held_for_a_person(state, planned, record)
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
            f"Ticked during a run but never landed, so the tick is undone: {some(undone)}."
        )
    return tasks, notes


def _is_reworded(planned: PlannedTask, record: TaskRecord) -> bool:
    old = record.spec
    has_other_text = old.text_digest not in ("", planned.text_digest)  # older journals have none
    return has_other_text or (old.digest, old.gate) != (planned.digest, planned.gate)


def _was_edited_as_open(task: TaskAsRead, record: TaskRecord) -> bool:
    """It landed while a person was writing its new words, which must not get its tick."""
    return task.has_box and not task.planned.is_ticked and _is_reworded(task.planned, record)


def _is_unticked(state: State, task: TaskAsRead, record: TaskRecord, is_live: bool) -> bool:
    """Has a person taken the tick away? Between runs, only unmerged work is known to be wanted."""
    is_unmerged = record.result.commit_sha in state.branch.unmerged
    is_mislaid = not task.names_commit and (
        state.is_tick_mislaid(record) if is_live else is_unmerged
    )
    return task.has_box and record.is_ticked and not task.planned.is_ticked and not is_mislaid


def _is_our_old_tick(task: TaskAsRead, record: TaskRecord) -> bool:
    """A person's own tick names no commit. Nor does ours, where the task made none."""
    had_no_commit = bool(record.rejections) and not record.result.commit_sha
    return record.has_old_tick and (task.names_commit or had_no_commit)


def _held_for_a_person(
    state: State, planned: PlannedTask, record: TaskRecord | None
) -> PlannedTask:
    if record and record.spec.gate and not record.is_skipped:
        # A worker may not pass a gate by `[-]`, nor make it hold nothing back.
        planned = replace(planned, state=TaskState.PENDING, is_blocking=record.spec.is_blocking)
    is_a_persons = any(added.digest == planned.digest for added in state.added)
    is_new = (record is None or planned.is_reworded) and not is_a_persons
    was_held = record is not None and record.is_held and not record.question
    return replace(planned, needs_approval=(is_new or was_held) and not planned.gate)
