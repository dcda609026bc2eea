"""Writes a new task into markdown, in the form of its neighbours."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress

from conductor.errors import PlanError
from conductor.plan.formats.markdown.document import split_lines
from conductor.plan.formats.markdown.marks import append_to_line
from conductor.plan.model import NewTask, Task
from conductor.text import fenced

_BULLET = re.compile(r"([ \t]*+)([-*+])?")
_HEADING = re.compile(r"[ \t]*+(#++) ")


def ways_to_add(
    text: str, read: Callable[[str], list[Task]], new: NewTask, before: str | None
) -> Iterator[str]:
    tasks, lines = read(text), split_lines(text)
    line_end = found[0] if (found := re.search(r"\r\n?|\n", text)) else "\n"
    neighbour = next((task for task in tasks if task.id == before), tasks[-1])
    place = _place(lines, tasks, neighbour, is_above=before is not None)
    if place == len(lines) and not text.endswith(("\n", "\r")):
        lines[-1] += line_end
    for form in _forms(lines, tasks, neighbour, new):
        added = [line + line_end for line in form]
        with suppress(PlanError):
            yield _with_ids_pinned([*lines[:place], *added, *lines[place:]], read, tasks, new)


def _place(lines: list[str], tasks: list[Task], neighbour: Task, is_above: bool) -> int:
    if is_above:
        return neighbour.line - 1
    place = max(task.last_line for task in tasks) or len(lines)
    while not lines[place - 1].strip():
        place -= 1
    return place


def _forms(
    lines: list[str], tasks: list[Task], neighbour: Task, new: NewTask
) -> Iterator[list[str]]:
    title = new.title.replace("<!--", "&lt;!--").replace("`", "'")
    caption = f"{title} <!-- id: {new.id} --> <!-- added: yes -->"
    # In a fence, nothing is read as a key, a box or a dependency.
    details = fenced(new.details).splitlines() if new.details else []
    bullet = _BULLET.match(lines[neighbour.line - 1])
    assert bullet
    if not neighbour.boxes and bullet[2]:
        node = {"id": new.id, "name": new.title, "task_instructions": new.details, "added": "yes"}
        node["phase"] = neighbour.phase.number or neighbour.phase.title
        yield [f"{bullet[1]}- {json.dumps(node)}"]
    indent = bullet[1] if neighbour.boxes else ""
    box = [
        f"{indent}{bullet[2] or '-'} [ ] {caption}",
        *(f"{indent}  {line}".rstrip() for line in details),
    ]
    nearest = [neighbour, *reversed([task for task in tasks if task.line < neighbour.line])][:2]
    levels = [found[1] for task in nearest if (found := _HEADING.match(lines[task.line - 1]))]
    if levels:
        yield ["", f"{levels[0]} [ ] Task: {caption}", "", *details, ""]
    yield box
    yield ["", *box, ""]


def _with_ids_pinned(
    lines: list[str], read: Callable[[str], list[Task]], old: list[Task], new: NewTask
) -> str:
    """An id that comes from a task's position would move on by one."""
    moved = [task for task in read("".join(lines)) if task.id != new.id]
    for was, task in zip(old, moved, strict=False):
        if was.id != task.id:
            lines[task.line - 1] = append_to_line(lines[task.line - 1], f" <!-- id: {was.id} -->")
    return "".join(lines)
