"""Warns of work that seems to stand outside every task."""

import re
from itertools import chain

from conductor.plan.formats.markdown import finished, wording
from conductor.plan.formats.markdown.document import Document
from conductor.plan.formats.markdown.numbered import is_about_checking, is_no_work
from conductor.plan.formats.markdown.outline import Entry
from conductor.plan.formats.markdown.revision import checks_around, is_gate, work_without_tasks
from conductor.plan.formats.markdown.sections import Section, Sections
from conductor.plan.model import Remark

_SERIES = re.compile(r"\W*+([^\W\d]++) ?#?(?:\d|[A-Z]\b)")


def doubts_about(document: Document, sections: Sections, entries: list[Entry]) -> list[Remark]:
    holding = sections.holding([entry.start for entry in entries])
    in_tasks = {sections.at(entry.start) for entry in entries if entry.heading_level}
    is_numbered = any(entry.is_numbered for entry in entries)
    numbers = {wording.phase_number(one.text) for one in holding if wording.names_phase(one.text)}
    missed = work_without_tasks(sections, holding) if is_numbered else []
    missed = [one for one in missed if not re.match(r"(?i)\W*(?:\w+ )?files?\b", one.text)]
    missed += [
        section
        for section in sections.all
        if section not in holding and wording.names_phase(section.text)
        if section.parent and section.parent in holding and numbers
        if (number := wording.phase_number(section.text)) and number not in numbers
        if not section.is_title and not is_no_work(section.text)
        if not finished.title_says_done(section.text) and _has_plain_list(document, section)
    ]
    missed += _rest_of_series(sections, holding) if is_numbered else []
    doubts = [
        Remark(
            section.start + 1,
            f"'{section.text[:60]}' looks like work but holds no task, so nobody is given it. "
            "A box would make it one.",
        )
        for section in dict.fromkeys(missed)
        if in_tasks.isdisjoint(section.outward())
    ]
    doubts += _work_listed_again(sections, entries)
    work = (entry for entry in entries if not is_gate(sections, entry))
    first = next(work, None)
    if first and not is_numbered and all(_is_a_check(sections, e) for e in chain([first], work)):
        note = (
            "every task stands under a heading for checks. If the work is elsewhere, give it boxes."
        )
        doubts.append(Remark(first.start + 1, note))
    return doubts


def _work_listed_again(sections: Sections, entries: list[Entry]) -> list[Remark]:
    """A closing checklist may go through the tasks above it once more, in other words."""
    follows_tasks = False
    for entry in entries:
        if entry.heading_level:
            follows_tasks = True
        elif follows_tasks and not entry.has_own_id and not is_gate(sections, entry):
            for section in sections.at(entry.start).outward():
                if "checklist" in section.text.lower():
                    note = (
                        "these boxes are tasks too. If they only repeat the tasks above, "
                        "head them `Verification`, or the work is done twice."
                    )
                    return [Remark(section.start + 1, note)]
    return []


def _is_a_check(sections: Sections, entry: Entry) -> bool:
    return is_about_checking(checks_around(sections, entry) or "")


def _rest_of_series(sections: Sections, holding: set[Section]) -> list[Section]:
    """As "Bug 2" is, where "Bug 1" holds tasks."""
    series = {
        section: (section.parent, found[1].lower())
        for section in sections.all
        if (found := _SERIES.match(section.text)) and not wording.names_phase(section.text)
    }
    begun = {name for section, name in series.items() if section in holding}
    rest = (one for one, name in series.items() if name in begun and one not in holding)
    return [section for section in rest if not is_no_work(section.text)]


def _has_plain_list(document: Document, section: Section) -> bool:
    starts = (block.start for block in section.blocks if block.kind == "item")
    return any("[" not in document.lines[start][:12] for start in starts)
