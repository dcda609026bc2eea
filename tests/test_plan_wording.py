"""What a plan says in words: whose a task is, what is finished, and which part is the work."""

import pytest
from test_plans import only, read

from conductor.errors import ConductorError
from conductor.plan.marks import MarkedText
from conductor.plan.model import Mark


@pytest.mark.parametrize(
    "title",
    [
        "Manual test: bake one",
        "[US2] Final manual smoke test",
        "Run manual QA",
        "Manual validation checklist",
        "User acceptance testing",
        "Manually verify the crust",
        "Check the crust on a real phone",
        "Order flour (USER, not the agent)",
        "Order flour\n  - **Owner**: human",
        "Get stakeholder sign-off",
        "Wait for user approval",
        "Check by hand that it is brown",
        "手动验证烤箱",
        "手動確認: 窯",
        "수동 검증: 오븐",
        "Ручная проверка печи",
        "Verificação manual do forno",
        "Vérification manuelle du four",
        "Manuelle Prüfung des Ofens",
    ],
)
def test_a_persons_task_is_a_gate(title):
    assert only(f"- [ ] {title}").gate


@pytest.mark.parametrize(
    "title",
    [
        "Write the manual test guide",
        "Manual test runner for ovens",
        "Manual review queue",
        "Manual refresh button",
        "Manually create the schema",
        "Add a trigger (manual)",
        "Verify that a cook can add a loaf manually",
        "Verify the crust manually, or with a test",
        "UAT environment for the shop",
        "User: add the model",
        "User acceptance of the shop's terms",
        "手动验证码输入",
        "手動テスト機能",
        "Manual test <!-- gate: false -->",
        "Manual test <!-- run: make smoke -->",
    ],
)
def test_what_only_sounds_like_one_is_not(title):
    assert not only(f"- [ ] {title}").gate


def test_a_heading_or_a_caption_gives_its_tasks_to_a_person():
    plan = read("""\
        # Manual testing
        ## Manual entry
        - [ ] Bake

        **Manual tests:**
        - [ ] Taste
        ## Manual Testing
        - [ ] Smell
        - [ ] Write the steps down
        ## For the user
        - [ ] Create an account
        """)
    assert [task.title for task in plan.tasks.values() if task.gate] == ["Taste", "Smell", "Create an account"]


@pytest.mark.parametrize(
    ("text", "state"),
    [
        ("## Task 1: Bake ✅", "done"),
        ("## ✅ Task 1: Bake", "done"),
        ("## Task 1: Bake (DONE)", "done"),
        ("## Task 1: Bake <!-- 3f2a9c1 -->", "done"),
        ("## Task 1: Bake (`3f2a9c1`)", "done"),
        ("## Task 1: Bake\n**Status**: COMPLETE\n- [ ] a step", "done"),
        ("## Phase 1 ✅\n### Task 1: Bake", "done"),
        ("## [x] Phase 1\n### Task 1: Bake", "done"),
        ("## Task 1: Bake a pizza ✅", "done"),
        ("## ~~Task 1: Bake~~", "done"),
        ("## Task 1: Bake\n✅ Done", "done"),
        ("## Task 1: Bake\n**Size**: S | **Status**: Done | **Oven**: hot", "done"),
        ("| Task | Status |\n|-|-|\n| 1 | ✅ |\n## Task 1: Bake", "done"),
        ("| Need | Status |\n|-|-|\n| 1 | ✅ |\n## Task 1: Bake", "pending"),
        ("## Task 1: Bake\n| Column | Value |\n|-|-|\n| status | done |", "pending"),
        ("## Task 1: Mark it with a ✅", "pending"),
        ("## ✅ Tasks\n### Task 1: Bake", "pending"),
        ("## Phase 1 ✅\n### Task 1: Bake\nStatus: to do", "pending"),
        ("## [ ] Task 1: Bake ✅", "pending"),
        ("## Task 1: Show ✅ beside a loaf", "pending"),
        ("## Task 1: Mark the order complete", "pending"),
        ("## Task 1: Revert the oven (3f2a9c1)", "pending"),
        ("## Task 1: Bake\nStatus: Complete, except for the crust", "pending"),
        ("## Task 1: Bake\n```\nstatus: done\n```", "pending"),
    ],
)
def test_work_that_is_called_finished(text, state):
    assert only(text).state == state


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("## Phase 1 ✅ DONE\n- [ ] Bake", "open box"),
        ("# Bread\nStatus: Implemented\n## Step 1: Bake", "work was done"),
        ("## Phase 1\n- [ ] Knead\n## Phase 2\n- Bake", "'Phase 2' looks like work"),
        ("## API changes\n### 1. Knead\n## UI changes\nBake.", "'UI changes' looks like work"),
        ("## Bug 1\n### Steps\n#### Step 1: Knead\n## Bug 2\nIt burns.", "'Bug 2' looks like work"),
        ("## Step 1: Knead\n## Deliverables\n- [ ] A loaf", "given to nobody"),
        ("## Testing\n- [ ] It rises", "heading for checks"),
        ("## Task 1: Bake\n## Implementation checklist\n- [ ] Bake it", "done twice"),
        ("## Phase 1 (parallel)\n- [x] a\n## Phase 2 (parallel)\n- [ ] b\n- [ ] c", "frees neither"),
        ("## Approach\n1. Add flour\n2. Add water", "numbered entries"),
        ("# Bread\n1. Add flour\n2. Add water", "numbered entries"),
    ],
)
def test_a_reading_in_doubt_is_a_warning(text, words):
    [warning] = read(text).warnings
    assert words in warning


