"""The task graph as Mermaid or DOT, with each task's state and the critical path."""

import re
from itertools import pairwise

from conductor.schedule.records import TaskRecord
from conductor.schedule.state import State
from conductor.states import TaskState
from conductor.text import one_line

_FILLS = {
    TaskState.PENDING: "#f1f3f5",
    TaskState.RUNNING: "#bde5f8",
    TaskState.LANDING: "#cdd5fb",
    TaskState.DONE: "#c3ebcd",
    TaskState.FAILED: "#f9c4c4",
    TaskState.BLOCKED: "#e8d3f0",
    TaskState.WAITING: "#fde9ad",
    TaskState.SKIPPED: "#ffffff",
}
_CRITICAL = "#d9480f"


def _label(state: State, task: TaskRecord) -> str:
    return one_line(f"{task.id} {one_line(task.spec.title, 50)} ({state.state_of(task)})")


def edges_of(state: State) -> list[tuple[str, str]]:
    return [(before, task.id) for task in state.tasks.values() for before in task.spec.depends_on]


def mermaid(state: State, critical: list[str]) -> str:
    node = {name: f"t{number}" for number, name in enumerate(state.tasks)}
    on_path = set(pairwise(critical))
    lines = ["flowchart TD"]
    for task in state.tasks.values():
        label = re.sub(
            r"[^\w .,()/'-]", lambda character: f"#{ord(character[0])};", _label(state, task)
        )
        opening, closing = ("{{", "}}") if task.spec.gate else ("[", "]")
        lines.append(f'  {node[task.id]}{opening}"{label}"{closing}:::{state.state_of(task)}')
    lines += [
        f"  {node[a]} {'==>' if (a, b) in on_path else '-->'} {node[b]}" for a, b in edges_of(state)
    ]
    lines += [
        f"  classDef {name} fill:{fill},stroke:#868e96,color:#111" for name, fill in _FILLS.items()
    ]
    lines.append(f"  classDef critical stroke:{_CRITICAL},stroke-width:3px")
    if marked := [node[name] for name in critical if name in node]:
        lines.append(f"  class {','.join(marked)} critical")
    return "\n".join(lines)


def dot(state: State, critical: list[str]) -> str:
    def quoted(text: str) -> str:
        return (
            '"'
            + one_line(text).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")
            + '"'
        )

    on_path, marked, bold = (
        set(pairwise(critical)),
        set(critical),
        f'color="{_CRITICAL}", penwidth=2.5',
    )
    lines = ["digraph plan {", '  node [shape=box, style="filled,rounded", fontname="sans-serif"];']
    for task in state.tasks.values():
        attributes = [
            f"label={quoted(_label(state, task))}",
            f'fillcolor="{_FILLS[state.state_of(task)]}"',
        ]
        attributes += ["shape=hexagon"] * task.spec.gate + [bold] * (task.id in marked)
        lines.append(f"  {quoted(task.id)} [{', '.join(attributes)}];")
    lines += [
        f"  {quoted(a)} -> {quoted(b)}{f' [{bold}]' * ((a, b) in on_path)};"
        for a, b in edges_of(state)
    ]
    return "\n".join([*lines, "}"])
