"""Puts a plan into the terms of the journal."""

from contextlib import suppress

from conductor.agents.roster import Roster
from conductor.errors import ConductorError
from conductor.messages import Json
from conductor.orchestrator.ledger import Ledger
from conductor.plan.marks import names_commit
from conductor.plan.metadata import Metadata
from conductor.plan.model import Plan, Task
from conductor.plan.reader import load_plan
from conductor.project import Track
from conductor.schedule.opening import Listed, reconcile
from conductor.schedule.records import Spec, TaskRecord


def settle_plan(ledger: Ledger, plan: Plan, roster: Roster | None = None) -> tuple[Json, list[str]]:
    """The PLAN_READ payload, and warnings."""
    warnings: list[str] = []
    completed: set[str] = set()
    if path := ledger.track.metadata:
        try:
            metadata = Metadata(path.read_bytes(), ledger.track.relative(path))
            completed = set() if ledger.state.tasks else set(metadata.completed_tasks)
        except ConductorError as error:
            warnings.append(str(error))
    locks = {task.id: list(task.files) for task in plan.tasks.values()}
    group_of = {name: group.id for group in reversed(plan.groups) for name in group.tasks}
    for group in plan.groups:
        for name in group.tasks:
            locks[name] += group.declared_resources
    listed = [
        Listed(
            Spec(
                task.id,
                task.digest,
                task.title[:500],
                task.depends_on,
                list(dict.fromkeys(locks[task.id])),
                task.unit,
                task.gate,
                task.estimated_duration,
                _agent_of(task, roster, ledger.state.tasks.get(task.id)),
                group_of[task.id],
                task.retries,
                task.has_positional_id,
                task.gist,
            ),
            standing="done" if task.id in completed else task.state,
            is_ticked=task.state == "done",
            has_box=bool(task.boxes),
            names_commit=names_commit(task),
        )
        for task in plan.tasks.values()
    ]
    payload, notes = reconcile(ledger.state, listed, {group.id: group.tasks for group in plan.groups})
    return payload, [*warnings, *notes]


def _agent_of(task: Task, roster: Roster | None, known: TaskRecord | None) -> str | None:
    if not task.needs_agent:
        return None
    with suppress(ConductorError):  # then it is not going to run; the checks before a run see to that
        if roster:
            return roster.choose(task.type, task.agent).name
    return (known.spec.agent if known else None) or "agent"


def survey(track: Track) -> Ledger:
    """The track as it stands, without writing anything. A run in progress keeps the plan that it read."""
    ledger = Ledger(track)
    if not ledger.orchestrator():
        try:
            payload, warnings = settle_plan(ledger, load_plan(track))
        except ConductorError as error:
            if not ledger.state.tasks:
                raise
            ledger.warnings.append(str(error))
        else:
            ledger.preview("PLAN_READ", **payload)
            ledger.warnings += warnings
    return ledger
