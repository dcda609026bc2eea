"""Steps for an attempt, from its dispatch to its outcome."""

from msgspec.structs import replace

from conductor.journal import entries
from conductor.journal.message import Message, Misfit
from conductor.journal.values import Result
from conductor.schedule.fold.steps import (
    attempt_of,
    close_span,
    end_attempt,
    open_span,
    restart_back_off,
    step,
    task_named,
)
from conductor.schedule.records import Attempt, Span
from conductor.schedule.state import State
from conductor.states import AttemptPhase, Outcome, RestartCause, TaskState


@step.register(entries.TaskBlocked)
@step.register(entries.DepReady)
def keep_event(
    entry: entries.TaskBlocked | entries.DepReady | entries.TaskComplete | entries.TaskFailed,
    state: State,
    message: Message,
) -> None:
    if task := state.tasks.get(entry.task_id):
        task.events[type(entry)] = message


@step.register
def _dispatched(entry: entries.WorkerDispatched, state: State, message: Message) -> None:
    tasks = [task_named(state, task_id) for task_id in entry.task_ids]
    if not tasks or entry.worker_id in state.in_flight:
        raise Misfit("it begins no new attempt")
    agent = next((task.spec.agent for task in tasks if task.spec.agent), None)
    agent = agent and entry.stand_ins.get(agent, agent)
    attempt = Attempt(
        entry.worker_id,
        tasks,
        entry.attempt,
        entry.slot,
        entry.locks,
        message.time,
        agent,
        entry.stand_ins,
    )
    lead = attempt.lead
    lead.is_accepted = lead.is_accepted and lead.history[-1].tasks == tasks
    state.in_flight[attempt.worker_id] = attempt
    state.attempts.append(attempt)
    for task in tasks:
        task.has_had_restart_in_order |= task.waits_for_order
        task.attempt, task.attempts, task.waits_for_order = attempt, attempt.number, False
        task.history.append(attempt)


@step.register
def _started(entry: entries.WorkerStarted, state: State, _: Message) -> None:
    attempt = attempt_of(state, entry.worker_id)
    if attempt.phase is not AttemptPhase.PREPARING:
        raise Misfit(f"{entry.worker_id} has started already")
    attempt.phase, attempt.started = AttemptPhase.WORKING, entry
    attempt.lead.conflicts = entry.conflicts


@step.register
def _exited(entry: entries.WorkerExited, state: State, message: Message) -> None:
    attempt = attempt_of(state, entry.worker_id)
    if not attempt.is_at_work:
        raise Misfit(f"{entry.worker_id} has exited already")
    attempt.phase, attempt.exited, attempt.exit_time = AttemptPhase.EXITED, entry, message.time
    close_span(attempt, message.time)
    state.usage = state.usage.plus(attempt.usage)
    attempt.was_accepted, attempt.lead.is_accepted = attempt.lead.is_accepted, False
    if entry.work:
        for task in attempt.tasks:
            task.work, task.work_ref = entry.work, entry.work_ref


@step.register
def _check_started(entry: entries.CheckStarted, state: State, message: Message) -> None:
    open_span(attempt_of(state, entry.worker_id), Span("check", message.time))


@step.register
def _check_ended(entry: entries.CheckEnded, state: State, message: Message) -> None:
    attempt = attempt_of(state, entry.worker_id)
    attempt.check_seconds = entry.seconds
    close_span(attempt, message.time)


@step.register
def _landing(entry: entries.Landing, state: State, _: Message) -> None:
    attempt = attempt_of(state, entry.worker_id)
    if attempt.is_at_work:
        raise Misfit(f"{entry.worker_id} has not exited")
    attempt.phase, attempt.result = AttemptPhase.LANDING, entry.result


def _is_for_a_later_member(state: State, entry: entries.TaskComplete | entries.TaskFailed) -> bool:
    """The line for a unit's first task ends the attempt. Those for the others are only events."""
    task = state.tasks.get(entry.task_id)
    last = task.history[-1] if task and task.history else None
    return last is not None and last.worker_id == entry.worker_id and last.outcome is not None


