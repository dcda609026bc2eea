"""Steps for what a worker in flight says and asks, and for the answers."""

from conductor.journal import entries
from conductor.journal.message import Message
from conductor.schedule.fold.steps import (
    attempt_of,
    close_span,
    open_span,
    propose,
    step,
    task_named,
)
from conductor.schedule.records import Span
from conductor.schedule.state import State


@step.register
def _progress(entry: entries.Progress, state: State, message: Message) -> None:
    state.in_flight[message.source].progress = entry


@step.register
def _tree_request(entry: entries.TreeRequest, state: State, message: Message) -> None:
    state.in_flight[message.source].requests[message.id] = entry


@step.register
def _tree_reply(entry: entries.TreeReply, state: State, _: Message) -> None:
    attempt_of(state, entry.worker_id).requests.pop(entry.request, None)


@step.register
def _check_request(entry: entries.CheckRequest, state: State, message: Message) -> None:
    state.in_flight[message.source].check_requests[message.id] = entry


@step.register
def _check_reply(entry: entries.CheckReply, state: State, _: Message) -> None:
    attempt_of(state, entry.worker_id).check_requests.pop(entry.request, None)


@step.register
def _needs_request(entry: entries.NeedsRequest, state: State, message: Message) -> None:
    state.in_flight[message.source].needs_requests[message.id] = entry


@step.register
def _needs_reply(entry: entries.NeedsReply, state: State, _: Message) -> None:
    attempt_of(state, entry.worker_id).needs_requests.pop(entry.request, None)


@step.register
def _need_added(entry: entries.NeedAdded, state: State, _: Message) -> None:
    task, needed = attempt_of(state, entry.worker_id).lead, task_named(state, entry.needed)
    task.needs = list(dict.fromkeys([*task.needs, needed]))
    state.forget_frontier()


@step.register
def _proposed(entry: entries.TaskProposed, state: State, message: Message) -> None:
    propose(state, entry.title, entry.details, state.in_flight[message.source].lead.id)


@step.register
def _file_locked(entry: entries.FileLocked, state: State, message: Message) -> None:
    attempt = state.in_flight[message.source]
    if entry.filepath not in attempt.locks:
        attempt.later_locks.append(entry.filepath)


@step.register
def _blocked(entry: entries.Blocked, state: State, message: Message) -> None:
    attempt = state.in_flight[message.source]
    attempt.lock_wait = entry
    open_span(attempt, Span("lock", message.time))


@step.register
def _unblocked(_: entries.Unblocked, state: State, message: Message) -> None:
    attempt = state.in_flight[message.source]
    attempt.lock_wait = None
    close_span(attempt, message.time)
