"""How plans are read."""

import textwrap
from pathlib import Path

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from conductor.errors import ConductorError
from conductor.plan.analysis import critical_path
from conductor.plan.marks import MarkedText
from conductor.plan.model import Mark
from conductor.plan.reader import read_plan


def read(text):
    return read_plan(textwrap.dedent(text), "plan.md", Path("/project"))


def edges(text):
    return {task.id: " ".join(task.depends_on) for task in read(text).tasks.values()}


def only(text):
    [task] = read(text).tasks.values()
    return task


@pytest.mark.parametrize(
    ("line", "id", "title", "state"),
    [
        ("- [ ] Task: Bake", "1.1", "Bake", "pending"),
        ("* [X] **Task: Bake** 1a2b3c4", "1.1", "Bake", "done"),
        ("+  [~] **Task:** Bake (1a2b3c4)", "1.1", "Bake", "pending"),
        ("1. [/] Task 3.10: Bake", "3.10", "Bake", "pending"),
        ("- [-] **4.5b** Bake", "4.5b", "Bake", "skipped"),
        ("- [x] 1a2b3c4 Task 2: Bake", "2", "Bake", "done"),
        ("- [x] DONE Task 2: Bake", "2", "Bake", "done"),
        ("- [!] T0.1.1 Bake", "T0.1.1", "Bake", "waiting"),
        ("- [?] T007 [P] [US1] Bake", "T007", "[US1] Bake", "waiting"),
        ("- [ ]* 2.3 Bake", "2.3", "Bake", "skipped"),
        ("- [ ] 2.3* (P) Bake", "2.3", "Bake", "skipped"),
        ("- [ ] 3 loaves in `a/**/b`", "1.1", "3 loaves in `a/**/b`", "pending"),
        ("- [-] 1. Bake\n  - _Requirements: 9.1_", "1", "Bake", "pending"),
        ("### Task 1.1: Bake", "1.1", "Bake", "pending"),
        ("### [x] Task 1.1: Bake\n- [ ] a step", "1.1", "Bake", "done"),
        ("#### Task 4: Bake [x]", "4", "Bake", "done"),
        ("## Task 4: Bake\n- [x] one\n### Steps\n- [x] two", "4", "Bake", "done"),
        ("### TASK-001: Bake\n- [ ] a step", "TASK-001", "Bake", "pending"),
        ("### Task 2: Bake the [x] marker ##", "2", "Bake the [x] marker", "pending"),
        ("### Task 2: [x] Bake", "2", "Bake", "done"),
        ("- [ ] [US1] [P] `T013-A` Bake", "T013-A", "Bake", "pending"),
        ("- [x] Completed Task 1.3: Bake", "1.3", "Bake", "done"),
        ("### [ ] T1 — Bake", "T1", "Bake", "pending"),
    ],
)
def test_labels_and_marks(line, id, title, state):
    task = only(line)
    assert (task.id, task.title, task.state) == (id, title, state)


@pytest.mark.parametrize(
    ("title", "is_gate"),
    [
        ("Conductor - User Manual Verification 'Oven'", True),
        ("Conductor - Phase 2 Verification", True),
        ("Phase Verification & Checkpoint", True),
        ("Conductor - 手动验证", True),
        ("Prüfung durch den Nutzer (Protokoll in workflow.md)", True),
        ("手動確認 (workflow.md の手順)", True),
        ("Verificación manual (según workflow.md)", True),
        ("Conductor: Phase 1 Verification", True),
        ("[US1] Manual verification of the oven", True),
        ("User verification endpoint", False),
        ("Update docs (refer to workflow.md)", False),
        ("Update workflow.md", False),
        ("Add email verification", False),
        ("Conductor adapter for the oven", False),
    ],
)
def test_gates_in_their_wordings(title, is_gate):
    assert only(f"- [ ] Task: {title}").gate == is_gate


