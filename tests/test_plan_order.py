"""The order that a plan states in words."""

import json

import pytest
from test_plans import edges, read

THREE = "- [ ] T001 [P] a\n- [ ] T002 [P] b\n- [ ] T003 [P] c\n## Dependencies\n"


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("- T001 blocks T002, T003", ["", "T001", "T001"]),
        ("- The base (T001) before the rest (T002-T003)", ["", "T001", "T001"]),
        ("- T002 and T003 can run in parallel after T001", ["", "T001", "T001"]),
        ("- After T001, do T003", ["", "", "T001"]),
        ("- T003 depends on T001; can run in parallel with T002", ["", "", "T001"]),
        ("- T003 needs all the models", ["", "", "T001 T002"]),
        ("- T003 blocks T001", ["T003", "", ""]),
        ("- 模型 (T001) 在页面 (T003) 之前", ["", "", "T001"]),
        ("```\nT001 → T002 → T003\n```", ["", "T001", "T002"]),
        ("```\nT001\n ├─ T002\n └─ T003\n```", ["", "T001", "T001"]),
        ("```mermaid\ngraph TD\n  T001[a] --> T003[c]\n```", ["", "", "T001"]),
        ("| Task | Depends on | Parallel with |\n|-|-|-|\n| T003 | T001 | T002 |", ["", "", "T001"]),
        ("- T001 blocks all the others", ["", "T001", "T001"]),
        ("- Everything depends on T001", ["", "T001", "T001"]),
        ("- T001 goes first", ["", "T001", "T001"]),
        ("- T001, then T002 and T003 in parallel", ["", "T001", "T001"]),
        ("- Wave 1: T001\n- Wave 2: T002, T003", ["", "T001", "T001"]),
        ("```\nT001\n ↓\nT002, T003\n```", ["", "T001", "T001"]),
        ("```mermaid\ngraph TD\nA[T001 a]\nB[T003 c]\nA --> B\n```", ["", "", "T001"]),
        ("| Id | Prerequisites |\n|-|-|\n| T003 | T001 |", ["", "", "T001"]),
        ("## Notes\nT003 depends on T001.", ["", "", "T001"]),
        ("## Notes\nT001 depends on T003.", ["", "", "T001"]),
        ("- The model (T001) and the page (T002) can run in parallel", ["", "", ""]),
        ("- T003 → all work on ROS 1", ["", "", ""]),
        ("- flask 3.1, python 3", ["", "", ""]),
    ],
)
def test_a_section_on_dependencies_is_read(words, expected):
    assert list(edges(THREE + words).values()) == expected


STORIES = """\
## Phase 1: Foundational
- [ ] T1 a
## Phase 2: User Story 1 - Knead
- [ ] T2 b in src/b.py
## Phase 3: User Story 2 - Bake
- [ ] T3 {}
## Phase 4: Polish
- [ ] T4 d
## Dependencies
"""
FREE = "- **User Story 2 (P2)**: Can start after Foundational - No dependencies on other stories"


@pytest.mark.parametrize(
    ("title", "words", "is_free"),
    [
        ("c", FREE, True),
        ("c", "- US1 and US2 can run in parallel", True),
        ("c", "- **US2 (Phase 3)**: Depends on Phase 1", True),
        ("c in src/b.py", FREE, False),
        ("extend what T2 made", FREE, False),
        ("c", f"{FREE}\n- US1 blocks US2", False),
        ("c", "- US2: Can start after Foundational - May integrate with US1 but is independently testable", False),
        ("c", "- US2: After Phase 1; needs the dough", False),
        ("c", "- US1 and US2 are independent, but share the oven", False),
        ("c", "- US1 and US2 cannot run in parallel", False),
        ("c", "- US1 and US2 are not independent", False),
        ("c", "- US2 is independent of US1 except for the oven", False),
        ("c", "- US2 can be tested independently of US1", False),
        ("c", "- US1 and US2 could run in parallel, but take them one at a time", False),
        ("c", "- US1 and US2 can run in parallel (both edit the menu)", False),
        ("c", "- Tests for US1 and US2 can run in parallel", False),
    ],
)
def test_stories_run_side_by_side_only_where_the_plan_plainly_says_so(title, words, is_free):
    found = edges(STORIES.format(title) + words)
    assert (found["T3"], found["T4"]) == (("T1", "T2 T3") if is_free else ("T2", "T3"))


