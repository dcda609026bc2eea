"""Joins the markdown's tasks with the YAML graph's nodes, and gives each task its id."""

import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Mapping

from conductor import lock_names
from conductor.errors import ConductorError, PlanError
from conductor.plan.begun import choose_by_ticks
from conductor.plan.formats.markdown import wording
from conductor.plan.formats.markdown.document import Document, parse, split_comments
from conductor.plan.formats.markdown.doubts import doubts_about
from conductor.plan.formats.markdown.fields import FieldReader, as_list, key_values, references
from conductor.plan.formats.markdown.marks import COMMIT_NOTE
from conductor.plan.formats.markdown.nodes import (
    Graph,
    Table,
    graph_like_blocks,
    is_the_plans,
    read_graph,
)
from conductor.plan.formats.markdown.notes import hand_out_notes
from conductor.plan.formats.markdown.outline import Entry, Heading, Outline, Revision
from conductor.plan.formats.markdown.phases import read_phase_comments
from conductor.plan.formats.markdown.revision import revise
from conductor.plan.formats.markdown.sections import Sections
from conductor.plan.formats.markdown.stated_order import read_stated_order
from conductor.plan.formats.markdown.surroundings import find_finished, find_gates
from conductor.plan.model import MAX_TASKS, TOO_MANY_TASKS, Draft, Group, Phase, Remark, Task
from conductor.states import TaskState
from conductor.text import some

Signs = Mapping[str, TaskState]

_ANY_MARK = re.compile(rf"\[[{wording.MARKS}]\]")
_OUTER_BOX = re.compile(r"^[-*+] \[.\]", re.M)
_PROGRESS_MARK = re.compile(r"\[[ xX~/]\]")
_BULLET = re.compile(r"^[ \t]*+[-*+] ", re.M)
_CONTAINER_LINES = 50


def read_draft(text: str, root: str, signs: Signs) -> Draft:
    if len(_OUTER_BOX.findall(text)) > 2 * MAX_TASKS:  # beyond doubt, and parsing would take long
        raise PlanError(1, TOO_MANY_TASKS)
    document = parse(text)
    sections = Sections(document)
    outline = Outline(document, ())
    graph = _find_graph(document, outline)
    if graph.nodes:  # their ids are labels too
        outline = Outline(document, graph.nodes)
    first = _read_outline(document, sections, outline, graph, root, signs)
    revision = Revision() if graph.nodes else revise(document, sections, outline.entries)
    if not revision.changes_tasks:
        first.warnings += revision.doubts
        return first
    revised = _read_outline(document, sections, Outline(document, (), revision), graph, root, signs)
    revised.warnings += revision.doubts
    revised.refusal = revision.refusal
    return choose_by_ticks(first, revised, revision.numbered)


def _read_outline(
    document: Document, sections: Sections, outline: Outline, graph: Graph, root: str, signs: Signs
) -> Draft:
    draft = Draft(ignored_boxes=outline.ignored_boxes(), warnings=outline.warnings)
    fields = FieldReader(root, draft.warnings)
    hidden = {n for block in graph.blocks for n in range(block.start, block.end)}

    phases: dict[Heading | None, Phase] = {}
    for entry in outline.entries:
        if entry.phase not in phases:
            phases[entry.phase] = _read_phase(document, entry)
        task = _read_task(document, entry, phases[entry.phase], fields, signs, hidden)
        task.phase.tasks.append(task)
        draft.tasks.append(task)
    draft.phases = list(phases.values())
    headings = (block.text for block in document.blocks if block.kind == "heading")
    draft.phase_numbers = {number for text in headings if (number := wording.phase_number(text))}
    find_gates(document, sections, outline.entries, draft)
    find_finished(document, sections, outline.entries, draft)
    hand_out_notes(document, sections, outline.entries, draft, hidden)
    draft.warnings += doubts_about(document, sections, outline.entries)

    _assign_ids(draft, graph)
    read_phase_comments(draft)
    _join_nodes(draft, graph, fields)
    draft.groups = [
        _read_group(table, number, root) for number, table in enumerate(graph.groups, 1)
    ]
    known = {task.id for task in draft.tasks}
    for group in draft.groups:
        if unknown := [name for name in group.tasks if name not in known]:
            draft.warnings.append(
                Remark(group.line, f"group {group.id} names unknown tasks: {some(unknown)}.")
            )
            group.tasks = [name for name in group.tasks if name in known]
    if len(draft.tasks) > MAX_TASKS:
        raise PlanError(draft.tasks[MAX_TASKS].line, TOO_MANY_TASKS)
    for task in draft.tasks:
        task.files = list(dict.fromkeys(task.files))
    if not graph.nodes:
        read_stated_order(document, sections, draft)
    return draft


