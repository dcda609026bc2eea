"""Decides which boxes and headings are tasks, and which phase each stands in."""

import re
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass, field

from conductor.errors import PlanError
from conductor.plan import wording
from conductor.plan.document import Block, Document
from conductor.plan.model import MAX_TASKS, TOO_MANY_TASKS, Box, Remark

_BULLET = r"[ \t]*+(?:[-*+]|\d{1,9}[.)])[ \t]++"
ITEM_BOX = re.compile(rf"{_BULLET}(?:\*\*)?\[([{wording.MARKS}])\](?!\()(\*(?!\*?\w))?")
_ANY_BOX = re.compile(r"[ \t>]*+(?:(?:[-*+•–]|\d{1,9}[.)]|#++)[ \t]*+)*+\[(?: ?[^\w\]]? ?| ?[xX] ?)\](?![(:\[])")
_HEADING_START = re.compile(r"[ \t]*+#*+[ \t]*+")
_HEADING_BOX = re.compile(rf"(?<![^\s*#])\[([{wording.MARKS}])\](?![^\s*])")


@dataclass(eq=False)
class Heading:
    block: Block
    text: str
    is_phase: bool = False
    lists_checks: bool = False


@dataclass(eq=False)
class Entry:
    """A task as it stands in the markdown."""

    start: int
    end: int
    caption: wording.Caption
    box: Box
    phase: Heading | None
    section: int
    heading_level: int = 0
    steps: list[Box] = field(default_factory=list)
    echoes: list[Box] = field(default_factory=list)  # the same task again, in a closing checklist
    parent_text: str = ""


