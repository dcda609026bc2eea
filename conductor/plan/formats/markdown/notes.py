"""Gives the text that stands outside the tasks to those whom it concerns."""

import re
from collections import defaultdict

from conductor.plan.formats.markdown.document import Document
from conductor.plan.formats.markdown.outline import Entry
from conductor.plan.formats.markdown.sections import Section, Sections
from conductor.plan.model import Draft

_CHECKPOINT = re.compile(r"\W*+(?:\w+ )?checkpoint\b", re.I)
_EMPTY = re.compile(r"[\s*_-]*+")


def hand_out_notes(
    document: Document, sections: Sections, entries: list[Entry], draft: Draft, hidden: set[int]
) -> None:
    """A line concerns the tasks of the nearest section around it that has any.

    `entries` and `draft.tasks` are in step.
    """
    first = entries[0] if entries else None
    opening = len(document.lines) if not first else first.start
    if first and first.phase and not sections.at(first.phase.block.start).is_title:
        opening = first.phase.block.start
    draft.preamble = _text(document, [n for n in range(opening) if n not in hidden])

    holding = sections.holding([entry.start for entry in entries])
    phases = {sections.at(entry.phase.block.start) for entry in entries if entry.phase}
    taken = hidden.union(range(opening))
    for entry in {*entries, *(entry.container for entry in entries if entry.container)}:
        taken.update(range(entry.start, entry.end))
    loose: defaultdict[Section, list[int]] = defaultdict(list)
    for section in sections.all:
        owner = next((one for one in section.outward() if one in holding), sections.root)
        for line in range(section.body if section in holding else section.start, section.own_end):
            if line in taken:
                continue
            if _CHECKPOINT.match(document.lines[line]):  # it closes the phase, not its last part
                owner = next((one for one in owner.outward() if one in phases), owner)
            loose[owner].append(line)

    texts = {section: _text(document, lines) for section, lines in loose.items()}
    draft.closing = texts.get(sections.root, "")
    headed = {section: f"{section.text}\n\n{text}" for section, text in texts.items() if text}
    for entry, task in zip(entries, draft.tasks, strict=True):
        phase = sections.at(entry.phase.block.start) if entry.phase else None
        task.phase.notes = texts.get(phase, "") if phase else ""
        around = reversed(list(sections.at(entry.start).outward()))
        task.notes = [headed[one] for one in around if one in headed and one is not phase]


def _text(document: Document, lines: list[int]) -> str:
    text = "\n".join(document.source[line].rstrip("\r\n") for line in lines).strip()
    return "" if _EMPTY.fullmatch(text) else text
