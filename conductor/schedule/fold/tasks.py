"""Steps for the plan's tasks and their marks."""

import networkx as nx

from conductor.journal import entries
from conductor.journal.message import Message, Misfit
from conductor.journal.values import PlannedTask
from conductor.schedule.fold.steps import imply_event, open_again, outdate, step, task_named
from conductor.schedule.frontier import task_graph
from conductor.schedule.records import Attempt, TaskRecord
from conductor.schedule.state import State
from conductor.states import AttemptPhase, RestartCause, TaskState


@step.register
def _plan_read(entry: entries.PlanRead, state: State, _: Message) -> None:
    _require_sound(entry, state)
    before, state.tasks = state.tasks, {}
    for planned in entry.tasks:
        task = before.pop(planned.continues) if planned.continues else TaskRecord(planned)
        _bring_up_to_date(task, planned)
        state.tasks[planned.id] = task
    state.groups, state.has_draft, state.unread_additions = entry.groups, False, []
    _discard(state, list(before.values()))


@step.register
def _draft_seen(entry: entries.DraftSeen, state: State, _: Message) -> None:
    state.has_draft = not entry.is_withdrawn


def _require_sound(plan: entries.PlanRead, state: State) -> None:
    ids = {task.id for task in plan.tasks}
    continued = [task_named(state, task.continues) for task in plan.tasks if task.continues]
    named = {name for task in plan.tasks for name in (*task.depends_on, *task.unit)}
    if len(ids) < len(plan.tasks) or len(set(continued)) < len(continued):
        raise Misfit("it lists a task twice")
    if not named.union(*plan.groups.values()) <= ids:
        raise Misfit("it names a task that it does not list")
    if not nx.is_directed_acyclic_graph(task_graph(plan.tasks)):
        raise Misfit("its tasks wait for each other")


def _bring_up_to_date(task: TaskRecord, planned: PlannedTask) -> None:
    if task.id != planned.id:
        task.events.clear()
    task.spec = planned
    if planned.is_reworded:
        open_again(task)
        outdate(task, RestartCause.TASK_EDITED)
        task.is_approved, task.needs, task.review_rounds = False, [], 0
    task.needs_approval |= planned.needs_approval
    if planned.state in (TaskState.DONE, TaskState.SKIPPED):
        task.final_state, task.question, task.must_mend = planned.state, None, False
        task.rejections, task.must_change, task.needs_approval = [], False, False
        if not (task.has_our_mark and task.done_as):
            task.done_as = planned.digest
    elif task.is_settled:
        task.final_state = None
    if planned.duration is not None:
        task.duration = planned.duration
    task.is_ticked = planned.is_ticked
    is_marked_held = planned.state is TaskState.WAITING and not task.is_approved
    task.is_held = bool(task.question) or is_marked_held or task.needs_approval


@step.register
def _task_reset(entry: entries.TaskReset, state: State, _: Message) -> None:
    old = [task_named(state, task_id) for task_id in entry.task_ids]
    for task in old:
        new = state.tasks[task.id] = TaskRecord(task.spec, duration=task.duration, was_reset=True)
        new.is_held = new.needs_approval = task.needs_approval
    _discard(state, old)


def _discard(state: State, old: list[TaskRecord]) -> None:
    state.orphaned_work += [task.work_ref for task in old if task.work_ref]
    for attempt in state.in_flight.values():
        has_changed = any(
            state.tasks.get(task.id) is not task or not task.is_open for task in attempt.tasks
        )
        attempt.is_superseded |= has_changed or _has_unit_grown(state, attempt)
    state.forget_frontier()


def _has_unit_grown(state: State, attempt: Attempt) -> bool:
    members = (state.tasks[name] for name in attempt.lead.spec.unit)
    has_passed = attempt.phase is AttemptPhase.LANDING
    return not has_passed and any(task.is_open and task not in attempt.tasks for task in members)


@step.register
def _task_reopened(entry: entries.TaskReopened, state: State, message: Message) -> None:
    tasks = [task_named(state, task_id) for task_id in entry.task_ids]
    if not all(task.is_done and task.history for task in tasks):
        raise Misfit("it names a task that has not landed")
    for task in tasks:
        task.final_state = TaskState.FAILED if entry.is_final else None
        task.must_mend, task.is_ticked, task.was_retried = True, False, task.failures > 0
        task.failures += 1
        task.error = task.why_not_landed = entry.error
        if entry.is_final:
            worker_id = task.history[-1].worker_id
            failed = entries.TaskFailed(
                worker_id, task.id, task.attempts, entry.error, task.was_retried
            )
            imply_event(task, failed, message)
    state.has_failure |= entry.is_final
    state.forget_frontier()


@step.register
def _task_skipped(entry: entries.TaskSkipped, state: State, _: Message) -> None:
    task_named(state, entry.task_id).final_state = TaskState.SKIPPED
    state.forget_frontier()


@step.register
def _ticks_written(entry: entries.TicksWritten, state: State, _: Message) -> None:
    for task in [task_named(state, task_id) for task_id in entry.task_ids]:
        task.is_ticked = True