def _find_graph(document: Document, outline: Outline) -> Graph:
    labels, starts = (
        {entry.caption.label for entry in outline.entries},
        [entry.start for entry in outline.entries],
    )

    def is_inside_task(line: int) -> bool:
        return (after := bisect_right(starts, line)) > 0 and line < outline.entries[after - 1].end

    return read_graph(
        [b for b in graph_like_blocks(document) if is_the_plans(b, is_inside_task(b.start), labels)]
    )


def _text_without(document: Document, start: int, end: int, hidden: set[int]) -> str:
    return "\n".join(
        document.source[n].rstrip("\r\n") for n in range(start, end) if n not in hidden
    ).strip()


def _read_phase(document: Document, first: Entry) -> Phase:
    heading = first.phase
    if not heading:
        return Phase()
    start = heading.block.start
    phase = Phase(heading.text, start + 1, wording.phase_number(heading.text))
    for key, value, line in key_values(
        split_comments(document.prose(start, first.start))[1], start + 1
    ):
        if key == "execution":
            phase.execution = value.lower()
        elif key in ("depends", "deps", "depends_on"):
            phase.depends = references(value, line)
    return phase


def _state_of(entry: Entry, signs: Signs) -> TaskState:
    mark = entry.box.mark or next((box.mark for box in entry.echoes), "")
    if not mark:
        is_done = entry.steps and all(step.mark in "xX" for step in entry.steps)
        return TaskState.DONE if is_done else TaskState.PENDING
    state = signs.get(mark, TaskState.PENDING)
    if state is TaskState.PENDING and entry.container:
        inherited = _state_of(entry.container, signs)
        state = state if inherited is TaskState.DONE else inherited
    if state is TaskState.PENDING and entry.caption.is_optional:
        return TaskState.SKIPPED
    return state


def _read_task(
    document: Document,
    entry: Entry,
    phase: Phase,
    fields: FieldReader,
    signs: Signs,
    hidden: set[int],
) -> Task:
    end = entry.end
    # A comment set off by a blank line has left the list item, yet it still stands under the task.
    while not entry.heading_level and end < len(document.lines):
        line = document.lines[end].strip()
        if line and not (line.startswith("<!--") and line.endswith("-->")):
            break
        end += 1
    body = split_comments(_text_without(document, entry.start + 1, end, hidden))[0]
    task = Task(
        wording=entry.caption.title,
        line=entry.start + 1,
        phase=phase,
        label=entry.caption.label,
        state=_state_of(entry, signs),
        text=_text_without(document, entry.start, end, hidden),
        substance=" ".join(re.findall(r"[^\s*+-]+", _ANY_MARK.sub("", body))),
        exact_text=_exact_text(body),
        last_line=end,
        boxes=[entry.box, *entry.echoes],
        names_commit=bool(COMMIT_NOTE.search(document.source[entry.start])),
        section=entry.section,
        section_title=wording.plain(document.lines[entry.section])[:200]
        if entry.section >= 0
        else "",
        is_parallel=entry.caption.is_parallel,
        gate=wording.is_gate(entry.caption.title),
    )
    if container := entry.container:
        whole = document.verbatim(
            container.start, min(container.end, container.start + _CONTAINER_LINES)
        )
        task.text += f"\n\nThis task is one part of:\n\n{whole}"
        task.exact_text += _exact_text(split_comments(whole)[0])
    indents = {
        step.line: len(line := document.lines[step.line - 1]) - len(line.lstrip())
        for step in entry.steps
    }
    fields.read_text(task, document.prose(entry.start, end), indents)
    return task