@step.register
def _complete(entry: entries.TaskComplete, state: State, message: Message) -> None:
    if not _is_for_a_later_member(state, entry):
        _land(state, attempt_of(state, entry.worker_id), entry, message.time)
    keep_event(entry, state, message)


def _land(state: State, attempt: Attempt, result: Result, now: float) -> None:
    frontier = state.frontier
    end_attempt(state, attempt, Outcome.DONE, now)
    if result.commit_sha:
        state.branch.tip = state.branch.landed_tip = result.commit_sha
        state.branch.unmerged.add(result.commit_sha)
    attempt.result = result
    has_changed_graph = attempt.is_superseded or bool(attempt.lead.needs)
    for task in attempt.tasks:
        if task in attempt.outdated:
            task.work = task.work_ref = None  # it is on the branch, and the task goes on from there
            continue
        earlier = task.landings[-1:] if task.rejections and not result.commit_sha else []
        task.result = replace(earlier[0], summary=result.summary) if earlier else result
        task.final_state, task.done_as, task.done_at = TaskState.DONE, task.spec.digest, now
        task.duration = ((attempt.exit_time or now) - attempt.began) / len(attempt.tasks)
        task.error = task.why_not_landed = task.work = task.work_ref = None
        task.must_mend = task.must_change = False
        task.rejections, task.needs, task.findings, task.review_rounds = [], [], [], 0
        if agent := task.spec.agent:
            restart_back_off(state, attempt.stand_ins.get(agent, agent), now)
    if has_changed_graph:
        state.forget_frontier()
        return
    for task in attempt.tasks:
        frontier.settle(task)


@step.register
def _retry(entry: entries.TaskRetry, state: State, message: Message) -> None:
    attempt = attempt_of(state, entry.worker_id)
    end_attempt(state, attempt, Outcome.RETRIED, message.time)
    for task in attempt.tasks:
        task.failures += 1
        task.error = task.why_not_landed = entry.error


@step.register
def _failed(entry: entries.TaskFailed, state: State, message: Message) -> None:
    if (task := state.tasks.get(entry.task_id)) and task.waits_for_order:
        task.final_state, task.was_retried = TaskState.FAILED, entry.was_retried
        task.error, task.waits_for_order, task.repeats_attempt = entry.error, False, False
        state.has_failure = True
        state.forget_frontier()
    elif not _is_for_a_later_member(state, entry):
        attempt, frontier = attempt_of(state, entry.worker_id), state.frontier
        end_attempt(state, attempt, Outcome.FAILED, message.time)
        state.has_failure = True
        for task in attempt.tasks:
            task.final_state, task.was_retried = TaskState.FAILED, entry.was_retried
            task.error = task.why_not_landed = entry.error
        if attempt.is_superseded:
            state.forget_frontier()
        else:
            for task in attempt.tasks:
                frontier.fail(task)
    keep_event(entry, state, message)


@step.register
def _requeued(entry: entries.TaskRequeued, state: State, message: Message) -> None:
    attempt = attempt_of(state, entry.worker_id)
    end_attempt(state, attempt, Outcome.RESTARTED, message.time)
    attempt.restart_cause = entry.cause
    for task in attempt.tasks:
        task.repeats_attempt = True
        task.restarts += entry.is_counted
        task.waits_for_order = entry.cause is RestartCause.AHEAD
        task.review_rounds += entry.cause is RestartCause.REVIEW
        task.why_not_landed = entry.reason or task.why_not_landed
        task.extra_locks = list(dict.fromkeys([*task.extra_locks, *entry.locks]))


@step.register
def _waiting(entry: entries.TaskWaiting, state: State, message: Message) -> None:
    attempt = attempt_of(state, entry.worker_id)
    end_attempt(state, attempt, Outcome.ASKED, message.time)
    task = attempt.lead
    task.is_held, task.question, task.why_not_landed = True, entry.question, None
    task.can_land = entry.can_land
