"""The fold: each message of the journal changes the state, and nothing else does.

A message is decoded whole, and each step looks up all that it names before it changes anything.
So one that raises Misfit has changed nothing.
"""

from functools import singledispatch

import networkx as nx

from conductor.journal import entries
from conductor.journal.message import ORCHESTRATOR, USER, Entry, Message, Misfit, timestamp, to_json
from conductor.journal.values import PlannedTask, Result
from conductor.schedule.frontier import task_graph
from conductor.schedule.records import Attempt, Pause, RunRecord, Span, TaskRecord, Writer
from conductor.schedule.state import State
from conductor.states import AttemptPhase, Outcome, TaskState


def apply(state: State, message: Message) -> Entry | None:
    """Returns the message's entry if it counts: each kind counts only from its rightful writer."""
    if message.source == ORCHESTRATOR and message.run:
        entry = _orchestrators_entry(state, message)
    elif message.source == USER and message.type == entries.Approved.TYPE:
        entry = entries.entry_of(message)
    else:
        entry = _workers_entry(state, message)
    if entry is not None:
        _step(entry, state, message)
    return entry


def suppose(state: State, entry: entries.OrchestratorEntry, now: float | None = None) -> None:
    """Applies an entry that no journal holds, to see what would follow."""
    _step(entry, state, Message("", entry.TYPE, ORCHESTRATOR, timestamp(now), {}))


def _orchestrators_entry(state: State, message: Message) -> Entry | None:
    is_current = state.writer is not None and state.writer.token == message.run
    if not is_current and message.type != entries.WriterStarted.TYPE:
        return None
    entry = entries.entry_of(message)
    if not isinstance(entry, entries.OrchestratorEntry):
        raise Misfit("this version of Conductor does not know the type")
    return entry


def _workers_entry(state: State, message: Message) -> Entry | None:
    try:
        entry = entries.entry_of(message) if message.source in state.in_flight else None
    except Misfit:
        return None
    return entry if isinstance(entry, entries.WorkerEntry) else None


@singledispatch
def _step(entry: Entry, state: State, message: Message) -> None:
    """An entry with no step of its own is there for readers."""


def _task(state: State, task_id: str) -> TaskRecord:
    if task_id not in state.tasks:
        raise Misfit(f"there is no task {task_id}")
    return state.tasks[task_id]


def _attempt(state: State, worker_id: str) -> Attempt:
    if worker_id not in state.in_flight:
        raise Misfit(f"{worker_id} is not in flight")
    return state.in_flight[worker_id]


# A track and its runs


@_step.register
def _writer_started(entry: entries.WriterStarted, state: State, message: Message) -> None:
    state.writer = Writer(str(message.run), entry.command, entry.process)


@_step.register
def _plan_read(entry: entries.PlanRead, state: State, _: Message) -> None:
    _require_sound(entry, state)
    before, state.tasks = state.tasks, {}
    for planned in entry.tasks:
        task = before.pop(planned.continues) if planned.continues else TaskRecord(planned)
        _bring_up_to_date(task, planned)
        state.tasks[planned.id] = task
    state.groups = entry.groups
    _discard(state, list(before.values()))


def _require_sound(plan: entries.PlanRead, state: State) -> None:
    ids = {task.id for task in plan.tasks}
    continued = [_task(state, task.continues) for task in plan.tasks if task.continues]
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
    if planned.state in (TaskState.DONE, TaskState.SKIPPED):
        task.final_state, task.question, task.must_mend = planned.state, None, False
        if not (task.has_our_mark and task.done_as):
            task.done_as = planned.digest
    elif task.is_settled:
        task.final_state = None
    if planned.duration is not None:
        task.duration = planned.duration
    task.is_ticked = planned.is_ticked
    is_marked_held = planned.state is TaskState.WAITING and not task.is_approved
    task.is_held = bool(task.question) or is_marked_held


@_step.register
def _task_reset(entry: entries.TaskReset, state: State, _: Message) -> None:
    old = [_task(state, task_id) for task_id in entry.task_ids]
    for task in old:
        state.tasks[task.id] = TaskRecord(task.spec, duration=task.duration, was_reset=True)
    _discard(state, old)


def _discard(state: State, old: list[TaskRecord]) -> None:
    state.orphaned_work += [task.work_ref for task in old if task.work_ref]
    for attempt in state.in_flight.values():
        has_changed = any(
            state.tasks.get(task.id) is not task or not task.is_open for task in attempt.tasks
        )
        attempt.is_superseded = has_changed or _has_unit_grown(state, attempt)
    state.forget_frontier()


