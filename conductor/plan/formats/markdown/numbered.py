"""Finds work that stands in numbered headings or a numbered list, as plan mode writes it.

A mark changes nothing here, so a plan reads the same before, during and after a run.
"""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from conductor.plan.formats.markdown import wording
from conductor.plan.formats.markdown.document import Document
from conductor.plan.formats.markdown.sections import Section, Sections

_DIGITS = r"\d{1,4}[a-z]?(?:\.\d{1,4}[a-z]?){0,4}(?![a-z\d]|\.\d)"
_NUMBER = rf"(?P<label>{_DIGITS})"
# "Plan B" and "Fix B" are more often alternatives than parts of the work.
_LETTER = r"(?:(?<=step )|(?<=part )|(?<=phase ))(?-i:[A-Z])(?=[:：]| [-–—] )"
_ORDINAL = r"第[一二三四五六七八九十\d]{1,3}"
_AFTER = r" ?(?:[:：.)、]|[-–—](?!\w))? ?"
_STEP = re.compile(
    r"\W*(?:(?:step|change|fix|part|commit|PR|slice|chunk|plan|improvement|paso|passo|schritt|шаг|"
    rf"bước|步骤|步驟|ステップ|改动|修改|krok|adım|langkah) ?#?"
    rf"(?P<label>{_DIGITS}|{_LETTER})|{_ORDINAL}步){_AFTER}",
    re.I,
)
_COUNTED = re.compile(rf"\W*{_NUMBER}(?:[:：.)、] ?| (?:[-–—] )?)(?=\S)")
_PHASE = re.compile(
    rf"\W*(?:{_ORDINAL}(?:阶段|階段)|[^\W\d]+ ?(?P<label>{_DIGITS}|{_LETTER})){_AFTER}", re.I
)
_ITEM = re.compile(rf" {{0,3}}\d{{1,9}}[.)][ \t]++(?:\[[{wording.MARKS}]\] )?")
_LEAD = r"\W*(?:[\d.]+ |[一二三四五六七八九十]、)?"
_LIST_OF_WORK = re.compile(
    rf"{_LEAD}(?:(?:[\w-]+ ){{0,2}}(?:implementation|execution|changes|steps|tasks|fixes|"
    r"modifications|work)(?: (?:plan|steps|order|sequence|phases|slices|tasks|outline|required|"
    r"needed|items|breakdown))?|(?:the |detailed |action |proposed )?plan|to-?do|"
    r"step[- ]by[- ]step|(?:plano? de )?implementa\w+|pasos|passos|étapes|umsetzung|schritte|шаги|"
    r"реализация|план(?: \w+)?|изменения|"
    r"\w{0,4}(?:实施|实现|實施|實作|执行|改动|修改|変更|実装)\w{0,4}|步骤|手順|"
    r"(?:구현|작업|변경)(?: \w+)?)(?: ?[(（:：—–].*|\W*)$",
    re.I,
)
# Numbered headings under these are work too. A numbered list there is as often a description.
_ABOUT_WORK = re.compile(
    rf"{_LEAD}(?:(?:\w+ )?(?:implementation|changes|approach|solution|fix)\b|"
    r"(?:new )?files? (?:to|changed|changes|modified)|"
    r".{0,6}方案)",
    re.I,
)
_NEW_TESTS = re.compile(rf"{_LEAD}(?:new |unit )?tests(?: to \w+)?$", re.I)
_LATER = re.compile(
    r"[(（\[—–-] ?(?:future|later|out of scope|not in scope|post-MVP|将来|后续|未来)(?![\w -]{9})",
    re.I,
)
_NO_WORK = re.compile(
    rf"{_LEAD}(?:(?:[\w-]+ )?(?:context|background|overview|summary|goals?|objectives?|problems?|"
    r"motivation|root causes?|analysis|findings|decisions?|trade-?offs?|alternatives?|options?|"
    r"assumptions|constraints|principles|references|rollback|risks?|questions|timeline|estimates?|"
    r"architecture|requirements|prerequisites|dependencies|scope|status|notes|considerations)"
    r"(?: ?[(:&/—–].*| (?:and|of) .*|\W*)$|(?:current|existing|future|deferred|out of scope|"
    r"non-goals|no changes?|not (?:in|doing)|why|how it works|what we.{1,4} not|follow-?ups?|"
    r"next steps|completed work|examples?)\b|背景|目标|现状|概述|风险)",
    re.I,
)
_TESTING = re.compile(
    rf"{_LEAD}(?:(?:\w+ )?(?:testing|verification|validation|verify|qa)(?: ?[(:&/—–].*|"
    r" (?:and|after) .*|"
    r" (?:plan|strategy|steps|checks|scenarios|approach)\b.*|\W*)$|test (?:plan|scenarios|cases)\b|"
    r"how to (?:test|verify)|测试(?:计划|验证)|验证)",
    re.I,
)
_COMMANDS = re.compile(
    r"\W*(?:add|create|update|implement|write|remove|delete|fix|refactor|replace|move|rename|"
    r"extract|extend|wire|build|modify|change|install|configure|set ?up|migrate|define|make|"
    r"register|expose|convert|use|run|document|edit|introduce|split)\b",
    re.I,
)