def test_every_box_that_is_no_task_is_listed_with_its_reason():
    plan = read("""\
        ## Phase 1: Verification
        - [ ] Real
          - [ ] a step
        ### Acceptance Criteria
        - [ ] it holds
        - [ ] Task 9: has an id of its own
        ## 验收标准
        - [x] 好
        ## Phase 2
        **Definition of done:**
        - [ ] green

        ```
        - [ ] sample
        ```
        > - [ ] quoted

        <!--
        - [ ] dropped
        -->
        - [P] tasks = a legend
        -[ ] cramped
        ### Files for Task 1
        """)
    assert [task.title for task in plan.tasks.values()] == ["Real", "has an id of its own"]
    words = {3: "step", 5: "Acceptance", 8: "验收", 11: "Definition", 14: "code", 16: "quot", 19: "comment", 22: "form"}
    assert [line for line, _ in plan.ignored_boxes] == list(words)
    assert all(words[line] in reason for line, reason in plan.ignored_boxes)
    assert [warning[:10] for warning in plan.warnings] == ["plan.md:22"]


def test_a_sample_with_nested_fences_leaks_no_task():
    plan = read("## Task 1: A\n```markdown\n```sh\nls\n```\n## Task 7: Sample\n```\nthe rest\n## Task 2: B\n")
    assert list(plan.tasks) == ["1", "2"] and "the rest" in plan.tasks["1"].text


def test_ids_are_positional_where_labels_restart_and_distinct_where_they_repeat():
    assert list(read("## Phase 0\n- [ ] Task 1: a\n- [ ] b\n## Phase 2.5\n- [ ] Task 1: c\n").tasks) == [
        "1.1",
        "1.2",
        "2.1",
    ]
    plan = read("- [x] 1.1 a\n- [ ] 1.1 a\n")
    assert list(plan.tasks) == ["1.1", "1.1-2"] and "also at line 1" in plan.warnings[0]


def test_a_flush_parent_is_a_container():
    plan = read("- [ ] 1. Bread\n  - use rye\n- [ ] 1.1 Knead\n- [ ] 1.2 Bake\n- [ ] 2. Eat\n")
    assert list(plan.tasks) == ["1.1", "1.2", "2"] and "use rye" in plan.tasks["1.2"].text


def test_order_is_the_fewest_edges():
    assert edges("- [ ] T1 a\n- [x] T2 [P] b\n- [ ] T3 [P] c\n### More\n- [ ] T4 [P] d\n- [ ] T5 e\n") == {
        "T1": "", "T2": "T1", "T3": "T1", "T4": "T2 T3", "T5": "T4",
    }  # fmt: skip


def test_document_order_never_reverses_a_declared_edge():
    assert edges("- [ ] T1 a <!-- deps: T3 -->\n- [ ] T2 b <!-- deps: none -->\n- [ ] T3 c\n- [ ] T4 d\n") == {
        "T1": "T3", "T2": "", "T3": "T2", "T4": "T1",
    }  # fmt: skip


def test_phase_comments_and_gates():
    assert edges("""\
        ## Phase 1
        <!-- execution: parallel -->
        - [ ] Task 1: a
        - [ ] Task 2: b
          <!-- depends: task1 -->
        - [ ] Task 3: c
        - [ ] Task: Conductor - Phase 1 Verification
        ## Phase 2
        <!-- depends: -->
        - [ ] Task 1: free of the gate
        ## Phase 3
        <!-- Depends: Phase 1 -->
        - [ ] Task 1: d
        ## Phase 4
        - [ ] Task 1: bound all the same <!-- deps: none -->
        - [ ] Task 2: e <!-- deps: task2.1 -->
        """) == {
        "1.1": "", "1.2": "1.1", "1.3": "", "1.4": "1.2 1.3", "2.1": "", "3.1": "1.4", "4.1": "1.4", "4.2": "1.4 2.1",
    }  # fmt: skip


@pytest.mark.parametrize(
    ("prose", "expected"),
    [
        (" (depends on T001, T003)", "T001 T003"),
        (" (depends on T001-T003)", "T001 T002 T003"),
        ("\n  - **Depends on**: T002 and T003", "T002 T003"),
        ("\n  **Dependencies**: Task 1-2", "T001 T002"),
        ("\n  - **Dependencies:** None", ""),
        ("\n  - _Requirements: 1.1_", ""),
    ],
)
def test_dependencies_in_prose_add_edges(prose, expected):
    assert edges(f"- [ ] T001 [P] a\n- [ ] T002 [P] b\n- [ ] T003 [P] c\n- [ ] T004 [P] d{prose}\n")["T004"] == expected


def test_prose_that_names_no_task_warns_and_keeps_document_order():
    plan = read("- [ ] 1. (P) a\n- [ ] 2. (P) b\n  - Depends on: Python 1 and the oven\n")
    assert plan.tasks["2"].depends_on == ["1"] and "names no task" in plan.warnings[0]


