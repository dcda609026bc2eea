"""A person's decisions about tasks and proposals: approve, reject and reset.

A command may be killed at any step. The same words again finish it, and repeat nothing.
"""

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

Subject = Literal["gate", "question", "task", "proposal"]


class Decision(NamedTuple):
    """What a command turned out to be about."""

    subject: Subject
    added: str | None = None  # the task that it has written into the plan
    is_repeat: bool = False  # the same had been decided already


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


def _decide(track: Track, command: str, entry: PersonsEntry, is_repeat: bool) -> None:
    """A repeat still writes the marks, which the first command may not have lived to do."""
    with _deciding(track, command) as store:
        if not is_repeat:
            _post(store, entry)


def _find(state: State, name: str) -> TaskRecord | Proposal:
    proposals = {proposal.id: proposal for proposal in state.open_proposals}
    require_task(name, [*state.tasks, *proposals])
    return state.tasks.get(name) or proposals[name]


def approve(track: Track, name: str, note: str | None) -> Decision:
    store = preview(track)
    state = store.state
    task = _find(state, name)
    if isinstance(task, Proposal):
        return _adopt(track, state, _as_task(task, note))
    approval = Approved(task.id, task.spec.digest, note)
    is_repeat = _still_stands(store, task, approval)
    if not is_repeat:
        proposed = (_as_task(proposal, note) for proposal in state.proposals if proposal.id == name)
        if (new := next(proposed, None)) and _was_added(state, new) and not task.is_held:
            return _adopt(track, state, new)
        _require_approvable(state, task)
    _decide(track, "approve", approval, is_repeat)
    was_asked = task.question or (is_repeat and any(question for question, _ in task.answers))
    subject: Subject = "gate" if task.spec.gate else "question" if was_asked else "task"
    return Decision(subject, is_repeat=is_repeat)


def _still_stands(store: TrackStore, task: TaskRecord, approval: Approved) -> bool:
    """Was this the task's last approval, with nothing to approve since?"""
    waits_again = task.is_held or (task.spec.gate and not task.is_done)
    if waits_again or task.has_failed or not task.is_approved:
        return False
    earlier = [entry for entry, _ in store.bus.journal.find(Approved) if entry.task_id == task.id]
    return earlier[-1:] == [approval]


def approve_all(track: Track, note: str | None) -> list[str]:
    """Passes every gate whose work is done, and returns them."""
    state = preview(track).state
    gates = [task for task in state.tasks.values() if task.spec.gate and task.is_open]
    ready = [gate for gate in gates if not decide.unfinished_before(state, gate)]
    if ready or any(task.is_done and not task.is_ticked for task in state.tasks.values()):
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


def _as_task(proposal: Proposal, note: str | None) -> NewTask:
    details = printable(f"{proposal.details[:_LONGEST_NOTE]}\n\n{note or ''}").strip()
    return NewTask(proposal.id, one_line(proposal.title), details)


def _was_added(state: State, new: NewTask) -> bool:
    """Or was about to be: only the plan shows which."""
    return any((added.task_id, added.details) == (new.id, new.details) for added in state.added)


def _adopt(track: Track, state: State, new: NewTask) -> Decision:
    """It goes last, except that a closing gate is to see it too."""
    last = list(state.tasks.values())[-1]
    with _deciding(track, "approve") as store:
        is_repeat = _was_added(store.state, new) and new.id in load_plan(track).tasks
        if not is_repeat:
            _add_task(store, new, last.id if last.spec.gate and last.is_open else None)
        _await_task(store, new.id)
    return Decision("proposal", new.id, is_repeat)


def reject(track: Track, name: str, note: str) -> Decision:
    note = printable(note).strip()
    if not note or len(note) > _LONGEST_NOTE:
        raise ConductorError(
            f"--note is {'too long' if note else 'empty'}. Say what is wrong, in up to "
            f"{_LONGEST_NOTE:,} characters: it is all that the worker is told."
        )
    state = preview(track).state
    was_declined = name in state.declined and name not in state.tasks
    if was_declined or isinstance(task := _find(state, name), Proposal):
        _decide(track, "reject", ProposalDeclined(name, note), was_declined)
        return Decision("proposal", is_repeat=was_declined)
    if task.is_skipped or not (task.history or task.is_done or task.spec.gate):
        raise ConductorError(
            f"Task {name} is {state.state_of(task)}, so there is no work to send back. "
            "To change what it asks, edit the plan."
        )
    rejection = Rejected(task.id, task.spec.digest, note)
    if not task.spec.gate:
        is_repeat = task.is_open and not task.question and task.rejections[-1:] == [note]
        _decide(track, "reject", rejection, is_repeat)
        return Decision("task", is_repeat=is_repeat)
    with _deciding(track, "reject") as store:
        earlier = _open_repair(store, task, note)
        repair = earlier or _add_repair(store, task, note)
        _await_task(store, repair)
        if task.is_done:
            _post(store, rejection)
    return Decision("gate", repair, is_repeat=bool(earlier))


def _open_repair(store: TrackStore, gate: TaskRecord, note: str) -> str | None:
    tasks = load_plan(store.track).tasks
    for added in store.state.added:
        is_open = added.task_id in tasks and tasks[added.task_id].is_open
        if (added.before, added.details) == (gate.id, note) and is_open:
            return added.task_id
    return None


def _add_repair(store: TrackStore, gate: TaskRecord, note: str) -> str:
    tasks = load_plan(store.track).tasks
    names = (f"{gate.id}-fix{number if number > 1 else ''}" for number in count(1))
    name = next(name for name in names if name not in tasks)
    _add_task(store, NewTask(name, f"Mend what a person found at gate {gate.id}", note), gate.id)
    return name


def _add_task(store: TrackStore, new: NewTask, before: str | None) -> None:
    track = store.track
    while True:
        source = track.plan.read_bytes()
        grown, task = with_task(source, track.relative(track.plan), track.root, new, before)
        _post(store, TaskAdded(new.id, new.title, new.details, before, task.digest))
        if replace_user_file(track.plan, grown, source):
            break
    if store.is_writer:
        store.record(sync_plan(store, load_plan(track))[0])


def _await_task(store: TrackStore, name: str) -> None:
    """Returns once the task counts, so that a command which follows cannot pass its gate."""
    deadline = time.monotonic() + _PATIENCE
    while name not in store.state.tasks and store.orchestrator() and time.monotonic() < deadline:
        time.sleep(0.1)
        store.catch_up()
    if name not in store.state.tasks and store.orchestrator():
        raise ConductorError(
            f"The task {name} is in the plan, but the run cannot use the plan as it is saved now. "
            "`conductor status --json` has the warning. Once you mend that, the task runs."
        )


def reset(track: Track, task_ids: list[str]) -> tuple[list[str], list[str]]:
    """Begins tasks and their dependants anew.

    Returns those that were not open already, and the refs of the work that they no longer build on.
    """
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
    return reopened, list(dict.fromkeys(task.work_ref for task in chosen if task.work_ref))