class NumberedWork(NamedTuple):
    captions: dict[int, wording.Caption]  # by the line of the heading or the list item
    is_a_guess: bool = False  # no heading says that these are the work


def is_about_checking(heading: str) -> bool:
    return wording.lists_checks(heading) or bool(_TESTING.match(heading))


def is_no_work(heading: str) -> bool:
    return bool(_NO_WORK.match(heading)) or _is_put_off(heading)


def _is_put_off(heading: str) -> bool:
    return wording.says_deferred(heading) or bool(_LATER.search(heading))


def announces_work(heading: str) -> bool:
    is_about_work = any(form.match(heading) for form in (_LIST_OF_WORK, _ABOUT_WORK, _NEW_TESTS))
    return is_about_work and not is_about_checking(heading) and not is_no_work(heading)


def find_numbered_work(document: Document, sections: Sections) -> NumberedWork:
    """The plainest form wins, since a plan often lists its work twice: as files, and as steps."""
    steps = list(_outermost(sections.root, _is_step_or_phase))
    changes = list(_outermost(sections.root, _is_counted_work))
    if all(any(_NEW_TESTS.match(one.text) for one in change.outward()) for change in changes):
        changes = []  # tests alone are not the work
    is_counted = set(changes).__contains__
    if all(any(map(is_counted, step.outward())) for step in steps):
        steps = changes  # any steps are those of a numbered change
    if steps:
        return NumberedWork({part.start: _caption(part) for step in steps for part in _parts(step)})
    for section in _outermost(sections.root, lambda one: _has_list_of_work(document, one)):
        # Only the first, as a second list is the same work again, or is about something else.
        return NumberedWork(_items(document, section))
    counted = list(_outermost(sections.root, lambda section: bool(_COUNTED.match(section.text))))
    captions = {
        section.start: _caption(section) for section in counted if not _is_aside(section.text)
    }
    if not captions:
        lists = (
            _items(document, section)
            for section in sections.all
            if all(announces_work(around.text) for around in section.outward())
        )
        captions = next(filter(None, lists), {})
    commands = sum(bool(_COMMANDS.match(caption.title)) for caption in captions.values())
    is_work_list = len(captions) > 1 and 2 * commands >= len(captions)
    return NumberedWork(captions if is_work_list else {}, is_a_guess=True)


def _is_aside(heading: str) -> bool:
    return is_no_work(heading) or is_about_checking(heading)


def _outermost(section: Section, is_wanted: Callable[[Section], bool]) -> Iterator[Section]:
    for child in section.children:
        if not child.is_title and _is_put_off(child.text):
            continue
        if not child.is_title and is_wanted(child):
            yield child
        elif child.is_title or not _is_aside(child.text):
            yield from _outermost(child, is_wanted)


def _is_step_or_phase(section: Section) -> bool:
    if _STEP.match(section.text):
        return True
    if not (wording.names_phase(section.text) and (found := _PHASE.match(section.text))):
        return False
    # "Phase 1 Verification" is about a phase, and "Phase 5: Verification" is one.
    is_bare = found["label"] and found[0].strip().endswith(found["label"])
    return not (is_bare and wording.lists_checks(section.text))


def _is_counted_work(section: Section) -> bool:
    if not (found := _COUNTED.match(section.text)) or not section.parent:
        return False
    if re.match(r"(?i)no changes?\b", section.text[found.end() :]):
        return False
    return any(announces_work(around.text) for around in section.parent.outward())


def _parts(section: Section) -> list[Section]:
    """A phase gives way to its numbered headings, and a step to those numbered after it."""
    label = _caption(section).label
    is_group = wording.names_phase(section.text) or section.text.lower().startswith("part")

    def is_part(inner: Section) -> bool:
        found = _STEP.match(inner.text) or _COUNTED.match(inner.text)
        return bool(found and (is_group or (found["label"] or "").startswith(f"{label}.")))

    return [part for inner in _outermost(section, is_part) for part in _parts(inner)] or [section]


def _caption(section: Section) -> wording.Caption:
    text = section.text
    found = _STEP.match(text) or _COUNTED.match(text) or _PHASE.match(text)
    assert found
    # With a box, it may be a task by its label alone, and must have the same title then.
    if (usual := wording.read_caption(text, ())).label == found["label"]:
        return usual
    return wording.Caption(text[found.end() :].strip() or text, found["label"])


def _has_list_of_work(document: Document, section: Section) -> bool:
    is_named_so = _LIST_OF_WORK.match(section.text) and not _is_aside(section.text)
    # Deeper in a design, such a list is the steps of one function.
    is_prominent = all(announces_work(around.text) for around in section.outward())
    return bool(is_named_so) and is_prominent and len(_items(document, section)) > 1


def _items(document: Document, section: Section) -> dict[int, wording.Caption]:
    """Their numbers are no labels: `1. [ ] Bake` has none either, and markdown renumbers them."""
    starts = (block.start for block in section.blocks if block.kind == "item" and not block.depth)
    return {
        start: wording.read_caption(found.string[found.end() :], ())
        for start in starts
        if (found := _ITEM.match(document.lines[start])) and found.string[found.end() :].strip()
    }