@pytest.mark.parametrize(
    ("text", "files"),
    [
        (
            "- [ ] a <!-- Files: ./a.py, src\\b.py, `c/{d,e}.py`, /project/f (new) -->",
            ["a.py", "src/b.py", "c/{d,e}.py", "f"],
        ),
        ("- [ ] a\n  - **Files**: `a.py` (delete), `src/b/`", ["a.py", "src/b"]),
        ("- [ ] a\n  - **Files**: validation only", []),
        ("- [ ] a <!-- files: (manual testing, no code) -->", []),
        ("- [ ] a <!-- files: b.py (read, write), resource:db -->", ["b.py", "resource:db"]),
        ("- [ ] a\n  **Files to create/modify:** [src/a.ts](../src/a.ts)", ["src/a.ts"]),
        (
            "- [ ] T1 Add app/(auth)/a.tsx, r/+page.svelte\n  and src/é.py per contracts/api.md",
            ["app/(auth)/a.tsx", "r/+page.svelte", "src/é.py"],
        ),
        (
            "### Task 1: a\n**Files:**\n- Create: `a/b.py`\n- Modify: `c.py:12-30`\n- `d.md`\n\n- [ ] see `e.py`",
            ["a/b.py", "c.py", "d.md"],
        ),
        ("- [ ] T001 Add Node.js input/output to src/io.ts and `docs/`, per plan.md.", ["docs", "src/io.ts"]),
    ],
)
def test_files_in_every_form(text, files):
    assert only(text).files == files


def test_only_a_real_comment_gives_a_command():
    task = only(
        "- [ ] Explain `<!-- run: rm x -->`\n  Run: `pytest`\n  ```\n  <!-- run: rm y -->\n  ```\n  - [ ] step <!-- run: z -->\n"
    )
    assert task.run is None
    assert only("- [ ] a\n<!-- RUN: make a, b -->\n").run == "make a, b"


GRAPH = """\
    Execution Mode: SEQUENTIAL
    ```yaml
    dag:
      nodes:
        - {id: 1.10, name: Long, files: [a.py], estimated_duration: 2 hours}
        - {id: 1.1, name: Short, type: Whatever, files: ["*.py"], estimated_duration: 5m}
        - id: last
          depends_on: [1.10, "1.1"]
          acceptance: [one, two]
      parallel_groups:
        - {id: g, tasks: [1.1, 1.10], conflict_free: true}
    ```
    ### Task 1.10: Named otherwise
    ### Task 1.1: Short
    ## Progress
    - [ ] 1.10 Long
    - [ ] 1.1 Short
    - [ ] 1.2 Appended (deferred)
    """


def test_the_yaml_graph_is_joined_by_id():
    plan = read(GRAPH)
    assert edges(GRAPH) == {"last": "1.10 1.1", "1.10": "", "1.1": "", "1.2": "last"}
    assert len(plan.tasks["1.10"].boxes) == 2 and plan.tasks["last"].acceptance == "- one\n- two"
    assert (plan.groups[0].id, plan.groups[0].conflict_free, plan.groups[0].shared_resources) == (
        "g",
        False,
        ["*.py", "a.py"],
    )
    assert critical_path(plan) == ["1.10", "last", "1.2"] and isinstance(plan.graph, nx.DiGraph)
    assert [any(word in w for w in plan.warnings) for word in ("SEQUENTIAL", "missing from", "deferred")] == [True] * 3


def test_a_unit_takes_in_what_lies_between_its_members():
    plan = read("- [ ] T1 red <!-- lands_with: T3 -->\n- [ ] T2 stub\n- [ ] T3 green\n- [ ] T4 more\n")
    assert [task.unit for task in plan.tasks.values()] == [["T1", "T2", "T3"]] * 3 + [[]]


PIECES = st.sampled_from(
    [
        *("- [ ] ", "- [x] ", "  - [~] ", "1. [ ] ", "### ", "## Phase 1", "Task 1: ", "Task: ", "T1 ", "T2 ", "1.1 "),
        *("[P] ", "<!-- ", " -->", "deps: ", "depends: ", "files: ", "lands_with: ", "id: ", "gate: true", "**", "`"),
        *(
            "```yaml\ndag:\n  nodes:\n",
            "    - {id: 1}\n",
            "```\n",
            "\n",
            "\n",
            "\r\n",
            "\r",
            "\t",
            "> ",
            "---\n",
            "é",
            "a",
        ),
    ]
)
TEXTS = st.lists(PIECES | st.text(max_size=3), max_size=40).map("".join)