def _has_unit_grown(state: State, attempt: Attempt) -> bool:
    members = (state.tasks[name] for name in attempt.lead.spec.unit)
    has_passed = attempt.phase is AttemptPhase.LANDING
    return not has_passed and any(task.is_open and task not in attempt.tasks for task in members)


@_step.register
def _task_reopened(entry: entries.TaskReopened, state: State, message: Message) -> None:
    tasks = [_task(state, task_id) for task_id in entry.task_ids]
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
            _imply_event(task, failed, message)
    state.has_failure |= entry.is_final
    state.forget_frontier()


def _imply_event(task: TaskRecord, event: Entry, cause: Message) -> None:
    task.events[type(event)] = cause._replace(type=event.TYPE, payload=to_json(event))


@_step.register
def _task_skipped(entry: entries.TaskSkipped, state: State, _: Message) -> None:
    _task(state, entry.task_id).final_state = TaskState.SKIPPED
    state.forget_frontier()


@_step.register
def _ticks_written(entry: entries.TicksWritten, state: State, _: Message) -> None:
    for task in [_task(state, task_id) for task_id in entry.task_ids]:
        task.is_ticked = True


@_step.register
def _run_started(entry: entries.RunStarted, state: State, message: Message) -> None:
    state.run = RunRecord(str(message.run), message.time, entry)
    state.has_failure = False
    state.pauses = {agent: Pause(pause.until, 0) for agent, pause in state.pauses.items()}
    state.forget_frontier()
    for task in state.tasks.values():
        task.restarts = 0
        task.events.pop(entries.TaskBlocked, None)
    failed = [task for task in state.tasks.values() if task.has_failed]
    for task in [task for task in failed if task.id in state.frontier.selected]:
        task.final_state, task.failures, task.error = None, 0, None
        state.forget_frontier()


@_step.register
def _run_ended(entry: entries.RunEnded, state: State, message: Message) -> None:
    if state.run:
        state.run.ended, state.run.end_time = entry, message.time


@_step.register
def _notice(entry: entries.Notice, state: State, _: Message) -> None:
    if state.run:
        state.run.notices.append(entry.text)


@_step.register
def _agent_paused(entry: entries.AgentPaused, state: State, _: Message) -> None:
    state.pauses[entry.agent] = Pause(entry.until, entry.in_a_row)


@_step.register
def _approved(entry: entries.Approved, state: State, message: Message) -> None:
    task = state.tasks.get(entry.task_id)
    if not task or not task.is_open or task.spec.digest != entry.digest:
        return
    frontier = state.frontier
    if task.question or entry.note:
        task.answers.append((task.question, entry.note or "Go ahead as you think best."))
    task.is_held, task.is_approved, task.question = False, True, None
    if task.spec.gate:
        unblocks = [other.id for other in frontier.would_reach([task])]
        task.final_state, task.blocked_by = TaskState.DONE, None
        task.result = Result(summary=entry.note or "")
        frontier.settle(task)
        passed = entries.TaskComplete(
            worker_id=USER, task_id=task.id, summary=task.result.summary, unblocks=unblocks
        )
        _imply_event(task, passed, message)


@_step.register
def _work_dropped(_: entries.WorkDropped, state: State, message: Message) -> None:
    state.orphaned_work = []
    for attempt in list(state.in_flight.values()):
        _end(state, attempt, Outcome.DROPPED, message.time)
    for task in state.tasks.values():
        task.work = task.work_ref = None
        task.conflicts = {}


@_step.register(entries.TaskBlocked)
@_step.register(entries.DepReady)
def _event(
    entry: entries.TaskBlocked | entries.DepReady | entries.TaskComplete | entries.TaskFailed,
    state: State,
    message: Message,
) -> None:
    if task := state.tasks.get(entry.task_id):
        task.events[type(entry)] = message


# An attempt, step by step


@_step.register
def _dispatched(entry: entries.WorkerDispatched, state: State, message: Message) -> None:
    tasks = [_task(state, task_id) for task_id in entry.task_ids]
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
    state.in_flight[attempt.worker_id] = attempt
    state.attempts.append(attempt)
    for task in tasks:
        task.attempt, task.attempts = attempt, attempt.number
        task.history.append(attempt)


