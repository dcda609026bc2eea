"""Cursor's plans: `todos` in the front matter, above the plan that they refer to."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import ClassVar

from conductor.plan.formats.markdown.format import Markdown
from conductor.plan.formats.markdown.marks import COMMIT_NOTE
from conductor.plan.formats.structured.drafting import Drafter, sections
from conductor.plan.formats.structured.format import Structured
from conductor.plan.formats.structured.marks import Slot
from conductor.plan.formats.structured.tree import (
    Node,
    front_matter,
    indent_at,
    line_end_of,
    read_yaml,
)
from conductor.plan.model import Draft, NewTask, Remark
from conductor.text import printable

_TODOS = re.compile(r"[\r\n][^\S\r\n]*+todos:\s*+(?:#[^\r\n]*+\s*+)*+(?:-|\[\s*+\{)")
_CONTENT = re.compile(r"""\bcontent["']?:""")


def _has_todos(text: str) -> bool:
    span = front_matter(text)
    return bool(span and _TODOS.search(text, *span) and _CONTENT.search(text, *span))


class CursorBegunByBoxes(Markdown):
    """The first release ran the boxes below the todos. Running these too would repeat the work."""

    def recognises(self, name: str, text: str) -> bool:
        return _has_todos(text) and bool(COMMIT_NOTE.search(text))

    def read(self, text: str, root: str) -> Draft:
        draft = super().read(text, root)
        note = (
            "this track keeps the boxes that it was begun with, so its `todos` are not run. "
            "To run those, remove the commit ids from the boxes."
        )
        for reading in filter(None, [draft, draft.other_reading]):
            reading.warnings.append(Remark(1, note))
        return draft


class Cursor(Structured):
    NAME = "Cursor"
    WORDS: ClassVar[Mapping[str, str]] = {
        " ": "pending",
        "~": "in_progress",
        "x": "completed",
        "-": "cancelled",
    }

    def recognises(self, name: str, text: str) -> bool:
        return _has_todos(text) and not COMMIT_NOTE.search(text)

    def read(self, text: str, root: str) -> Draft:
        (top, body), drafter = _parts(text), Drafter(text, root)
        about = [top.said("name"), top.said("overview"), printable(body).strip()]
        drafter.draft.preamble = "\n\n".join(filter(None, about))
        items = []
        for phase, todo in _todos(top):
            if not drafter.draft.phases or drafter.draft.phases[-1].title != phase:
                drafter.begin_phase(phase, todo.start).title = phase
            if not todo.said("content"):
                raise drafter.error(todo.start, "this todo has no `content`. Give it one.")
            title, _, rest = todo.said("content").partition("\n")
            more = sections(todo, without=["id", "content", "status", "dependencies"])
            slot = _slot(text, todo, drafter.sign_of(todo.said("status"), todo.start))
            words = f"{rest}\n\n{more}".strip()
            items.append(drafter.add(todo.said("id"), title, words, _span(todo), slot))
        for (_, todo), item in zip(_todos(top), items, strict=True):
            if named := todo.listed("dependencies"):
                drafter.depend(item, (name.text for name in named))
        drafter.pass_over_boxes("`todos`")
        return drafter.draft

    def ways_to_add(self, text: str, root: str, new: NewTask, before: str | None) -> Iterator[str]:
        todos = [todo for _, todo in _todos(_parts(text)[0])]
        names = (task.id for task in self.read(text, root).tasks)
        beside = dict(zip(names, todos, strict=True)).get(before or "", todos[-1])
        content = f"{new.title}\n\n{new.details}".strip()
        values = {"id": new.id, "content": content}
        fields = [f"{key}: {json.dumps(said, ensure_ascii=False)}" for key, said in values.items()]
        line_start = line_end_of(text) + indent_at(text, beside.start)
        written = f"{line_start}  ".join([*fields, "status: pending"])
        if before:
            yield f"{text[: beside.start]}{written}{line_start}- {text[beside.start :]}"
        else:
            end = _end_of_last_line(text, beside)
            yield f"{text[:end]}{line_start}- {written}{text[end:]}"


def _parts(text: str) -> tuple[Node, str]:
    """The front matter, and the text below it."""
    start, end = front_matter(text) or (0, 0)
    return read_yaml(text, start, end), text[end + len("---") :]


def _todos(top: Node) -> list[tuple[str, Node]]:
    """Each with the name of its phase. A project has some of them under `phases`."""
    return [
        (group.said("name") if group is not top else "", todo)
        for group in (top, *top.listed("phases"))
        for todo in group.listed("todos")
    ]


def _span(node: Node) -> tuple[int, int]:
    """To its last value: YAML ends a block only where the next thing begins."""
    last = [*node.items, *node.keys.values()][-1:]
    return node.start, _span(last[0])[1] if last else node.end


def _end_of_last_line(text: str, todo: Node) -> int:
    start, end = _span(todo)
    place = start + len(text[start:end].rstrip())
    found = re.compile(r"[\r\n]").search(text, place)
    return found.start() if found else len(text)


def _slot(text: str, todo: Node, sign: str) -> Slot:
    if status := todo.keys.get("status"):
        if status.start == status.end:
            return Slot(status.start, status.end, sign, " ")
        quote = text[status.start] in "\"'"
        return Slot(status.start + quote, status.end - quote, sign)
    if text[todo.start] == "{":
        return Slot(todo.start + 1, todo.start + 1, sign, "status: ", ", ")
    end = _end_of_last_line(text, todo)
    return Slot(end, end, sign, f"{line_end_of(text)}{indent_at(text, todo.start)}  status: ")