@given(TEXTS)
@pytest.mark.slow
def test_any_text_gives_an_acyclic_plan_or_a_clean_error(text):
    try:
        plan = read_plan(text, "plan.md", Path("/project"))
    except ConductorError as error:
        assert str(error).startswith("plan.md:")
    else:
        assert nx.is_directed_acyclic_graph(plan.graph)


@given(TEXTS, st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_marking_changes_only_the_mark(rest, encoding):
    data = f"- [ ] First\r\n### Task 2: Second  \n{rest}".encode(encoding, "replace")
    try:
        before = read_plan(data.decode(encoding), "plan.md", Path("/project"))
        text = MarkedText(data, "plan.md", "/project")
    except ConductorError:
        return
    for task in before.tasks.values():
        text.set(task, Mark("x", "1234567"))
    after = read_plan(text.encode().decode(encoding), "plan.md", Path("/project"))
    assert [(t.id, t.digest, t.depends_on) for t in after.tasks.values()] == [
        (t.id, t.digest, t.depends_on) for t in before.tasks.values()
    ]
    assert all(task.state == "done" for task in after.tasks.values() if task.boxes)
    for task in before.tasks.values():
        for box in task.boxes:
            text.set(task, Mark(box.mark or " "))
    if all(len(task.boxes) < 2 for task in before.tasks.values()):
        assert text.encode().decode(encoding).replace("[ ] ", "") == data.decode(encoding).replace("[ ] ", "")


PARALLEL = "- [ ] T001 [P] a\n- [ ] T002 [P] b{}\n- [ ] T003 [P] c\n"


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (" <!-- deps: none, parallel: pg-1 -->", ""),
        (" <!-- deps: T001, T003, parallel: pg-2 -->", "T001 T003"),
        (" <!-- depends: none | owns: x -->", ""),
        (" <!-- deps: none (free) -->", ""),
        ("\n  and more (depends on T001)", "T001"),
        (" **Dependencies**: T001", "T001"),
        (" [depends on T001]", "T001"),
        (" (needs T001)", "T001"),
        ("\n  - Depends on T001", "T001"),
        ("\n  **Depends-on**: T001", "T001"),
        ("\n  **Depends on**: T001 (can run in parallel with T003)", "T001"),
        ("\n  **Depends on**: T001; blocks T003", "T001"),
        ("\n  **Dependencies**: None. Blocks T003.", ""),
    ],
)
def test_a_dependency_is_taken_and_what_is_none_is_not(words, expected):
    assert edges(PARALLEL.format(words))["T002"] == expected


def test_a_cycle_through_prose_is_a_warning():
    plan = read("- [ ] T1 a (depends on T2)\n- [ ] T2 b (depends on T1)\n")
    assert plan.tasks["T2"].depends_on == ["T1"] and "cycle" in plan.warnings[0]


def test_a_task_of_another_phase_and_a_phase_with_no_tasks():
    start = "## Phase 0\nProse.\n## Phase 1\n- [ ] Task 1: a\n- [ ] Task 2: b\n## Phase 2\n<!-- depends: phase0 -->\n- [ ] Task 1: c\n"
    assert edges(start + "  - Depends on: Phase 1 Task 2\n")["2.1"] == "1.2"
    assert edges(start + "  <!-- depends: phase1.task1 -->\n")["2.1"] == "1.1"


def test_a_command_keeps_its_commas_and_colons():
    assert only("- [ ] a <!-- timeout: 5s, run: echo a, b: c | cat -->").run == "echo a, b: c | cat"


@pytest.mark.parametrize("top", ["nodes:", "dag:\n nodes:"])
def test_a_graph_that_a_task_is_about_stays_text(top):
    task = only(f"### Task 1: Add the pipeline\n```yaml\n{top}\n  - id: build\n    run: make\n```\n")
    assert task.run is None and "run: make" in task.text


def test_other_ways_to_write_a_graph():
    listed = "```yaml\ndag:\n  - id: a\n  - {id: b, needs: [a]}\n  - id: c\nedges: [{from: b, to: c}]\nparallel_groups: [[a, z]]\n```"
    assert edges(listed) == {"a": "", "b": "a", "c": "b"} and "unknown tasks: z" in read(listed).warnings[0]


