"""Looks at a whole outline for checks that were taken for work, and for work that was missed."""

import re

from conductor.plan.formats.markdown import persons, wording
from conductor.plan.formats.markdown.document import Document
from conductor.plan.formats.markdown.marks import COMMIT_NOTE
from conductor.plan.formats.markdown.numbered import (
    NumberedWork,
    announces_work,
    find_numbered_work,
    is_about_checking,
    is_no_work,
)
from conductor.plan.formats.markdown.outline import Entry, Revision
from conductor.plan.formats.markdown.sections import Section, Sections
from conductor.plan.model import Remark

_CONFIRMS = re.compile(
    r"verif|valida|accept|success|criteri|crit[eé]r|\bdone\b|complet|\btest|\bqa\b|quality|review|"
    r"验收|驗收|验证|検証|検収|검증|провер|критерии|確認|确认|测试|測試|テスト|확인|테스트|тест|"
    r"vérif|prueba|prüfung|abnahme",
    re.I,
)
_WORK_LIST = re.compile(
    r"(?:implementation|development|dev|work|to-?do|action|coding|build|changes?) check ?list|"
    r"check ?list d[eao] (?:implement|desenvolv|desarroll|tare)|"
    r"(?:实施|实现|开发|执行|待办|工作|改动|修改)(?:步骤|检查)?清单|"
    r"(?:実装|作業|タスク|開発)チェックリスト|(?:구현|작업|개발) ?체크리스트",
    re.I,
)
_NOT_THE_WORK = re.compile(
    r"\W*(?:status|prerequisites|goals?|objectives?|rollback|before \w+)\W*$", re.I
)
_SAYS_WORK = re.compile(r"task|to-?do|implementa|progress|steps|任务|实施|タスク", re.I)
_ADDED = re.compile(r"<!--\s*+added:")


def revise(document: Document, sections: Sections, entries: list[Entry]) -> Revision:
    revision = Revision(checks=_checks_by_phase(sections, entries))
    numbered = find_numbered_work(document, sections)
    holding = sections.holding([entry.start for entry in entries])
    # Once a run has ticked one, a box that a person adds must not put the others out of the plan.
    unread = numbered.captions.keys() - {entry.start for entry in entries}
    has_begun = any(COMMIT_NOTE.search(document.lines[line]) for line in unread)
    stands_apart = bool(numbered.captions) and holding.isdisjoint(
        map(sections.at, numbered.captions)
    )
    others = []
    for entry in entries:
        if entry.start in revision.checks or entry.start in numbered.captions:
            continue
        if _ADDED.search(document.lines[entry.start]) or is_gate(sections, entry):
            continue
        if not (has_begun or stands_apart or checks_around(sections, entry)):
            return revision  # the boxes are the work, and nothing else could be
        others.append(entry)
    checks = {entry.start: where for entry in others if (where := checks_around(sections, entry))}
    if len(checks) < len(others) and not has_begun:
        revision.doubts += _doubt_of_boxes(sections, others, numbered)
        return revision
    are_only_checks = checks and all(map(is_about_checking, checks.values()))
    if work_lists := {one.start for one in sections.all if _is_work_list(document, one)}:
        revision.work_lists = work_lists
    elif numbered.captions and not (numbered.is_a_guess and checks and not has_begun):
        boxed = {e.start: e.caption for e in entries if not e.heading_level}
        revision.numbered = {line: boxed.get(line, c) for line, c in numbered.captions.items()}
        for entry in others:
            if entry.start in checks and not persons.builds_something(entry.caption.title):
                revision.checks[entry.start] = checks[entry.start]
        if numbered.is_a_guess:
            note = (
                "no box or heading says which part is the work, so the numbered entries are "
                "taken for tasks. See `conductor plan`."
            )
            revision.doubts.append(Remark(min(numbered.captions) + 1, note))
    elif are_only_checks and (missed := work_without_tasks(sections, holding)):
        first = min(checks)
        revision.refusal = Remark(
            first + 1,
            f"the only boxes are the checks under '{checks[first]}', so the work under "
            f"'{missed[0].text}' (line {missed[0].start + 1}) would not be done. "
            "Give each piece of work a box, or a heading such as `### Step 1: title`.",
        )
    return revision


