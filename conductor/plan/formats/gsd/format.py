"""Reads `<task>` elements as tasks, in order, and checkpoints as gates."""

import html
import re
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import ClassVar

from conductor.plan.formats.gsd.commands import check_of
from conductor.plan.formats.gsd.elements import Element, children, find_tasks, without
from conductor.plan.formats.gsd.neighbours import is_summarised, unfinished_before
from conductor.plan.formats.markdown.marks import COMMIT_NOTE
from conductor.plan.formats.structured.drafting import Drafter
from conductor.plan.formats.structured.format import Structured
from conductor.plan.formats.structured.marks import Item, Slot
from conductor.plan.formats.structured.tree import indent_at, line_end_of
from conductor.plan.model import Draft, NewTask
from conductor.states import TaskState
from conductor.text import one_line, printable, some

_LABEL = re.compile(r"task +(\d{1,6}[a-z]?(?:\.\d{1,6})*) *[:：.–—-] *", re.I)
_FILES = re.compile(r"(?:\{[^{}]*+\}|[^,\n])++")
_USER_SETUP = re.compile(r"(?<=[\r\n])user_setup:\s*+-")
_FOR_A_PERSON = ("what-built", "how-to-verify", "decision", "options", "instructions", "action")


class Gsd(Structured):
    """GSD has no mark for a task, so it gets a `status` attribute, which GSD passes over."""

    NAME = "GSD"
    WORDS: ClassVar[Mapping[str, str]] = {
        " ": "pending",
        "~": "in-progress",
        "x": "done",
        "-": "skipped",
        "!": "blocked",
    }

    def recognises(self, name: str, text: str) -> bool:
        return ("<task" in text or "<feature>" in text or "</feature>" in text) and bool(
            find_tasks(text)
        )

    def read(self, text: str, root: str) -> Draft:
        elements, drafter = find_tasks(text), Drafter(text, root)
        is_finished = is_summarised(Path(root, self._file), elements)
        for element, name in zip(elements, _ids(elements), strict=True):
            item = _add(drafter, element, name)
            if is_finished and not item.is_added:
                drafter.inherit(item, "x")
            _read_work(drafter, item, element, root)
        _share_out_the_rest(drafter, text, elements)
        self._heed_front_matter(drafter, text, root)
        drafter.pass_over_boxes(f"`<{elements[0].tag}>` elements")
        is_open = any(item.is_open for item in drafter.items.values())
        if is_open and (tick := COMMIT_NOTE.search(text)):
            drafter.warn(
                tick.start(),
                "an earlier Conductor ran this plan's checks in place of its tasks. Those commits "
                'stay, and the tasks are still to do; `status="done"` marks one that is not.',
            )
        return drafter.draft

    def _heed_front_matter(self, drafter: Drafter, text: str, root: str) -> None:
        first = next((item for item in drafter.items.values() if not item.is_added), None)
        if not (first and first.is_open):
            return
        if earlier := [plan.stem for plan in unfinished_before(Path(root, self._file), text)]:
            first.state = TaskState.WAITING
            drafter.warn(
                text.find("depends_on:"),
                f"it depends on {some(earlier)}, with work left, so task {first.id} waits. "
                "Execute that first, or `conductor approve` the task.",
            )
        if setup := _USER_SETUP.search(text):
            drafter.warn(setup.start(), "`user_setup` lists things that only you can do.")

    def ways_to_add(self, text: str, root: str, new: NewTask, before: str | None) -> Iterator[str]:
        elements = find_tasks(text)
        names = (task.id for task in self.read(text, root).tasks)
        beside = dict(zip(names, elements, strict=True)).get(before or "", elements[-1])
        lines = [
            f'<{beside.tag} type="auto" id="{html.escape(new.id)}" added="yes">',
            f"  <name>{html.escape(new.title, quote=False)}</name>",
            *f"  <action>{html.escape(new.details or new.title, quote=False)}</action>".split("\n"),
            f"</{beside.tag}>",
        ]
        line_end, indent = line_end_of(text), indent_at(text, beside.start)
        written, gap = (line_end + indent).join(lines), line_end * 2 + indent
        if before:
            yield text[: beside.start] + written + gap + text[beside.start :]
        else:
            yield text[: beside.end] + gap + written + text[beside.end :]