@_step.register
def _started(entry: entries.WorkerStarted, state: State, _: Message) -> None:
    attempt = _attempt(state, entry.worker_id)
    if attempt.phase is not AttemptPhase.PREPARING:
        raise Misfit(f"{entry.worker_id} has started already")
    attempt.phase, attempt.started = AttemptPhase.WORKING, entry
    attempt.lead.conflicts = entry.conflicts


@_step.register
def _tree_reply(entry: entries.TreeReply, state: State, _: Message) -> None:
    _attempt(state, entry.worker_id).requests.pop(entry.request, None)


@_step.register
def _check_reply(entry: entries.CheckReply, state: State, _: Message) -> None:
    _attempt(state, entry.worker_id).check_requests.pop(entry.request, None)


@_step.register
def _exited(entry: entries.WorkerExited, state: State, message: Message) -> None:
    attempt = _attempt(state, entry.worker_id)
    if not attempt.is_at_work:
        raise Misfit(f"{entry.worker_id} has exited already")
    attempt.phase, attempt.exited, attempt.exit_time = AttemptPhase.EXITED, entry, message.time
    _close_span(attempt, message.time)
    state.usage = state.usage.plus(attempt.usage)
    if entry.work:
        for task in attempt.tasks:
            task.work, task.work_ref = entry.work, entry.work_ref


@_step.register
def _check_started(entry: entries.CheckStarted, state: State, message: Message) -> None:
    _open_span(_attempt(state, entry.worker_id), Span("check", message.time))


@_step.register
def _check_ended(entry: entries.CheckEnded, state: State, message: Message) -> None:
    attempt = _attempt(state, entry.worker_id)
    attempt.check_seconds = entry.seconds
    _close_span(attempt, message.time)


@_step.register
def _landing(entry: entries.Landing, state: State, _: Message) -> None:
    attempt = _attempt(state, entry.worker_id)
    if attempt.is_at_work:
        raise Misfit(f"{entry.worker_id} has not exited")
    attempt.phase, attempt.result = AttemptPhase.LANDING, entry.result


def _open_span(attempt: Attempt, span: Span) -> None:
    _close_span(attempt, span.start)
    attempt.spans.append(span)


def _close_span(attempt: Attempt, now: float) -> None:
    if attempt.spans and attempt.spans[-1].end is None:
        attempt.spans[-1].end = now


# An attempt's outcome


def _end(state: State, attempt: Attempt, outcome: Outcome, now: float) -> None:
    del state.in_flight[attempt.worker_id]
    attempt.phase, attempt.outcome, attempt.end_time = AttemptPhase.OVER, outcome, now
    attempt.exit_time = attempt.exit_time or now
    _close_span(attempt, now)
    for task in attempt.tasks:
        task.attempt, task.repeats_attempt = None, False
        if state.tasks.get(task.id) is not task and task.work_ref:
            state.orphaned_work.append(task.work_ref)


def _is_for_a_later_member(state: State, entry: entries.TaskComplete | entries.TaskFailed) -> bool:
    """The line for a unit's first task ends the attempt. Those for the others are only events."""
    task = state.tasks.get(entry.task_id)
    last = task.history[-1] if task and task.history else None
    return last is not None and last.worker_id == entry.worker_id and last.outcome is not None


@_step.register
def _complete(entry: entries.TaskComplete, state: State, message: Message) -> None:
    if not _is_for_a_later_member(state, entry):
        _land(state, _attempt(state, entry.worker_id), entry, message.time)
    _event(entry, state, message)


def _land(state: State, attempt: Attempt, result: Result, now: float) -> None:
    frontier = state.frontier
    _end(state, attempt, Outcome.DONE, now)
    if result.commit_sha:
        state.branch.tip = state.branch.landed_tip = result.commit_sha
        state.branch.unmerged.add(result.commit_sha)
    for task in attempt.tasks:
        task.final_state, task.result, task.done_as = TaskState.DONE, result, task.spec.digest
        task.duration = ((attempt.exit_time or now) - attempt.began) / len(attempt.tasks)
        task.error = task.why_not_landed = task.work = task.work_ref = None
        task.must_mend = False
        if agent := task.spec.agent:
            _restart_back_off(state, attempt.stand_ins.get(agent, agent), now)
    if attempt.is_superseded:
        state.forget_frontier()
        return
    for task in attempt.tasks:
        frontier.settle(task)


