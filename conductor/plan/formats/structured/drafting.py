"""Collects a format's items into a draft."""

import re
from collections import Counter
from collections.abc import Collection, Iterable

from conductor import lock_names
from conductor.errors import ConductorError, PlanError
from conductor.plan.formats.markdown import wording
from conductor.plan.formats.markdown.persons import is_a_persons
from conductor.plan.formats.structured.marks import Item, Slot
from conductor.plan.formats.structured.tree import Lines, Node
from conductor.plan.model import MAX_TASKS, TOO_MANY_TASKS, Box, Draft, Phase, Reference, Remark
from conductor.states import TaskState
from conductor.text import one_line

_STATUSES = {
    " ": ["", "pending", "todo", "to do", "open", "new", "not started", "ready", "false", "failed"],
    "~": ["in progress", "doing", "active", "started"],
    "x": ["done", "completed", "complete", "finished", "true"],
    "-": ["cancelled", "canceled", "skipped", "deferred"],
    "!": ["blocked"],
    "?": ["review"],
}
_SIGNS = {word: sign for sign, words in _STATUSES.items() for word in words}
_STATES = {
    "x": TaskState.DONE,
    "-": TaskState.SKIPPED,
    "!": TaskState.WAITING,
    "?": TaskState.WAITING,
}


def sections(node: Node, without: Collection[str]) -> str:
    """All that an item says, since people add keys of their own."""
    said = ((key, node.said(key)) for key in node.keys if key not in without)
    return "\n\n".join(f"{_heading(key)}:\n{text}" for key, text in said if text)


def _heading(key: str) -> str:
    return re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", key).capitalize()


class Drafter:
    def __init__(self, text: str, root: str) -> None:
        self.draft = Draft()
        self.items: dict[str, Item] = {}
        self._text, self._root = text, root
        self._lines = Lines(text)
        self._repeats: Counter[str] = Counter()

    def error(self, place: int, message: str) -> PlanError:
        return PlanError(self._lines.at(place), message)

    def warn(self, place: int, message: str) -> None:
        self.draft.warnings.append(Remark(self._lines.at(place), message))

    def sign_of(self, status: str, place: int) -> str:
        if sign := _SIGNS.get(re.sub("[_-]", " ", status.lower())):
            return sign
        self.warn(
            place,
            f"the status '{one_line(status, 40)}' is unknown, so this task waits for "
            "`conductor approve`.",
        )
        return "!"

    def begin_phase(self, title: str = "", place: int = 0) -> Phase:
        self.draft.phases.append(Phase(one_line(title), self._lines.at(place)))
        return self.draft.phases[-1]

    def add(self, name: str, title: str, text: str, span: tuple[int, int], slot: Slot) -> Item:
        """To the last phase. Without a name, its position is its id."""
        if len(self.items) == MAX_TASKS:
            raise self.error(span[0], TOO_MANY_TASKS)
        line, words = self._lines.at(span[0]), " ".join(text.split())
        title = " ".join(title.split())
        item = Item(
            wording=title or one_line(text, 80) or name,
            line=line,
            phase=self.draft.phases[-1] if self.draft.phases else self.begin_phase(),
            id=self._unique(one_line(name, 100) or str(len(self.items) + 1), span[0]),
            has_positional_id=not name,
            text=text,
            substance=words,
            exact_text=words,
            last_line=self._lines.at(span[1]),
            boxes=[Box(line, 0, slot.sign)],
            gate=wording.is_gate(title) or is_a_persons(title, "", []),
            slot=slot,
        )
        self._take_state(item)
        item.phase.tasks.append(item)
        self.draft.tasks.append(item)
        self.items[item.id] = item
        return item

    def _unique(self, wanted: str, place: int) -> str:
        name = wanted
        while name in self.items:
            self._repeats[wanted] += 1
            name = f"{wanted}-{self._repeats[wanted] + 1}"
        if name != wanted:
            first = self.items[wanted].line
            self.warn(place, f"the id '{wanted}' is also at line {first}; this task's is '{name}'.")
        return name

    def inherit(self, item: Item, sign: str, source: str = "") -> None:
        item.inherited_sign, item.inherits_from = sign, source
        self._take_state(item)

    def _take_state(self, item: Item) -> None:
        item.state = _STATES.get(item.sign, TaskState.PENDING)
        # No tick here shows whose it is. Taken for ours, a stale one cannot undo a rejection.
        item.names_commit = item.state is TaskState.DONE

    def depend(self, item: Item, names: Iterable[str]) -> None:
        """In place of document order, once all items are there. The tools let bad ids stand."""
        item.deps = item.deps or []
        for name in names:
            if name in self.items:
                item.deps += [Reference(name, item.line)] if name != item.id else []
            elif item.is_open:
                item.keeps_order = True
                note = (
                    f"the dependency '{one_line(name, 80)}' names no task, so task {item.id} "
                    "keeps document order."
                )
                self.draft.warnings.append(Remark(item.line, note))

    def lock(self, item: Item, paths: Iterable[str]) -> None:
        for path in paths:
            try:
                item.files.append(lock_names.normalize(path, self._root))
            except ConductorError:
                note = f"'{one_line(path, 80)}' is outside the project and is not locked."
                self.draft.warnings += [Remark(item.line, note)] if item.is_open else []
        item.files = list(dict.fromkeys(item.files))
        item.inferred_files = list(item.files)

    def pass_over_boxes(self, real_tasks: str) -> None:
        reason = f"the tasks are the plan's {real_tasks}"
        boxes = re.finditer(r"(?<![^\r\n])[ \t]*+(?:[-*+]|\d+[.)]) \[.\] ", self._text)
        self.draft.ignored_boxes = [Remark(self._lines.at(box.start()), reason) for box in boxes]
