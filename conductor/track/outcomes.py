"""The ways in which an attempt ends. Recording one frees what the attempt held."""

import time
from dataclasses import dataclass, field
from datetime import datetime

from msgspec.structs import asdict

from conductor.bus.locks import Locks
from conductor.journal.entries import (
    AgentPaused,
    TaskComplete,
    TaskFailed,
    TaskRequeued,
    TaskRetry,
    TaskWaiting,
)
from conductor.journal.values import Result
from conductor.schedule import decide, plan_order
from conductor.schedule.records import Attempt, TaskRecord
from conductor.states import RestartCause
from conductor.text import one_line
from conductor.track.events import announce, dep_ready
from conductor.track.flags import describe_flags
from conductor.track.store import TrackStore


class NotLanded(Exception):
    """An attempt is over, and its task is not done."""


@dataclass
class Failed(NotLanded):
    """The attempt's own fault. It costs a retry."""

    error: str
    is_final: bool = False


@dataclass
class Restart(NotLanded):
    """Not the attempt's fault. It is free, though a counted one is not free without end."""

    cause: RestartCause
    reason: str | None = None
    locks: list[str] = field(default_factory=list)
    is_counted: bool = True


@dataclass
class Asked(NotLanded):
    question: str
    can_land: bool = False  # a person may accept the work as it is


@dataclass
class RateLimited(NotLanded):
    message: str
    resets_at: float | None


def superseded(attempt: Attempt) -> Restart:
    cause = next(iter(attempt.outdated.values()), None)
    if cause is RestartCause.TASK_EDITED:
        reason = (
            "The task's text was edited during the last attempt. The text above is what counts."
        )
        return Restart(cause, reason, is_counted=False)
    if any(task.is_skipped for task in attempt.tasks):
        cause = RestartCause.SKIPPED
    return Restart(cause or RestartCause.TASK_EDITED, is_counted=False)


def record_done(store: TrackStore, attempt: Attempt, result: Result) -> None:
    reached = [] if attempt.is_superseded else store.state.frontier.would_reach(attempt.tasks)
    unblocks = [task.id for task in reached]
    store.bus.close_mailbox(attempt.worker_id)
    done = [
        TaskComplete(
            worker_id=attempt.worker_id, task_id=task.id, unblocks=unblocks, **asdict(result)
        )
        for task in attempt.tasks
    ]
    store.record(*done, *map(dep_ready, reached))
    Locks(store.bus).release(attempt.worker_id)
    for note in describe_flags(attempt.lead.id, result.flags):
        store.notice(note)


def record_not_landed(store: TrackStore, attempt: Attempt, why: NotLanded) -> None:
    store.bus.close_mailbox(attempt.worker_id)
    match why:
        case Failed() | Asked() if attempt.outdated:
            _record_restart(store, attempt, superseded(attempt))
        case RateLimited():
            pause_agent(store, str(attempt.agent), why)
            _record_restart(store, attempt, Restart(RestartCause.RATE_LIMIT, is_counted=False))
        case Restart():
            _record_restart(store, attempt, why)
        case Failed():
            _record_failure(store, attempt, why)
        case Asked():
            lead = attempt.lead
            store.record(
                TaskWaiting(attempt.worker_id, lead.id, attempt.number, why.question, why.can_land)
            )
    for task in attempt.tasks:  # a worker may have made the event to vouch for itself
        if not task.is_done and store.state.tasks.get(task.id) is task:
            store.bus.event_path(TaskComplete.TYPE, task.id).unlink(missing_ok=True)
    Locks(store.bus).release(attempt.worker_id)


def pause_agent(store: TrackStore, agent: str, limit: RateLimited) -> None:
    pause = decide.next_pause(store.state, agent, time.time(), limit.resets_at)
    store.record(AgentPaused(agent, limit.message, pause.until, pause.in_a_row))
    until = datetime.fromtimestamp(pause.until).strftime("%H:%M:%S")
    fallback = store.state.policy.fallbacks.get(agent)
    meanwhile = f", and {fallback} takes its tasks" if fallback else ""
    store.notice(
        f"{agent} hit a rate or usage limit, or an outage. It is paused until {until}{meanwhile}: "
        f"{one_line(limit.message)}"
    )


def _record_restart(store: TrackStore, attempt: Attempt, why: Restart) -> None:
    task = attempt.lead
    if why.is_counted and task.restarts >= decide.MAX_FREE_RESTARTS:
        error = f"Restarted {task.restarts} times without landing. {why.reason}"
        _record_failure(store, attempt, Failed(error))
        return
    store.record(
        TaskRequeued(
            attempt.worker_id,
            task.id,
            attempt.number,
            cause=why.cause,
            reason=why.reason,
            locks=why.locks,
            is_counted=why.is_counted,
        )
    )


def _record_failure(store: TrackStore, attempt: Attempt, why: Failed) -> None:
    retries = 0 if why.is_final else decide.retries_of(store.state, attempt)
    if attempt.lead.failures < retries:
        store.record(TaskRetry(attempt.worker_id, attempt.lead.id, attempt.number, why.error))
    elif plan_order.deserves_restart(store.state, attempt):
        _record_restart(store, attempt, Restart(RestartCause.AHEAD, why.error, is_counted=False))
    else:
        _record_final_failure(store, attempt, why.error, was_retried=retries > 0)


def fail_if_waiting_was_in_vain(store: TrackStore, task: TaskRecord) -> bool:
    """For one that is due its restart in plan order: has nothing above it landed after all?"""
    attempt, run = task.history[-1], store.state.run
    is_of_earlier_run = run is not None and attempt.began < run.began
    if is_of_earlier_run or plan_order.has_missed_work_above(store.state, attempt):
        return False
    _record_final_failure(store, attempt, str(task.why_not_landed), was_retried=task.failures > 0)
    return True


def _record_final_failure(
    store: TrackStore, attempt: Attempt, error: str, was_retried: bool
) -> None:
    failed = [
        TaskFailed(attempt.worker_id, task.id, attempt.number, error, was_retried)
        for task in attempt.tasks
    ]
    store.record(*failed)
    announce(store)
