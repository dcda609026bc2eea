"""Writes marks as the words of a status."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from conductor.plan.formats.structured.tree import Node
from conductor.plan.model import Mark, Task


class Slot(NamedTuple):
    """The span of a task's status. Where it has none, the place for one and what goes around it."""

    start: int
    end: int
    sign: str  # what it says, as a box would
    before: str = ""
    after: str = ""


@dataclass(eq=False, kw_only=True)
class Item(Task):
    slot: Slot
    # The sign that it has from elsewhere, and the task that gives it; "" for the plan as a whole.
    inherited_sign: str | None = None
    inherits_from: str = ""

    @property
    def sign(self) -> str:
        return self.inherited_sign or self.slot.sign


def json_slot(item: Node, key: str, sign: str) -> Slot:
    if status := item.keys.get(key):
        return Slot(status.start, status.end, sign)
    end = max(value.end for value in item.keys.values())
    return Slot(end, end, sign, f', "{key}": ')


class StatusWriter:
    """`words` has the format's status for each sign. Such a mark never names a commit."""

    def __init__(self, text: str, tasks: Iterable[Task], words: Mapping[str, str]) -> None:
        self._text, self._words = text, words
        items = (task for task in tasks if isinstance(task, Item))
        self._items = {item.id: item for item in sorted(items, key=lambda item: item.slot.start)}
        self._signs: dict[str, str] = {}

    def mark_of(self, task: Task) -> Mark:
        return Mark(self._signs.get(task.id) or self._items[task.id].sign)

    def set(self, task: Task, mark: Mark) -> None:
        self._signs[task.id] = mark.sign if mark.sign in self._words else " "

    def text(self) -> str:
        changed = {name for name, sign in self._signs.items() if sign != self._items[name].sign}
        pieces, place = [], 0
        for item in self._items.values():
            slot, sign = item.slot, self._signs.get(item.id)
            loses_source = item.inherits_from in changed if item.inherits_from else bool(changed)
            if loses_source:  # so that reopening one task does not reopen the others
                sign = sign or item.inherited_sign
            is_unwritten = slot.start == slot.end and item.id in changed
            if sign and sign in self._words and (sign != slot.sign or is_unwritten):
                pieces += [self._text[place : slot.start], slot.before, self._words[sign]]
                pieces.append(slot.after)
                place = slot.end
        return "".join([*pieces, self._text[place:]])
