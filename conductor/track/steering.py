"""A person's decisions about tasks: approve and reset."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Literal

from conductor.errors import ConductorError
from conductor.graphs import with_ancestors, with_descendants
from conductor.journal.entries import Approved, TaskReset
from conductor.journal.message import USER, Message
from conductor.plan.reader import load_plan
from conductor.project import Track
from conductor.schedule.records import TaskRecord
from conductor.schedule.state import State
from conductor.text import some
from conductor.track.events import restore_events
from conductor.track.exclusive import AlreadyRunning
from conductor.track.mirrors import Mirrors
from conductor.track.store import TrackStore
from conductor.track.sync import preview, require_task, sync_plan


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


def approve(track: Track, task_id: str, note: str | None) -> Literal["gate", "question", "task"]:
    """Returns what was approved."""
    state = preview(track).state
    require_task(task_id, state.tasks)
    task = state.tasks[task_id]
    _require_approvable(state, task)
    _post(TrackStore(track), Message.of(Approved(task_id, task.spec.digest, note), USER))
    if task.spec.gate:
        return "gate"
    return "question" if task.question else "task"


def _require_approvable(state: State, task: TaskRecord) -> None:
    if not task.is_open or not (task.spec.gate or task.is_held):
        raise ConductorError(
            f"Task {task.id} is {state.state_of(task)} and waits for nobody. "
            "`conductor status` shows what does."
        )
    before = with_ancestors(state.frontier.graph, [task.id])
    undone = [
        other.id
        for other in state.tasks.values()
        if other.id in before and not other.is_settled and not other.spec.gate
    ]
    if task.spec.gate and undone:
        raise ConductorError(
            f"The gate {task.id} follows work that is not done: {some(undone)}. Run that first."
        )


def _post(store: TrackStore, approval: Message) -> None:
    if not store.orchestrator():
        with suppress(AlreadyRunning), _between_runs(store, "approve"):
            store.bus.post(approval)
            return
    store.bus.post(approval)  # the run acts on it


def reset(track: Track, task_ids: list[str]) -> list[str]:
    """Reopens tasks and their dependants, and returns them all."""
    known = preview(track).state.tasks
    for name in task_ids:
        require_task(name, known)
    store = TrackStore(track)
    with _between_runs(store, "reset"):
        tasks = store.state.tasks
        named = [member for name in task_ids for member in tasks[name].spec.unit or [name]]
        reached = with_descendants(store.state.frontier.graph, named)
        reopened = [name for name, task in tasks.items() if name in reached and not task.is_skipped]
        store.record(TaskReset(reopened))
    return reopened
