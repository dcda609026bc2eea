"""Puts a plan into the terms of the journal."""

from collections.abc import Collection
from contextlib import suppress

from conductor.agents.choice import AgentChooser
from conductor.errors import ConductorError, did_you_mean
from conductor.journal.entries import PlanRead
from conductor.journal.values import PlannedTask
from conductor.plan.metadata import Metadata
from conductor.plan.model import Plan, Task
from conductor.plan.reader import load_plan
from conductor.project import Track
from conductor.schedule import fold
from conductor.schedule.frontier import select, task_graph
from conductor.schedule.matching import match
from conductor.schedule.pairing import TaskAsRead
from conductor.schedule.records import TaskRecord
from conductor.states import TaskState
from conductor.track.store import TrackStore


def sync_plan(
    store: TrackStore, plan: Plan, chooser: AgentChooser | None = None, is_live: bool = False
) -> tuple[PlanRead, list[str]]:
    """The entry that would bring the journal up to this plan, and warnings. Writes nothing."""
    warnings: list[str] = []
    try:
        completed = _completed_before_first_run(store)
    except ConductorError as error:
        completed, warnings = set(), [str(error)]
    locks = {task.id: list(task.files) for task in plan.tasks.values()}
    group_of: dict[str, str] = {}
    for group in plan.groups:
        for name in group.tasks:
            locks[name] += group.declared_resources
            group_of.setdefault(name, group.id)
    read = []
    for task in plan.tasks.values():
        planned = PlannedTask(
            id=task.id,
            digest=task.digest,
            title=task.title[:500],
            depends_on=task.depends_on,
            locks=list(dict.fromkeys(locks[task.id])),
            unit=task.unit,
            gate=task.gate,
            is_blocking=task.is_blocking,
            has_guessed_deps=task.has_guessed_deps,
            text_digest=task.text_digest,
            estimate=task.estimated_duration,
            agent=_agent_of(task, chooser, store.state.tasks.get(task.id)),
            reviewer=_reviewer_of(task, chooser, store.state.tasks.get(task.id)),
            group=group_of[task.id],
            retries=task.retries,
            acceptance=task.criteria[:2000],
            has_positional_id=task.has_positional_id,
            title_digest=task.title_digest,
            state=TaskState.DONE if task.id in completed else task.state,
            is_ticked=task.state is TaskState.DONE,
        )
        read.append(TaskAsRead(planned, bool(task.boxes), task.names_commit))
    tasks, notes = match(store.state, read, is_live or store.state.has_draft)
    return PlanRead(tasks, {group.id: group.tasks for group in plan.groups}), [*warnings, *notes]


def _completed_before_first_run(store: TrackStore) -> set[str]:
    if not (path := store.track.metadata):
        return set()
    metadata = Metadata(path.read_bytes(), store.track.relative(path))
    return set() if store.state.tasks else set(metadata.completed_tasks)


def _agent_of(task: Task, chooser: AgentChooser | None, known: TaskRecord | None) -> str | None:
    if not task.needs_agent:
        return None
    with suppress(ConductorError):  # then it is not going to run; the preflight sees to that
        if chooser:
            return chooser.choose(task.type, task.agent).name
    return (known.spec.agent if known else None) or "agent"


def _reviewer_of(task: Task, chooser: AgentChooser | None, known: TaskRecord | None) -> str | None:
    if not chooser:
        return known.spec.reviewer if known else None
    if not task.needs_agent or not chooser.reviews(task.review):
        return None
    with suppress(ConductorError):
        return chooser.choose_reviewer().name
    return "agent"


def preview(track: Track) -> TrackStore:
    """The track as a run would find it, in memory only. A run in progress keeps its own plan."""
    store = TrackStore(track)
    if store.orchestrator():
        return store
    try:
        entry, warnings = sync_plan(store, load_plan(track))
    except ConductorError as error:
        if not store.state.tasks:
            raise
        store.warnings.append(str(error))
    else:
        fold.suppose(store.state, entry)
        store.warnings += warnings
    return store


def require_task(name: str, known: Collection[str]) -> None:
    if name not in known:
        remedy = did_you_mean(name, known) or " `conductor plan` lists the ids."
        raise ConductorError(f"The plan has no task '{name}'.{remedy}")


def selected_tasks(plan: PlanRead, only: Collection[str]) -> dict[str, TaskState]:
    """The tasks that a run under `--only` would take, each with its state."""
    states = {task.id: task.state for task in plan.tasks}
    if not only:
        return states
    for name in only:
        require_task(name, states)
    selected = select(task_graph(plan.tasks), plan.tasks, only)
    return {name: state for name, state in states.items() if name in selected}
