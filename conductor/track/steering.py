"""A person's decisions about tasks and proposals: approve, reject and reset."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from typing import Literal, NamedTuple

from conductor.errors import ConductorError
from conductor.files import replace_user_file
from conductor.graphs import with_descendants
from conductor.journal.entries import (
    Approved,
    PersonsEntry,
    ProposalDeclined,
    Rejected,
    TaskAdded,
    TaskReset,
)
from conductor.journal.message import USER, Message
from conductor.plan.adding import with_task
from conductor.plan.model import NewTask
from conductor.plan.reader import load_plan
from conductor.project import Track
from conductor.schedule import decide
from conductor.schedule.records import Proposal, TaskRecord
from conductor.schedule.state import State
from conductor.text import one_line, printable, some
from conductor.track.events import restore_events
from conductor.track.exclusive import AlreadyRunning
from conductor.track.mirrors import Mirrors
from conductor.track.store import TrackStore
from conductor.track.sync import preview, require_task, sync_plan

_LONGEST_NOTE = 20_000
_PATIENCE = 20


class Decision(NamedTuple):
    """What a command turned out to be about."""

    subject: Literal["gate", "question", "task", "proposal"]
    added: str | None = None  # the task that it has written into the plan


@contextmanager
def _between_runs(store: TrackStore, command: str) -> Iterator[None]:
    """With no run to do it, the command itself reads the plan first and writes the marks after."""
    with store.writing(command):
        plan = load_plan(store.track)
        store.record(sync_plan(store, plan)[0])
        mirrors = Mirrors(store, plan)
        yield
        store.catch_up()
        mirrors.update(is_final=True, reports_ticks=False)
        restore_events(store)


@contextmanager
def _deciding(track: Track, command: str) -> Iterator[TrackStore]:
    """If there is a run, that acts on what is posted."""
    store = TrackStore(track)
    with ExitStack() as stack:
        if not store.orchestrator():
            with suppress(AlreadyRunning):
                stack.enter_context(_between_runs(store, command))
        yield store


def _post(store: TrackStore, entry: PersonsEntry) -> None:
    store.bus.post(Message.of(entry, USER))


def _find(state: State, name: str) -> TaskRecord | Proposal:
    proposals = {proposal.id: proposal for proposal in state.open_proposals}
    require_task(name, [*state.tasks, *proposals])
    return state.tasks.get(name) or proposals[name]


def approve(track: Track, name: str, note: str | None) -> Decision:
    state = preview(track).state
    task = _find(state, name)
    if isinstance(task, Proposal):
        return Decision("proposal", _adopt(track, state, task, note))
    _require_approvable(state, task)
    with _deciding(track, "approve") as store:
        _post(store, Approved(task.id, task.spec.digest, note))
    return Decision("gate" if task.spec.gate else "question" if task.question else "task")


def approve_all(track: Track, note: str | None) -> list[str]:
    """Passes every gate whose work is done, and returns them."""
    state = preview(track).state
    gates = [task for task in state.tasks.values() if task.spec.gate and task.is_open]
    ready = [gate for gate in gates if not decide.unfinished_before(state, gate)]
    if ready:
        with _deciding(track, "approve") as store:
            for gate in ready:
                _post(store, Approved(gate.id, gate.spec.digest, note))
    return [gate.id for gate in ready]


def _require_approvable(state: State, task: TaskRecord) -> None:
    if not task.is_open or not (task.spec.gate or task.is_held):
        raise ConductorError(
            f"Task {task.id} is {state.state_of(task)} and waits for nobody. "
            "`conductor status` shows what does."
        )
    if task.spec.gate and (undone := decide.unfinished_before(state, task)):
        raise ConductorError(
            f"The gate {task.id} follows work that is not done: {some(undone)}. Run that first."
        )


def _adopt(track: Track, state: State, proposal: Proposal, note: str | None) -> str:
    """It goes last, except that a closing gate is to see it too."""
    last = list(state.tasks.values())[-1]
    details = printable(f"{proposal.details[:_LONGEST_NOTE]}\n\n{note or ''}").strip()
    new = NewTask(proposal.id, one_line(proposal.title), details)
    with _deciding(track, "approve") as store:
        _add_task(store, new, last.id if last.spec.gate and last.is_open else None)
    return new.id


def reject(track: Track, name: str, note: str) -> Decision:
    note = printable(note).strip()
    if not note or len(note) > _LONGEST_NOTE:
        raise ConductorError(
            f"--note is {'too long' if note else 'empty'}. Say what is wrong, in up to "
            f"{_LONGEST_NOTE:,} characters: it is all that the worker is told."
        )
    state = preview(track).state
    task = _find(state, name)
    if isinstance(task, Proposal):
        with _deciding(track, "reject") as store:
            _post(store, ProposalDeclined(task.id, note))
        return Decision("proposal")
    if task.is_skipped or not (task.history or task.is_done or task.spec.gate):
        raise ConductorError(
            f"Task {name} is {state.state_of(task)}, so there is no work to send back. "
            "To change what it asks, edit the plan."
        )
    with _deciding(track, "reject") as store:
        repair = _add_repair(store, task, note) if task.spec.gate else None
        if task.is_done or not task.spec.gate:
            _post(store, Rejected(task.id, task.spec.digest, note))
    return Decision("gate" if task.spec.gate else "task", repair)


def _add_repair(store: TrackStore, gate: TaskRecord, note: str) -> str:
    tasks = load_plan(store.track).tasks
    for added in store.state.added:  # the same command again, as after a crash
        is_open = added.task_id in tasks and tasks[added.task_id].is_open
        if (added.before, added.details) == (gate.id, note) and is_open:
            return added.task_id
    names = (f"{gate.id}-fix{number if number > 1 else ''}" for number in count(1))
    name = next(name for name in names if name not in tasks)
    _add_task(store, NewTask(name, f"Mend what a person found at gate {gate.id}", note), gate.id)
    return name


def _add_task(store: TrackStore, new: NewTask, before: str | None) -> None:
    """Returns once the task counts, so that a command which follows cannot pass its gate."""
    track = store.track
    while True:
        source = track.plan.read_bytes()
        grown, task = with_task(source, track.relative(track.plan), track.root, new, before)
        _post(store, TaskAdded(new.id, new.title, new.details, before, task.digest))
        if replace_user_file(track.plan, grown, source):
            break
    if store.is_writer:
        store.record(sync_plan(store, load_plan(track))[0])
    deadline = time.monotonic() + _PATIENCE
    while new.id not in store.state.tasks and store.orchestrator() and time.monotonic() < deadline:
        time.sleep(0.1)
        store.catch_up()


def reset(track: Track, task_ids: list[str]) -> list[str]:
    """Begins tasks and their dependants anew, and returns those that were not open already."""
    known = preview(track).state.tasks
    for name in task_ids:
        require_task(name, known)
    store = TrackStore(track)
    with _between_runs(store, "reset"):
        tasks = store.state.tasks
        named = [member for name in task_ids for member in tasks[name].spec.unit or [name]]
        reached = with_descendants(store.state.frontier.graph, named)
        chosen = [task for name, task in tasks.items() if name in reached and not task.is_skipped]
        reopened = [task.id for task in chosen if not task.is_open or task.question]
        store.record(TaskReset([task.id for task in chosen]))
    return reopened