CHECKS = "## Verification Checklist\n### Phase 1: Dough\n- [ ] It rises\n## Test plan\n- [ ] It is brown\n"
NUMBERED = {
    "## Implementation\n### Phase 1: Dough\n#### 1.1 Knead\nWell.\n#### 1.2 Bake\n": ["1.1", "1.2"],
    "## Files to modify\n### 1. a.py\n## Step 1: Knead\n## Step 2 — Bake\n": ["1", "2"],
    "## Root cause\n### 1. Cold\n## Changes\n### 1. Knead\n#### Step 1: Fold\n### 2. Bake\n": ["1", "2"],
    "## Phase 1: Knead\n- by hand\n## Phase 2: Bake\n### Success Criteria\n- [ ] hot\n": ["1", "2"],
    "## Phase 1: Knead\n## Phase 2: Bake\n## Phase 3: Sell (future)\n": ["1", "2"],
    "## Changes\n### 1. Knead\n## Tests\n### 2. Bake\n": ["1", "2"],
    "## Part A: Knead\n## Part B: Bake\n## Before merging\n- [ ] Build passes\n": ["A", "B"],
    "## ステップ1: Knead\n## ステップ2: Bake\n## 確認事項\n- [ ] 膨らむ\n": ["1", "2"],
    "## Goals\n1. Eat\n2. Sell\n## Steps\n1. **Knead**\n   well\n2. Bake\n": ["1.1", "1.2"],
}


@pytest.mark.parametrize("checks", ["", CHECKS])
@pytest.mark.parametrize("work", NUMBERED)
def test_numbered_work_is_read_and_reads_the_same_after_each_mark(work, checks):
    text = f"# Bread\n{work}{checks}"
    tasks = list(read(text).tasks.values())
    assert [(task.id, task.title) for task in tasks] == list(zip(NUMBERED[work], ["Knead", "Bake"], strict=True))
    data = text.encode()
    for task in reversed(tasks):
        marked = MarkedText(data, "plan.md", "/project")
        marked.set(marked.find(task.id, task.digest, task.title_digest), Mark("x", "1234567"))
        data = marked.encode()
        again = read(data.decode()).tasks
        assert [(t.id, t.digest) for t in again.values()] == [(t.id, t.digest) for t in tasks]
        assert again[task.id].state == "done"
    assert data.decode().replace("[x] ", "").replace(" <!-- 1234567 -->", "") == text


@pytest.mark.parametrize("word", ["步", "阶段"])
def test_steps_may_be_counted_in_chinese(word):
    assert len(read(f"## 第一{word}：揉面\n## 第二{word}：烘烤\n## 验证\n- [ ] 熟了").tasks) == 2


def test_a_closing_checklist_is_no_work_though_it_names_the_phases():
    assert list(read("## Phase 1\n- [ ] a\n## Checklist\n### Phase 1\n- [ ] it holds").tasks) == ["1.1"]
    assert only("## Checklist\n### Phase 1\n- [ ] Bake").title == "Bake"


def test_a_box_among_the_checks_that_asks_for_work_stays_a_task():
    plan = read("## Step 1: Knead\n## Tests\n- [ ] Write one for the crust\n## Before merging\n- [ ] It is green")
    assert [task.title for task in plan.tasks.values()] == ["Knead", "Write one for the crust"]


def test_a_checklist_of_the_work_is_the_work_unless_there_is_other():
    assert [task.gate for task in read("## 实施清单\n- [ ] 揉面\n## 手工检查\n- [ ] 尝").tasks.values()] == [
        False,
        True,
    ]
    assert only("## Task 1: Bake\n## Development checklist\n- [ ] Baked").title == "Bake"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("# Bread\n## Changes\nKnead, then bake.\n## Testing\n- [ ] It rises", "under 'Changes' .* would not be done"),
        ("# Bread\n## 1. History\n## 2. Kinds of flour", "no tasks found"),
    ],
)
def test_a_plan_whose_work_cannot_be_found_is_refused(text, words):
    with pytest.raises(ConductorError, match=words):
        read(text)