def _restart_back_off(state: State, agent: str, now: float) -> None:
    """A pause in force stays: the work that landed was done before the limit was hit."""
    if agent in state.pauses:
        until = state.pauses[agent].until
        state.pauses[agent] = Pause(until, in_a_row=int(until > now))


@_step.register
def _retry(entry: entries.TaskRetry, state: State, message: Message) -> None:
    attempt = _attempt(state, entry.worker_id)
    _end(state, attempt, Outcome.RETRIED, message.time)
    for task in attempt.tasks:
        task.failures += 1
        task.error = task.why_not_landed = entry.error


@_step.register
def _failed(entry: entries.TaskFailed, state: State, message: Message) -> None:
    if not _is_for_a_later_member(state, entry):
        attempt, frontier = _attempt(state, entry.worker_id), state.frontier
        _end(state, attempt, Outcome.FAILED, message.time)
        state.has_failure = True
        for task in attempt.tasks:
            task.final_state, task.was_retried = TaskState.FAILED, entry.was_retried
            task.error = task.why_not_landed = entry.error
        if attempt.is_superseded:
            state.forget_frontier()
        else:
            for task in attempt.tasks:
                frontier.fail(task)
    _event(entry, state, message)


@_step.register
def _requeued(entry: entries.TaskRequeued, state: State, message: Message) -> None:
    attempt = _attempt(state, entry.worker_id)
    _end(state, attempt, Outcome.RESTARTED, message.time)
    attempt.restart_cause = entry.cause
    for task in attempt.tasks:
        task.repeats_attempt = True
        task.restarts += entry.is_counted
        task.why_not_landed = entry.reason or task.why_not_landed
        task.extra_locks = list(dict.fromkeys([*task.extra_locks, *entry.locks]))


@_step.register
def _waiting(entry: entries.TaskWaiting, state: State, message: Message) -> None:
    attempt = _attempt(state, entry.worker_id)
    _end(state, attempt, Outcome.ASKED, message.time)
    task = attempt.lead
    task.is_held, task.question, task.why_not_landed = True, entry.question, None


# What checks have shown


@_step.register
def _check_passed(entry: entries.CheckPassed, state: State, _: Message) -> None:
    if entry.is_fresh:
        state.fresh_passes.update((entry.tree, command, entry.setup) for command in entry.commands)
    if attempt := state.in_flight.get(entry.worker_id or ""):
        attempt.lead.passes.append(entry)


@_step.register
def _tests_known(entry: entries.TestsKnown, state: State, _: Message) -> None:
    state.known_tests = entry if entry.run else None


# Branches


@_step.register
def _branch_opened(entry: entries.BranchOpened, state: State, _: Message) -> None:
    branch = state.branch
    branch.tip, branch.base, branch.target = entry.tip, entry.base, entry.target
    if branch.tip == branch.base:
        branch.unmerged.clear()


@_step.register
def _merge_started(entry: entries.MergeStarted, state: State, message: Message) -> None:
    state.merge = entry, message.time


@_step.register
def _merge_ended(entry: entries.MergeEnded, state: State, _: Message) -> None:
    state.merge = None
    if entry.merged_tip:
        state.branch.unmerged.clear()
        state.branch.merged_tip = entry.merged_tip


# News from a worker in flight


@_step.register
def _progress(entry: entries.Progress, state: State, message: Message) -> None:
    state.in_flight[message.source].progress = entry


@_step.register
def _tree_request(entry: entries.TreeRequest, state: State, message: Message) -> None:
    state.in_flight[message.source].requests[message.id] = entry


@_step.register
def _check_request(entry: entries.CheckRequest, state: State, message: Message) -> None:
    state.in_flight[message.source].check_requests[message.id] = entry


@_step.register
def _file_locked(entry: entries.FileLocked, state: State, message: Message) -> None:
    attempt = state.in_flight[message.source]
    if entry.filepath not in attempt.locks:
        attempt.later_locks.append(entry.filepath)


@_step.register
def _blocked(entry: entries.Blocked, state: State, message: Message) -> None:
    attempt = state.in_flight[message.source]
    attempt.lock_wait = entry
    _open_span(attempt, Span("lock", message.time))


@_step.register
def _unblocked(_: entries.Unblocked, state: State, message: Message) -> None:
    attempt = state.in_flight[message.source]
    attempt.lock_wait = None
    _close_span(attempt, message.time)
