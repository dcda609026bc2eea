"""Steps for what a person has decided."""

from conductor.journal import entries
from conductor.journal.message import USER, Message
from conductor.journal.values import Result
from conductor.schedule.fold.steps import end_attempt, imply_event, open_again, outdate, step
from conductor.schedule.state import State
from conductor.states import Outcome, RestartCause, TaskState


@step.register
def _approved(entry: entries.Approved, state: State, message: Message) -> None:
    task = state.tasks.get(entry.task_id)
    if not task or not task.is_open or task.spec.digest != entry.digest:
        return
    frontier = state.frontier
    # To a worker's "no change", a note is an answer. A reviewer is overruled with or without one.
    task.is_accepted = task.can_land and (bool(task.history[-1].reviews) or not entry.note)
    if (task.question or entry.note) and not task.is_accepted:
        task.answers.append((task.question, entry.note or "Go ahead as you think best."))
    if task.can_land:
        task.must_change = False
    task.is_held, task.is_approved, task.question = False, True, None
    task.needs_approval = task.can_land = False
    if task.spec.gate:
        unblocks = [other.id for other in frontier.would_reach([task])]
        task.final_state, task.blocked_by = TaskState.DONE, None
        task.result, task.done_at = Result(summary=entry.note or ""), message.time
        task.rejections = []
        frontier.settle(task)
        passed = entries.TaskComplete(
            worker_id=USER, task_id=task.id, summary=task.result.summary, unblocks=unblocks
        )
        imply_event(task, passed, message)


@step.register
def _rejected(entry: entries.Rejected, state: State, _: Message) -> None:
    task = state.tasks.get(entry.task_id)
    if not task or task.is_skipped or task.spec.digest != entry.digest:
        return
    open_again(task)
    outdate(task, RestartCause.REJECTED)
    task.rejections.append(entry.note)
    task.must_change, task.is_ticked, task.is_held = True, False, task.needs_approval
    state.forget_frontier()


@step.register
def _task_added(entry: entries.TaskAdded, state: State, _: Message) -> None:
    state.added.append(entry)
    state.unread_additions.append(entry)


@step.register
def _proposal_declined(entry: entries.ProposalDeclined, state: State, _: Message) -> None:
    state.declined.add(entry.proposal_id)


@step.register
def _work_dropped(_: entries.WorkDropped, state: State, message: Message) -> None:
    state.orphaned_work = []
    for attempt in list(state.in_flight.values()):
        end_attempt(state, attempt, Outcome.DROPPED, message.time)
    for task in state.tasks.values():
        task.work = task.work_ref = None
        task.conflicts, task.can_land, task.is_accepted = {}, False, False
