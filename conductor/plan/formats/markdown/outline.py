"""Decides which boxes and headings are tasks, and which phase each stands in.

With no `Revision`, it finds the tasks that the first release found. Tracks which that began rely
on it, so a new rule about what is a task belongs in `revision.py`.
"""

import re
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass, field

from conductor.errors import PlanError
from conductor.plan.formats.markdown import wording
from conductor.plan.formats.markdown.document import Block, Document
from conductor.plan.model import MAX_TASKS, TOO_MANY_TASKS, Box, Remark

MALFORMED = "not in the form `- [ ] title`"
_BULLET = r"[ \t]*+(?:[-*+]|\d{1,9}[.)])[ \t]++"
_ITEM_BOX = re.compile(rf"{_BULLET}(?:\*\*)?\[([{wording.MARKS}])\](?!\()(\*(?!\*?\w))?")
_ANY_BOX = re.compile(
    r"[ \t>]*+(?:(?:[-*+•–]|\d{1,9}[.)]|#++)[ \t]*+)*+\[(?: ?[^\w\]]? ?| ?[^\W\dP] ?|WIP|DONE|"
    r"TODO)\](?![(:\[])"
)
_HEADING_START = re.compile(r"[ \t]*+#*+[ \t]*+")
# First, right after the label, or last. Anywhere else it is a part of the title.
_HEADING_BOX = re.compile(
    rf"(?:^[\s#*]*+(?:\w+(?: [\w.]+:?|:)\**+ )?|\s(?=\[.\][\s*]*+(?:`?\(?[0-9a-f]{{7,40}}|<!--|$)))"
    rf"(?P<box>\[(?P<mark>[{wording.MARKS}])\])(?![^\s*])"
)
_HIDDEN_TASK = re.compile(r"#+ (?:\[.\] )?Task [\d.]+:")
_KEY_COMMENT = re.compile(r"<!--\s*(?:run|verify|gate|files|deps|depends)\s*:", re.I)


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
    container: "Entry | None" = None
    has_own_id: bool = False
    is_numbered: bool = False  # a task by its number, with or without a box
    lead_in: str = ""  # a caption above its list, such as "Manual tests:"


@dataclass
class Revision:
    """What only a look at the whole plan can tell. The keys are lines."""

    checks: dict[int, str] = field(default_factory=dict)  # boxes, each with its heading
    numbered: dict[int, wording.Caption] = field(default_factory=dict)
    work_lists: set[int] = field(default_factory=set)  # headings that only sound like checks
    doubts: list[Remark] = field(default_factory=list)
    refusal: Remark | None = None

    @property
    def changes_tasks(self) -> bool:
        return bool(self.checks or self.numbered or self.work_lists or self.refusal)