def _exact_text(text: str) -> str:
    """Without what a tick or a formatter changes."""
    return " ".join(_BULLET.sub("", _PROGRESS_MARK.sub("", text)).split())


def _assign_ids(draft: Draft, graph: Graph) -> None:
    openers = Counter(
        next((task.label for task in phase.tasks if task.label), None) for phase in draft.phases
    )
    # One repeat is a slip, unless the label is a plain number.
    labels_restart = any(
        label
        and label not in graph.nodes
        and uses > 1
        and ((label.isalnum() and label[0] != "T") or uses == len(draft.phases))
        for label, uses in openers.items()
    )
    owners: dict[str, Task] = {}
    for task in draft.tasks:
        if task.id in owners:
            first = owners[task.id].line
            raise PlanError(
                task.line, f"duplicate id '{task.id}', first at line {first}. Give each its own."
            )
        if task.id:
            owners[task.id] = task
    uses: Counter[str] = Counter()

    def claim(task: Task, wanted: str) -> None:
        task.id = wanted
        while task.id in owners:
            uses[wanted] += 1
            task.id = f"{wanted}-{uses[wanted] + 1}"
        owners[task.id] = task

    for task in draft.tasks:
        if not task.id and task.label and not labels_restart:
            claim(task, task.label)
            if task.id != task.label:
                first = owners[task.label].line
                note = (
                    f"the label '{task.label}' is also at line {first}; "
                    f"this task's id is '{task.id}'."
                )
                draft.warnings.append(Remark(task.line, note))
    for phase_position, phase in enumerate(draft.phases, 1):
        for position, task in enumerate(phase.tasks, 1):
            if not task.id:
                task.has_positional_id = True
                claim(task, f"{phase_position}.{position}")


def _join_nodes(draft: Draft, graph: Graph, fields: FieldReader) -> None:
    by_id = {task.id: task for task in draft.tasks}
    phases = {phase.number: phase for phase in draft.phases if phase.number}
    place = {task: task.line for task in draft.tasks}
    for name, node in graph.nodes.items():
        task = by_id.get(name)
        if not task:
            title = str(node.get("phase") or "")
            phase = phases.setdefault(title, Phase(title, node.line, title or None))
            task = Task("", node.line, phase, id=name)
            # It stands with the boxes of its phase, wherever the graph is, so that gates bind it
            # rightly.
            place[task] = (
                place[phase.tasks[-1]] if phase.tasks and phase.tasks[0].boxes else node.line
            )
            phase.tasks.append(task)
            draft.tasks.append(task)
        task.deps = task.deps or []
        for key, value in node.items():
            fields.set(task, key, value, node.lines.get(key, node.line))
        task.wording = task.wording or name
        task.gate = task.gate or ("gate" not in node and wording.is_gate(task.wording))
    draft.tasks.sort(key=lambda task: (place[task], not task.boxes))
    for task in draft.tasks:
        if graph.nodes and task.id not in graph.nodes and not (task.gate or task.is_added):
            note = (
                f"task {task.id} is missing from the YAML graph. It runs all the same; "
                "add a node for it."
            )
            draft.warnings.append(Remark(task.line, note))


def _read_group(table: Table, number: int, root: str) -> Group:
    try:
        resources = [
            lock_names.normalize(item, root) for item in as_list(table.get("shared_resources"))
        ]
        members = as_list(table.get("tasks"))
    except ConductorError as error:
        raise PlanError(table.line, f"parallel group: {error}") from None
    return Group(
        str(table.get("id") or f"pg-{number}"),
        members,
        declared_resources=resources,
        line=table.line,
    )