@pytest.mark.parametrize(
    ("last", "expected"),
    [
        (" None", ""),
        ("\n- Task 2", "2"),
        (" Task 1 and all the others", "1 2 3"),
        (" the oven", "2 3"),
        (" None, once the rest is in", "2 3"),
        ("", "2 3"),
    ],
)
def test_dependencies_on_every_task_replace_document_order(last, expected):
    fields = [" None", " Task 1", " Task 1", last]
    found = edges("".join(f"### Task {n}: a\n**Depends on**:{field}\n" for n, field in enumerate(fields, 1)))
    assert found == {"1": "", "2": "1", "3": "1", "4": expected}


def test_fields_that_never_look_beyond_their_phase_leave_the_phases_in_order():
    text = "## Phase 1\n### Task 1: a\nDepends on: none\n### Task 2: b\nDepends on: Task 1\n"
    assert edges(text + "## Phase 2\n### Task 3: c\nDepends on: none\n")["3"] == "2"


def test_a_story_in_brackets_does_not_widen_the_phase_before_it():
    text = "## Phase 1: US2\n- [ ] T1 a\n## Phase 2: US1\n- [ ] T2 b\n## Phase 3: US2\n- [ ] T3 c\n"
    assert edges(text + "## Dependencies\n- Phase 3 (US2): Depends on Phase 2") == {"T1": "", "T2": "T1", "T3": "T2"}


@pytest.mark.parametrize(
    ("heading", "closing", "expected"),
    [
        ("Loaves (parallel)", "", "T1"),
        ("Loaves — can run in parallel", "", "T1"),
        ("Loaves", "## Order\n- Wave 1: T1\n- Wave 2: T2, T3", "T1"),
        ("Loaves (parallel)", "## Notes\nT3 requires T2.", "T2"),
        ("Loaves (parallel with Phase 1)", "", "T2"),
        ("Loaves (not parallel)", "", "T2"),
        ("Parallel ovens", "", "T2"),
    ],
)
def test_a_heading_or_a_wave_sets_tasks_side_by_side(heading, closing, expected):
    text = f"## Phase 1\n- [ ] T1 a\n## Phase 2: {heading}\n- [ ] T2 b\n- [ ] T3 c\n{closing}"
    assert edges(text)["T3"] == expected


@pytest.mark.parametrize(("needed", "expected"), [("T1", "T1"), ("Python 3", "")])
def test_a_prerequisite_is_a_dependency_if_it_is_a_task(needed, expected):
    text = f"- [ ] T1 [P] a\n- [ ] T2 [P] b\n  - Prerequisites: {needed}"
    assert edges(text)["T2"] == expected and not read(text).warnings


def with_waves(*waves):
    block = json.dumps({"waves": [{"id": n, "tasks": wave.split()} for n, wave in enumerate(waves)]})
    tasks = "- [ ] 1. a\n  - [ ] 1.1 s\n  - [ ] 1.2 s\n- [ ] 2. Checkpoint\n- [ ] 3. b\n  - [ ] 3.1 s\n"
    return f"{tasks}## Task Dependency Graph\n```json\n{block}\n```\n"


@pytest.mark.parametrize(
    ("waves", "first", "last"),
    [
        (["1 3"], "", ""),
        (["1.1 1.2 3.1"], "", ""),
        (["1.1", "1.2 3.1"], "", "2"),
        (["3.1", "1.1", "1.2"], "3", ""),
    ],
)
def test_waves_order_the_tasks_that_hold_their_steps(waves, first, last):
    assert edges(with_waves(*waves)) == {"1": first, "2": "1", "3": last}


@pytest.mark.parametrize("text", [with_waves("1 3 9"), with_waves("1 3").replace("]}]", "]")])
def test_waves_that_cannot_be_followed_are_a_warning(text):
    assert edges(text)["3"] == "2" and "document order" in read(text).warnings[0]