def _caption(element: Element) -> str:
    body = without(element.body, "options", "action")
    named = children(body, "name", "n", "title", "decision", "what-built")
    said = [element.attributes.get("name", ""), element.attributes.get("title", ""), *named]
    caption = next(filter(None, [*said, *children(element.body, "action")]), "")
    return html.unescape(one_line(caption, 300))


def _ids(elements: list[Element]) -> list[str]:
    """An `id`, the number in its name, or else its position, in which added tasks do not count."""
    given = [
        element.attributes.get("id")
        or (label[1] if (label := _LABEL.match(_caption(element))) else "")
        for element in elements
    ]
    taken, ids, position = set(given), [], 0
    for element, name in zip(elements, given, strict=True):
        position += "added" not in element.attributes
        ids.append(name or (f"step-{position}" if str(position) in taken else str(position)))
    return ids


def _add(drafter: Drafter, element: Element, name: str) -> Item:
    if not element.is_closed:
        raise drafter.error(element.start, f"this `<{element.tag}>` is never closed. Close it.")
    sign = drafter.sign_of(element.attributes.get("status", ""), element.start)
    if span := element.spans.get("status"):
        slot = Slot(*span, sign)
    else:
        slot = Slot(element.attributes_end, element.attributes_end, sign, ' status="', '"')
    words = textwrap.dedent(_tidy(element.body)).strip()
    is_added, caption = "added" in element.attributes, _caption(element)
    label = _LABEL.match(caption)
    title = caption[label.end() :] if label else caption
    words = html.unescape(words) if is_added else words
    item = drafter.add(name, title, words, (element.start, element.end), slot)
    kind = element.attributes.get("type", "")
    item.gate = kind.startswith(("checkpoint", "manual", "human")) or (item.gate and kind != "auto")
    item.is_added = is_added
    item.has_positional_id = not (label or "id" in element.attributes)
    return item


def _read_work(drafter: Drafter, item: Item, element: Element, root: str) -> None:
    body = _tidy(element.body)
    criteria = _FOR_A_PERSON if item.gate else ("acceptance_criteria", "done")
    item.acceptance_in_text = "\n".join(children(body, *criteria))
    if item.gate:
        return
    if element.attributes.get("tdd") == "true" or element.tag == "feature":
        item.text += "\n\nWork test first: see the tests fail, then make them pass."
    drafter.lock(item, _paths("\n".join(children(body, "files"))))
    item.verify, reasons = check_of(body, root)
    for reason in dict.fromkeys(reasons) if item.is_open else ():
        drafter.warn(element.start, f"an `<automated>` of task {item.id} is not run: {reason}.")


def _paths(listed: str) -> Iterator[str]:
    for entry in _FILES.findall(re.sub(r"</?file>|(?<!\S)\([^()]*\)(?!/)", "\n", listed)):
        path = entry.strip().removeprefix("- ").strip("` ")
        if " " not in path and re.search(r"[./]|file$", path) and path.lower() != "n/a":
            yield path


def _share_out_the_rest(drafter: Drafter, text: str, elements: list[Element]) -> None:
    """`<execution_context>` would have a worker run the whole plan, and `<output>` comes last."""
    edges = [0, *(edge for element in elements for edge in (element.start, element.end)), len(text)]
    between = (text[start:end] for start, end in zip(edges[::2], edges[1::2], strict=True))
    rest = re.sub(r"</?tasks>", "", _tidy("".join(between)))
    preamble = without(rest, "execution_context", "output")
    drafter.draft.preamble = re.sub(r"\n\s*\n", "\n\n", preamble).strip()
    if work := [item for item in drafter.items.values() if not item.gate]:
        closing = "This is the plan's last task, so see that its verification holds afterwards."
        work[-1].text = "\n\n".join([work[-1].text, closing, *children(rest, "output")])


def _tidy(text: str) -> str:
    return printable(re.sub(r"\r\n?", "\n", text))
