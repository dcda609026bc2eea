"""Words proposals as comments, and reads the result back to see that it means what it should."""

import re
from pathlib import Path

import networkx as nx

from conductor.annotate.answer import BadAnswer, Proposal
from conductor.durations import format_duration
from conductor.errors import ConductorError
from conductor.plan.formats.markdown.document import split_lines
from conductor.plan.formats.markdown.marks import append_to_line
from conductor.plan.model import Plan, Task
from conductor.plan.reader import read_plan

_SAYS_BLOCKING = re.compile(r"<!--[^>]*\bblocking *:")


def rewrite(
    plan: Plan, text: str, proposals: list[Proposal], root: Path, crosses_gates: bool
) -> tuple[str, Plan]:
    by_id = {proposal.id: proposal for proposal in proposals}
    lines, errors = split_lines(text), []
    crossed = _gates_to_cross(plan, proposals) if crosses_gates else set()
    for task in plan.tasks.values():
        comments = {"id": task.id} if task.has_positional_id else {}
        if (proposal := by_id.get(task.id)) and task.is_work:
            errors += _overrides(task, proposal)
            comments |= _comments(task, proposal)
        if task.id in crossed:
            comments["blocking"] = "false"
        if task.boxes:
            added = "".join(f" <!-- {key}: {value} -->" for key, value in comments.items())
            lines[task.line - 1] = append_to_line(lines[task.line - 1], added)
    if errors:
        raise BadAnswer(errors)
    try:
        annotated = read_plan("".join(lines), plan.name, root)
    except ConductorError as error:
        raise BadAnswer([str(error)]) from None
    if [(t.id, t.digest) for t in annotated.tasks.values()] != [
        (t.id, t.digest) for t in plan.tasks.values()
    ]:
        raise BadAnswer(["Written as comments, the answer would change what a task says."])
    if errors := _bypassed_gates(plan, annotated):
        raise BadAnswer(errors)
    return "".join(lines), annotated


def _gates_to_cross(plan: Plan, proposals: list[Proposal]) -> set[str]:
    """Those that hold something back, unless a task needs the person or the plan has its say."""
    needed = {name for proposal in proposals for name in proposal.depends_on}
    return {
        task.id
        for task in plan.tasks.values()
        if task.gate and task.is_open and task.is_blocking and task.id not in needed
        if plan.graph.out_degree(task.id) and not _SAYS_BLOCKING.search(task.text)
    }


def _set_by_phase(task: Task) -> list[str]:
    """Edges that a person declared on the phase, which a `deps` comment would otherwise replace."""
    phase = task.phase
    edges = [other.id for earlier in phase.follows for other in earlier.tasks]
    if phase.execution == "sequential" and (position := phase.tasks.index(task)):
        return [phase.tasks[position - 1].id]  # which has the phase's other edges behind it
    return edges


def _overrides(task: Task, proposal: Proposal) -> list[str]:
    errors = []
    declared, proposed = set(task.declared_edges), set(proposal.depends_on)
    is_dropping = declared - proposed - set(_set_by_phase(task))
    if (
        task.deps is not None
        and not task.depends
        and (is_dropping or proposed - declared - set(task.depends_on))
    ):
        errors.append(
            f"Task {task.id}: its dependencies are declared as {task.declared_edges}. "
            "Repeat them as they are."
        )
    if (
        task.declares_files
        and proposal.files
        and not set(task.files) <= {*proposal.files, *task.inferred_files}
    ):
        errors.append(
            f"Task {task.id}: its files are declared as {task.files}. Repeat them as they are."
        )
    return errors


def _comments(task: Task, proposal: Proposal) -> dict[str, str]:
    comments = {}
    if task.deps is None:
        comments["deps"] = _listed([*proposal.depends_on, *_set_by_phase(task)]) or "none"
        comments |= {"guessed": "yes"} if task.run else {}
    if proposal.contract and not task.contract:
        comments["contract"] = proposal.contract
    if not task.declares_files and set(proposal.files) - set(task.files):
        comments["files"] = _listed(proposal.files)
    if task.estimated_duration is None and proposal.estimated_duration:
        comments["estimated_duration"] = format_duration(proposal.estimated_duration)
    if not task.lands_with and set(proposal.lands_with) - set(task.unit):
        comments["lands_with"] = _listed(proposal.lands_with)
    return comments


def _listed(items: list[str]) -> str:
    return ", ".join(
        f'"{item}"' if "," in item or item[0] in "['" else item for item in dict.fromkeys(items)
    )


def _bypassed_gates(before: Plan, after: Plan) -> list[str]:
    errors = []
    crossed = {task.id for task in after.tasks.values() if not task.is_blocking}
    for gate in (task.id for task in before.tasks.values() if task.gate and task.is_open):
        moved = nx.ancestors(before.graph, gate) - nx.ancestors(after.graph, gate)
        if gate not in crossed:
            moved |= nx.descendants(before.graph, gate) - nx.descendants(after.graph, gate)
        if names := sorted(moved - crossed):
            errors.append(
                f"The gate {gate} would be bypassed by {', '.join(names[:10])}. "
                "Nothing moves across a gate."
            )
    return errors