def test_only_a_bare_number_can_be_a_container_and_its_mark_and_id_pass_to_its_tasks():
    assert list(read("- [ ] T012 Build\n- [ ] T012.1 Lint\n").tasks) == ["T012", "T012.1"]
    plan = read("- [ ]* 1. Extras\n- [ ] 1.1 a\n- [ ] 1.2 b\n- [ ] 2. c <!-- deps: 1 -->\n")
    assert (plan.tasks["1.2"].state, plan.tasks["2"].depends_on) == ("skipped", ["1.1", "1.2"])


def test_a_gate_is_not_lost_under_a_heading_through_phases_or_as_a_node():
    gate = "- [ ] Task: Conductor - User Manual Verification\n"
    assert [task.gate for task in read(f"### Task 1: a\n- [ ] step\n{gate}").tasks.values()] == [False, True]
    assert "holds nothing" in read(f"- [ ] a\n  {gate}").warnings[0]
    later = "## Phase 2\n<!-- depends: phase1 -->\n- [ ] b\n## Phase 3\n<!-- depends: phase2 -->\n- [ ] c <!-- deps: none -->\n"
    assert edges(f"## Phase 1\n{gate}{later}")["3.1"] == "1.1"
    nodes = "```yaml\ndag:\n  nodes: [{id: 1.1}, {id: g, gate: true, phase: 1}, {id: 2.1}]\n```"
    assert edges(f"## Phase 1\n- [ ] 1.1 a\n## Phase 2\n- [ ] 2.1 b\n## Graph\n{nodes}") == {
        "1.1": "",
        "g": "1.1",
        "2.1": "g",
    }


@pytest.mark.parametrize(
    ("heading", "has_tasks"),
    [
        *(
            (text, False)
            for text in ["5. Risks", "Verification Results", "Done When", "Notes for the cook", "Final Phase Checklist"]
        ),
        *(
            (text, True)
            for text in ["Phase 2: Checklist model", "4. Validation", "Email Verification", "Implementation Checklist"]
        ),
    ],
)
def test_which_headings_hold_tasks(heading, has_tasks):
    assert len(read(f"# Phase 3: Title\n## Phase 1\n- [ ] a\n## {heading}\n- [ ] b\n").tasks) == 1 + has_tasks


def test_one_repeated_label_does_not_discard_the_others():
    plan = read("## Phase 1\n- [ ] T001 a\n## Phase 2\n- [ ] T002 b\n## Recap\n- [ ] T001 a\n")
    assert list(plan.tasks) == ["T001", "T002", "T001-2"]


@pytest.mark.parametrize("hidden", ["- [WIP] b", "## More\n\n    - [ ] b", "\n```\n### Task 2: b"])
def test_what_looks_like_a_task_and_does_not_run_is_warned_of(hidden):
    assert len(read(f"- [ ] a\n{hidden}\n").warnings) == 1


def test_a_name_comment_gives_the_title_and_leaves_the_digest():
    plain, named = only("- [ ] Bake it"), only("- [ ] Bake it <!-- name: Bread, at last -->")
    assert (named.title, named.digest, named.title_digest) == ("Bread, at last", plain.digest, plain.title_digest)


@pytest.mark.parametrize(
    ("phase", "is_ignored"),
    [("2", False), ("Phase 2", False), ("phase2", False), ("Oven", False), ("1", True), ("Dough", True), ("7", True)],
)
def test_a_phase_comment_that_contradicts_its_heading_is_a_warning(phase, is_ignored):
    plan = read(f"## Phase 1: Dough\n- [ ] Knead\n## Phase 2: Oven\n- [ ] Heat <!-- phase: {phase} -->")
    assert [warning.startswith(f"plan.md:4: `phase: {phase}` is ignored") for warning in plan.warnings] == [
        True
    ] * is_ignored


def test_phase_comments_make_the_phases_of_a_list_with_no_headings():
    text = """
    - [ ] Knead <!-- phase: 1 --> <!-- deps: none -->
    - [ ] Heat <!-- phase: 2 --> <!-- deps: none -->
    - [ ] Shape <!-- phase: 1 --> <!-- deps: none -->
    - [ ] Bake <!-- deps: phase1 -->
    """
    assert edges(text)["1.4"] == "1.1 1.3"