class Outline:
    def __init__(self, document: Document, node_ids: Container[str]) -> None:
        self.entries: list[Entry] = []
        self.ignored: dict[int, str] = {}
        self._document = document
        self._node_ids = node_ids
        self._headings: list[Heading] = []
        self._open: Entry | None = None
        self._checks: tuple[str, int] | None = None  # a caption such as "Acceptance:", and where it ends
        top = [block for block in document.blocks if block.kind == "heading" and block.level == 1]
        self._title = top[0] if len(top) == 1 else None
        for block in document.blocks:
            self._visit(block)
        self._merge_echoes()
        self._drop_containers()
        if len(self.entries) > MAX_TASKS:
            raise PlanError(self.entries[MAX_TASKS].box.line, TOO_MANY_TASKS)

    def ignored_boxes(self) -> list[Remark]:
        """Every line that looks like a box and is no task, with the reason."""
        taken = {box.line - 1 for entry in self.entries for box in (entry.box, *entry.echoes)}
        hidden = {n for b in self._document.blocks if b.kind == "comment" for n in range(b.start, b.end)}
        reasons = dict(self.ignored)
        for number, line in enumerate(self._document.lines):
            if number in taken or number in reasons or not _ANY_BOX.match(line):
                continue
            if number in self._document.code_lines:
                reasons[number] = "in a code block"
            elif number in hidden:
                reasons[number] = "in a comment"
            elif line.lstrip().startswith(">"):
                reasons[number] = "in a quotation"
            else:
                reasons[number] = "not in the form `- [ ] title`"
        return [Remark(number + 1, reason) for number, reason in sorted(reasons.items())]

    def _visit(self, block: Block) -> None:
        if block.is_quoted:
            return
        if block.kind == "heading" and not block.depth:
            self._visit_heading(block)
            return
        if self._open and block.start >= self._open.end:
            self._open = None
        if block.kind == "item" and (box := ITEM_BOX.match(self._document.lines[block.start])):
            self._visit_box(block, box)
        elif block.kind == "paragraph" and not self._open and not block.depth:
            caption = wording.plain(block.text.rpartition("\n")[2])
            is_caption = len(caption) < 60 and block.text.endswith((":", "**"))
            names_checks = is_caption and wording.lists_checks(caption)
            self._checks = (caption, len(self._document.lines)) if names_checks else None
        elif block.kind == "item" and not self._open:
            caption = wording.plain(self._document.lines[block.start])
            if len(caption) < 60 and wording.lists_checks(caption):
                self._checks = (caption, block.end)

    def _visit_heading(self, block: Block) -> None:
        line = self._document.lines[block.start]
        box = _HEADING_BOX.search(line)
        text = wording.plain(_HEADING_BOX.sub("", block.text, count=1))
        self._checks = None
        if self._open and 0 < self._open.heading_level < block.level:
            if box:
                self._add_step(self._open, Box(block.start + 1, box.start(1), box[1]))
            return
        if self._open:
            self._open.end = min(self._open.end, block.start)
            self._open = None
        while self._headings and self._headings[-1].block.level >= block.level:
            self._headings.pop()
        caption = wording.read_caption(text, self._node_ids)
        is_named = caption.says_task or (caption.label is not None and (box or caption.label in self._node_ids))
        is_phase = wording.names_phase(text)
        if is_named and not is_phase and block is not self._title:
            start = _HEADING_START.match(line)
            column = box.start(1) if box else start.end() if start else 0
            place = Box(block.start + 1, column, box[1] if box else "")
            self._add(block, len(self._document.lines), caption, place).heading_level = block.level
            return
        if box:
            self.ignored[block.start] = "the box of a heading that is no task"
        lists_checks = block is not self._title and wording.lists_checks(text)
        if is_phase and lists_checks and any(heading.is_phase for heading in self._headings):
            is_phase = False  # "Phase 1 Verification" inside phase 1
        self._headings.append(Heading(block, text, is_phase, lists_checks and not is_phase))

    def _visit_box(self, block: Block, match: re.Match[str]) -> None:
        box = Box(block.start + 1, match.start(1), match[1])
        if self._open:
            self._add_step(self._open, box)
            return
        caption = wording.read_caption(match.string[match.end() :], self._node_ids)
        caption = caption._replace(is_optional=caption.is_optional or bool(match[2]))
        has_own_id = caption.says_task or "." in (caption.label or "") or caption.label in self._node_ids
        if not has_own_id and not wording.is_gate(caption.title) and (where := self._checks_around(block)):
            self.ignored[block.start] = f"under '{where}', which lists checks or notes"
        elif not caption.title:
            self.ignored[block.start] = "it has no title"
        else:
            self._add(block, block.end, caption, box)

    def _checks_around(self, block: Block) -> str | None:
        if self._checks and block.start < self._checks[1]:
            return self._checks[0]
        for heading in reversed(self._headings):
            if heading.is_phase:
                break
            if heading.lists_checks:
                return heading.text
        return None

    def _add_step(self, entry: Entry, box: Box) -> None:
        entry.steps.append(box)
        self.ignored[box.line - 1] = f"a step of the task at line {entry.start + 1}"

    def _add(self, block: Block, end: int, caption: wording.Caption, box: Box) -> Entry:
        section = self._headings[-1].block.start if self._headings else -1
        self._open = Entry(block.start, end, caption, box, self._phase(), section)
        self.entries.append(self._open)
        return self._open

    def _phase(self) -> Heading | None:
        inward = self._headings[::-1]
        candidates = (
            [heading for heading in inward if heading.is_phase]
            or [heading for heading in inward if wording.phase_number(heading.text)]
            or [heading for heading in inward if not wording.is_generic(heading.text)]
            or inward
        )
        return candidates[0] if candidates else None

    def _merge_echoes(self) -> None:
        headed = [entry for entry in self.entries if entry.heading_level and entry.caption.label]
        uses = Counter(entry.caption.label for entry in headed)
        by_label = {entry.caption.label: entry for entry in headed if uses[entry.caption.label] == 1}
        kept = []
        for entry in self.entries:
            original = None if entry.heading_level else by_label.get(entry.caption.label)
            # A plain number may have restarted, so it needs more than itself to be the same task.
            if original and (
                not str(entry.caption.label).isdigit()
                or entry.caption.label in self._node_ids
                or entry.caption.title == original.caption.title
            ):
                original.echoes.append(entry.box)
            else:
                kept.append(entry)
        self.entries = kept

    def _drop_containers(self) -> None:
        """`1.` directly above `1.1` only names what its children do."""
        kept: list[Entry] = []
        parents: list[Entry] = []
        for entry, following in zip(self.entries, [*self.entries[1:], None], strict=False):
            while parents and not _is_child(entry, parents[-1]):
                parents.pop()
            if following and _is_child(following, entry) and not self._is_a_job(entry):
                self.ignored[entry.start] = f"a container of the tasks numbered {entry.caption.label}.x"
                parents.append(entry)
            else:
                entry.parent_text = self._document.verbatim(parents[-1].start, parents[-1].end) if parents else ""
                kept.append(entry)
        self.entries = kept

    def _is_a_job(self, entry: Entry) -> bool:
        has_command = re.search(r"(?i)<!--\s*run\s*:", self._document.prose(entry.start, entry.end))
        return bool(has_command) or entry.caption.label in self._node_ids


def _is_child(entry: Entry, parent: Entry) -> bool:
    return bool(parent.caption.label) and (entry.caption.label or "").startswith(f"{parent.caption.label}.")