def _doubt_of_boxes(sections: Sections, boxes: list[Entry], numbered: NumberedWork) -> list[Remark]:
    """Where the boxes stand apart from the numbered work, and nothing says that they are work."""
    if numbered.is_a_guess:
        return []
    for entry in boxes:
        around = [section.text for section in sections.at(entry.start).outward()]
        says_work = any(_SAYS_WORK.search(text) or wording.names_phase(text) for text in around)
        if says_work or entry.has_own_id or entry.heading_level:
            return []
    note = (
        f"the numbered work from here on is given to nobody, as the tasks are the boxes from line "
        f"{boxes[0].start + 1}. If those are only checks, head them `Verification`."
    )
    return [Remark(min(numbered.captions) + 1, note)]


def _checks_by_phase(sections: Sections, entries: list[Entry]) -> dict[int, str]:
    """The boxes of a closing checklist whose subheadings repeat the names of the phases."""
    found, phases = {}, set()
    has_lists = any(wording.lists_checks(section.text) for section in sections.all)
    for entry in entries if has_lists else []:
        around = list(sections.at(entry.start).outward())
        number = wording.phase_number(entry.phase.text) if entry.phase else None
        lists = [one.text for one in around[1:] if _lists_checks_of_phases(one, around)]
        if not lists or entry.heading_level or entry.has_own_id:
            phases.add(number)
        elif wording.is_stock_gate(entry.caption.title):
            continue
        elif _CONFIRMS.search(lists[0]) or (number and number in phases):
            found[entry.start] = lists[0]
    return found


def _lists_checks_of_phases(section: Section, around: list[Section]) -> bool:
    inner = around[: around.index(section)]
    return (
        wording.lists_checks(section.text)
        and not wording.names_phase(section.text)
        and not _WORK_LIST.search(section.text)
        and any(wording.names_phase(one.text) for one in inner)
    )


def is_gate(sections: Sections, entry: Entry) -> bool:
    headings = [section.text for section in sections.at(entry.start).outward()]
    title = entry.caption.title
    return wording.is_gate(title) or persons.is_a_persons(title, "", [*headings, entry.lead_in])


def checks_around(sections: Sections, entry: Entry) -> str | None:
    """Such boxes may be work, as under "Testing", but are not all of it."""
    if entry.heading_level or entry.has_own_id:
        return None
    if _may_head_checks(entry.lead_in):
        return entry.lead_in
    for section in sections.at(entry.start).outward():
        if wording.names_phase(section.text) or _WORK_LIST.search(section.text):
            break
        if _may_head_checks(section.text):
            return section.text
    return None


def _may_head_checks(heading: str) -> bool:
    # "3. Input validation" and "Step 4: Tests" name work.
    is_in_a_series = re.match(r"\W*(?:\w+ )?\d", heading)
    is_like_checks = not is_in_a_series and len(heading) < 40 and _CONFIRMS.search(heading)
    return bool(is_like_checks or is_about_checking(heading) or _NOT_THE_WORK.match(heading))


def _is_work_list(document: Document, section: Section) -> bool:
    if not (_WORK_LIST.search(section.text) and wording.lists_checks(section.text)):
        return False
    return any("[" in line[:12] for line in document.lines[section.body : section.end])


def _looks_like_work(section: Section, holding: set[Section]) -> bool:
    if announces_work(section.text):
        return True
    parent = section.parent
    is_among_work = (
        parent and parent in holding and not parent.is_title and announces_work(parent.text)
    )
    return (
        bool(is_among_work) and not is_about_checking(section.text) and not is_no_work(section.text)
    )


def work_without_tasks(sections: Sections, holding: set[Section]) -> list[Section]:
    return [
        section
        for section in sections.all
        if section not in holding and not section.is_title and _looks_like_work(section, holding)
        if section.parent and (section.parent in holding or section.parent.is_title)
    ]
