"""The table of steps, and what steps of several kinds share."""

from functools import singledispatch

from conductor.journal.message import Entry, Message, Misfit, to_json
from conductor.schedule.records import Attempt, Proposal, Span, TaskRecord
from conductor.schedule.state import State
from conductor.states import AttemptPhase, Outcome, RestartCause


@singledispatch
def step(entry: Entry, state: State, message: Message) -> None:
    """An entry with no step of its own is there for readers."""


def task_named(state: State, task_id: str) -> TaskRecord:
    if task_id not in state.tasks:
        raise Misfit(f"there is no task {task_id}")
    return state.tasks[task_id]


def attempt_of(state: State, worker_id: str) -> Attempt:
    if worker_id not in state.in_flight:
        raise Misfit(f"{worker_id} is not in flight")
    return state.in_flight[worker_id]


def imply_event(task: TaskRecord, event: Entry, cause: Message) -> None:
    task.events[type(event)] = cause._replace(type=event.TYPE, payload=to_json(event))


def open_span(attempt: Attempt, span: Span) -> None:
    close_span(attempt, span.start)
    attempt.spans.append(span)


def close_span(attempt: Attempt, now: float) -> None:
    if attempt.spans and attempt.spans[-1].end is None:
        attempt.spans[-1].end = now


def end_attempt(state: State, attempt: Attempt, outcome: Outcome, now: float) -> None:
    del state.in_flight[attempt.worker_id]
    attempt.phase, attempt.outcome, attempt.end_time = AttemptPhase.OVER, outcome, now
    attempt.exit_time = attempt.exit_time or now
    close_span(attempt, now)
    for task in attempt.tasks:
        task.attempt, task.repeats_attempt = None, False
        if state.tasks.get(task.id) is not task and task.work_ref:
            state.orphaned_work.append(task.work_ref)


def open_again(task: TaskRecord) -> None:
    """A person has said something new, which stands for an answer and earns new retries."""
    task.final_state = task.error = task.question = None
    task.is_held = task.can_land = task.is_accepted = task.waits_for_order = False
    task.failures = task.restarts = 0
    if task.history and (lead := task.history[-1].lead).is_open:  # a unit waits on its first task
        lead.can_land = lead.is_accepted = False
        lead.is_held, lead.question = lead.needs_approval, None


def outdate(task: TaskRecord, cause: RestartCause) -> None:
    """What is asked of the task has changed under its attempt, if it has one."""
    if attempt := task.attempt:
        attempt.is_superseded, attempt.outdated[task] = True, cause


def propose(state: State, title: str, details: str, from_task: str | None) -> None:
    """A retried worker may say the same again, and so may its neighbours."""
    title = " ".join(title.split())
    if title and all(title.casefold() != other.title.casefold() for other in state.proposals):
        name = f"proposal-{len(state.proposals) + 1}"
        state.proposals.append(Proposal(name, title, details, from_task))


def restart_back_off(state: State, agent: str, now: float) -> None:
    """A pause in force stays: the work that landed was done before the limit was hit."""
    if agent in state.pauses:
        pause = state.pauses[agent]
        state.pauses[agent] = pause._replace(in_a_row=int(pause.until > now))