class Outline:
    def __init__(
        self, document: Document, node_ids: Container[str], revision: Revision | None = None
    ) -> None:
        self.entries: list[Entry] = []
        self.ignored: dict[int, str] = {}
        self.warnings: list[Remark] = []
        self._document = document
        self._node_ids = node_ids
        self._revision = revision or Revision()
        self._lead_in = ""
        self._headings: list[Heading] = []
        self._open: Entry | None = None
        self._labels: set[str | None] = set()
        self._checks: tuple[str, int] | None = (
            None  # a caption such as "Acceptance:", and where it ends
        )
        top = [block for block in document.blocks if block.kind == "heading" and block.level == 1]
        self._title = top[0] if len(top) == 1 else None
        for block in document.blocks:
            self._visit(block)
        self._merge_echoes()
        self._drop_containers()
        self._warn_of_open_fences()
        if len(self.entries) > MAX_TASKS:
            raise PlanError(self.entries[MAX_TASKS].box.line, TOO_MANY_TASKS)

    def ignored_boxes(self) -> list[Remark]:
        """Every line that looks like a box and is no task, with the reason."""
        taken = {box.line - 1 for entry in self.entries for box in (entry.box, *entry.echoes)}
        hidden = {
            n for b in self._document.blocks if b.kind == "comment" for n in range(b.start, b.end)
        }
        code = (
            block for block in self._document.blocks if block.kind == "code" and not block.depth
        )
        indented = {n for block in code for n in range(block.start, block.end)}
        reasons = dict(self.ignored)
        for number, line in enumerate(self._document.lines):
            if number in taken or number in reasons or not _ANY_BOX.match(line):
                continue
            if number in indented:
                reasons[number] = f"{MALFORMED}: indented as code"
            elif number in self._document.code_lines:
                reasons[number] = "in a code block"
            elif number in hidden:
                reasons[number] = "in a comment"
            elif line.lstrip().startswith(">"):
                reasons[number] = "in a quotation"
            else:
                reasons[number] = MALFORMED
        return [Remark(number + 1, reason) for number, reason in sorted(reasons.items())]

    def _visit(self, block: Block) -> None:
        if block.is_quoted:
            return
        if block.kind == "heading" and not block.depth:
            self._visit_heading(block)
            return
        if self._open and block.start >= self._open.end:
            self._open = None
        line = self._document.lines[block.start]
        if block.kind == "item" and not block.depth and block.start in self._revision.numbered:
            self._add_numbered(block, block.end, _place_in_item(block.start, line))
        elif block.kind == "item" and (box := _ITEM_BOX.match(line)):
            self._visit_box(block, box)
        elif block.kind == "paragraph" and not self._open and not block.depth:
            caption = wording.plain(block.text.rpartition("\n")[2])
            is_caption = len(caption) < 60 and block.text.endswith((":", "**"))
            self._lead_in = caption if is_caption else ""
            names_checks = is_caption and wording.lists_checks(caption)
            self._checks = (caption, len(self._document.lines)) if names_checks else None
        elif block.kind == "item" and not self._open:
            caption = wording.plain(self._document.lines[block.start])
            if len(caption) < 60 and wording.lists_checks(caption):
                self._checks = (caption, block.end)

    def _visit_heading(self, block: Block) -> None:
        line = self._document.lines[block.start]
        box = _HEADING_BOX.search(line)
        place = Box(block.start + 1, box.start("mark"), box["mark"]) if box else None
        text = re.sub(
            " #+$", "", wording.plain(block.text.replace(box["box"], "", 1) if box else block.text)
        )
        caption = wording.read_caption(text, self._node_ids)
        self._checks, self._lead_in = None, ""
        if self._open and 0 < self._open.heading_level < block.level:
            if place:
                self._add_step(self._open, place)
            elif caption.says_task:
                self.ignored[block.start] = f"a part of the task at line {self._open.start + 1}"
            return
        self._close(block)
        while self._headings and self._headings[-1].block.level >= block.level:
            self._headings.pop()
        is_named = caption.says_task or (
            caption.label is not None and (box or caption.label in self._node_ids)
        )
        is_phase = wording.names_phase(text)
        start, end = _HEADING_START.match(line), len(self._document.lines)
        place = place or Box(block.start + 1, start.end() if start else 0, "")
        if block.start in self._revision.numbered:
            self._add_numbered(block, end, place).heading_level = block.level
            return
        if is_named and not is_phase and block is not self._title:
            self._add(block, end, caption, place).heading_level = block.level
            return
        if box:
            self.ignored[block.start] = "the box of a heading that is no task"
        lists_checks = block is not self._title and wording.lists_checks(text)
        lists_checks &= block.start not in self._revision.work_lists
        if is_phase and lists_checks:
            # "Phase 1 Verification" inside phase 1, or "Final Phase Checklist", is no phase of its
            # own.
            around = [h.text for h in self._headings if h.is_phase and h.block is not self._title]
            is_phase = ":" in text and wording.phase_number(text) is None
            is_phase |= wording.phase_number(text) not in [None, *map(wording.phase_number, around)]
        self._headings.append(Heading(block, text, is_phase, lists_checks and not is_phase))

    def _close(self, next_block: Block) -> None:
        if self._open:
            self._open.end = min(self._open.end, next_block.start)
            self._open = None

    def _visit_box(self, block: Block, match: re.Match[str]) -> None:
        box = Box(block.start + 1, match.start(1), match[1])
        caption = wording.read_caption(match.string[match.end() :], self._node_ids)
        caption = caption._replace(is_optional=caption.is_optional or bool(match[2]))
        is_stock_gate = wording.is_stock_gate(caption.title)
        if is_stock_gate and not block.depth:
            self._close(block)  # a phase's gate only happens to stand under its last task heading
        if self._open:
            self._add_step(self._open, box)
            if is_stock_gate and box.mark == " " and self._open.box.mark in ("", " "):
                note = (
                    "this gate is a step of a task, so it holds nothing. "
                    "Unindent it to make it a gate."
                )
                self.warnings.append(Remark(box.line, note))
        elif (
            not self._has_own_id(caption)
            and not is_stock_gate
            and (where := self._checks_around(block))
        ):
            self.ignored[block.start] = f"under '{where}', which lists checks or notes"
        elif not caption.title:
            self.ignored[block.start] = "it has no title"
        else:
            has_own_id = self._has_own_id(caption)
            self._add(block, block.end, caption, box).has_own_id = has_own_id

    def _has_own_id(self, caption: wording.Caption) -> bool:
        label = caption.label or ""
        if caption.title[:1].islower() and (label in self._labels or re.match(r"T\d+-", label)):
            return False  # "Task 1 is done" speaks of a task
        last = self.entries[-1].caption.label if self.entries else None
        continues_list = label.isdigit() and str(int(label) - 1) == last
        return caption.says_task or "." in label or continues_list or label in self._node_ids

    def _checks_around(self, block: Block) -> str | None:
        if block.start in self._revision.checks:
            return self._revision.checks[block.start]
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
        self._open = Entry(
            block.start, end, caption, box, self._phase(), section, lead_in=self._lead_in
        )
        self.entries.append(self._open)
        self._labels.add(caption.label)
        return self._open

    def _add_numbered(self, block: Block, end: int, box: Box) -> Entry:
        entry = self._add(block, end, self._revision.numbered[block.start], box)
        entry.is_numbered = True
        return entry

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
        by_label = {
            entry.caption.label: entry for entry in headed if uses[entry.caption.label] == 1
        }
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
                self.ignored[entry.start] = (
                    f"a container of the tasks numbered {entry.caption.label}.x"
                )
                parents.append(entry)
            else:
                entry.container = parents[-1] if parents else None
                kept.append(entry)
        self.entries = kept

    def _is_a_job(self, entry: Entry) -> bool:
        has_keys = _KEY_COMMENT.search(self._document.prose(entry.start, entry.end))
        return bool(has_keys) or entry.caption.says_task or entry.caption.label in self._node_ids

    def _warn_of_open_fences(self) -> None:
        lines = self._document.lines
        for block in self._document.blocks:
            if block.kind == "fence" and lines[block.end - 1].strip()[:3] not in ("```", "~~~"):
                hidden = (
                    line
                    for line in lines[block.start : block.end]
                    if _HIDDEN_TASK.match(line) or _ITEM_BOX.match(line)
                )
                if any(hidden):
                    self.warnings.append(
                        Remark(
                            block.start + 1,
                            "this fence is never closed, and hides tasks. Close it.",
                        )
                    )


def _place_in_item(number: int, line: str) -> Box:
    if box := _ITEM_BOX.match(line):
        return Box(number + 1, box.start(1), box[1])
    bullet = re.match(_BULLET, line)
    return Box(number + 1, bullet.end() if bullet else 0, "")


def _is_child(entry: Entry, parent: Entry) -> bool:
    is_numbered_so = bool(parent.caption.label) and (entry.caption.label or "").startswith(
        f"{parent.caption.label}."
    )
    return is_numbered_so and (entry.section == parent.section or parent.heading_level > 0)
