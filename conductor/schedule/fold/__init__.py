"""The fold: each message of the journal changes the state, and nothing else does.

A message is decoded whole, and each step looks up all that it names before it changes anything.
So one that raises Misfit has changed nothing. Importing a module of steps registers them.
"""

from conductor.journal import entries
from conductor.journal.message import ORCHESTRATOR, USER, Entry, Message, Misfit, timestamp
from conductor.schedule.fold import attempts, decisions, requests, reviews, runs, tasks  # noqa: F401
from conductor.schedule.fold.steps import step
from conductor.schedule.state import State


def apply(state: State, message: Message) -> Entry | None:
    """Returns the message's entry if it counts: each kind counts only from its rightful writer."""
    if message.source == ORCHESTRATOR and message.run:
        entry = _orchestrators_entry(state, message)
    elif message.source == USER and _is_a_persons(message):
        entry = entries.entry_of(message)
    else:
        entry = _workers_entry(state, message)
    if entry is not None:
        step(entry, state, message)
    return entry


def suppose(state: State, entry: entries.OrchestratorEntry, now: float | None = None) -> None:
    """Applies an entry that no journal holds, to see what would follow."""
    step(entry, state, Message("", entry.TYPE, ORCHESTRATOR, timestamp(now), {}))


def _is_a_persons(message: Message) -> bool:
    return issubclass(entries.ENTRY_TYPES.get(message.type, Entry), entries.PersonsEntry)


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
