"""Joins tasks that only write failing tests to the work that makes them pass."""

import re
from contextlib import suppress
from itertools import groupby, takewhile

from conductor.errors import PlanError
from conductor.plan.model import Plan, Task
from conductor.plan.units import Link, form_units

_FAILING_TESTS = re.compile(
    r"(?:^\W*|\b(?:writ|add|creat|implement|defin|commit)\w*\b.{0,40})\bfailing\b.{0,40}\btests?\b|"
    r"\btests?\b.{0,60}\b(?:must|should|to|that|they) fail\b|"
    r"\bred phase\b|[(\[]red[)\]]|^red\b ?[:–—-]|^(?:write|add) .{0,30}\btests? first\b",
    re.I,
)
_MAKES_THEM_PASS = re.compile(
    r"^(?:fix|repair|remove|delete|investigate)|\b(?:(?<!the )green|green phase|pass(?:es)?|"
    r"(?:and|then) implement)\b",
    re.I,
)
_WRITES_TESTS = re.compile(r"(?:write|create|add) (?:[\w/-]+ ){0,3}tests?\b(?P<about>.*)", re.I)
_SEES_THEM_FAIL = re.compile(
    r"(?:run|verify|confirm|ensure|check|see|watch)\b.*\b(?:fail|red\b)", re.I
)
_IMPLEMENTS = re.compile(r"implement", re.I)
# Spec Kit's headings: "Tests for User Story 1", and earlier "Phase 3.2: Tests First (TDD)".
_BLOCK_OF_TESTS = re.compile(r"\btests for user story\b|\btests first\b|\btests\b.*\bTDD\b", re.I)
_SAYS_NOTHING = {
    "implement",
    "write",
    "create",
    "test",
    "tests",
    "unit",
    "with",
    "that",
    "the",
    "for",
    "and",
}


def writes_failing_tests(task: Task) -> bool:
    """By its own words, or its heading's."""
    if _BLOCK_OF_TESTS.search(task.section_title):
        return True
    return bool(_FAILING_TESTS.search(task.wording)) and not _MAKES_THEM_PASS.search(task.wording)


def join_tests_first(plan: Plan) -> None:
    """Leaves alone whatever a person has given a `lands_with`."""
    declared = [(task.id, task.unit[0]) for task in plan.tasks.values() if task.unit]
    links: list[Link] = []
    for is_gate, stretch in groupby(plan.tasks.values(), key=lambda task: task.gate):
        work = [] if is_gate else [task for task in stretch if task.is_open]
        for position, task in enumerate(work):
            if not task.unit and not task.lands_alone:
                partners = _made_to_pass_by(work, position)
                links += [(task.id, other.id) for other in partners if not other.lands_alone]
    with suppress(PlanError):  # only a guess, so no reason to refuse the plan
        form_units(plan.tasks, [*declared, *links] if links else [])


def _made_to_pass_by(work: list[Task], position: int) -> list[Task]:
    task = work[position]
    if not writes_failing_tests(task) and not _comes_before_its_code(work, position):
        return []
    later = [other for other in work[position + 1 : position + 200] if not _only_tests(other)]
    if not later:
        return []
    if _BLOCK_OF_TESTS.search(task.section_title):
        return list(takewhile(lambda other: other.section == later[0].section, later))
    if dependants := [other for other in later if task.id in other.declared_edges]:
        return dependants[:1]
    # The tests may cover several steps, up to the next that is about something else.
    after_first = work[work.index(later[0], position) + 1 :]
    return [later[0], *takewhile(lambda other: _implements_part_of(other, task), after_first)]


def _only_tests(task: Task) -> bool:
    is_about_tests = _WRITES_TESTS.match(task.wording) or _SEES_THEM_FAIL.match(task.wording)
    return writes_failing_tests(task) or bool(is_about_tests)


def _comes_before_its_code(work: list[Task], position: int) -> bool:
    """As in "Write tests for the cart", "Implement the cart".

    More often, tests follow their code.
    """
    task, following = work[position], work[position + 1 : position + 2]
    tests = _WRITES_TESTS.match(task.wording)
    if not tests or not following or following[0].phase is not task.phase:
        return False
    if not _IMPLEMENTS.match(following[0].wording):
        return False
    about = _topics(tests["about"])
    before = task.phase.tasks[: task.phase.tasks.index(task)][-1:]
    behind = len(about & _topics(before[0].wording)) if before else 0
    is_first = not before or _implements_after_tests(task.phase.tasks, before[0])
    return len(about & _topics(following[0].wording)) > behind or (not about and is_first)


def _implements_after_tests(tasks: list[Task], task: Task) -> bool:
    """Is it the second of an earlier such pair?"""
    position = tasks.index(task)
    return position > 0 and _only_tests(tasks[position - 1]) and _only_tests(tasks[0])


def _implements_part_of(task: Task, tests: Task) -> bool:
    is_related = not _topics(task.wording).isdisjoint(_topics(tests.wording))
    return task.phase is tests.phase and bool(_IMPLEMENTS.match(task.wording)) and is_related


def _topics(title: str) -> set[str]:
    words = set(re.findall(r"[^\W\d_]{3,}", title.lower())) - _SAYS_NOTHING
    return {word.removesuffix("s") for word in words}
