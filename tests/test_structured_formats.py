"""Task Master, Ralph, GSD and Cursor: plans whose marks are statuses."""

import json

import pytest
from harness import CONDUCTOR, await_, signal_

from conductor.errors import ConductorError
from conductor.plan.adding import with_task
from conductor.plan.formats.known import require_comments
from conductor.plan.marks import MarkedText
from conductor.plan.model import Mark, NewTask
from conductor.plan.reader import read_plan
from conductor.plan.versions import differ_only_in_marks

WORK = 'echo work >> "$CONDUCTOR_TASK_ID.txt"'


def item(id, title, status="pending", needs=(), **more):
    return {"id": id, "title": title, "status": status, "dependencies": list(needs), **more}


def tagged(*tasks, **tags):
    return json.dumps({"master": {"tasks": tasks}, **{k: {"tasks": v} for k, v in tags.items()}}, indent=2)


TASK_MASTER = tagged(
    item(1, "Café model", details="Keep the year.", testStrategy="touch never", subtasks=[item(1, "Fields")]),
    item(2, "Manual verification", needs=[1]),
)
RALPH = json.dumps(
    {
        "description": "Keep the year.",
        "userStories": [
            {"id": "US-2", "title": "Manual verification", "priority": 2, "passes": False},
            {
                "id": "US-1",
                "title": "Café model",
                "acceptanceCriteria": ["touch never"],
                "priority": 1,
                "passes": False,
            },
        ],
    },
    indent=2,
)
GSD = """---
phase: 01-shelf
plan: 01
---
<objective>Keep the year.</objective>
<tasks>
<task type="auto">
  <name>Task 1: Café model</name>
  <action>Return List<Book> if a && b.</action>
  <verify>touch never</verify>
</task>
<task type="checkpoint:human-verify" gate="blocking">
  <what-built>The shelf</what-built>
</task>
</tasks>
<verification>
- [ ] The tests pass
</verification>
"""
CURSOR = """---
name: Shelf
todos:
  - id: model
    content: Café model: touch never #1
    status: pending
  - id: look
    content: Manual verification
    status: "pending"
    dependencies:
      - model
---
Keep the year.
"""
TASKS_JSON, GSD_PLAN = ".taskmaster/tasks/tasks.json", ".planning/phases/01-shelf/01-01-PLAN.md"
# The track's name, its file and text, its first task and its gate.
PLANS = [
    ("taskmaster", TASKS_JSON, TASK_MASTER, "1.1", "2"),
    ("ralph", "scripts/ralph/prd.json", RALPH, "US-1", "US-2"),
    ("01-01-PLAN", GSD_PLAN, GSD, "1", "2"),
    ("shelf.plan", ".cursor/plans/shelf.plan.md", CURSOR, "model", "look"),
]
each_format = pytest.mark.parametrize(("track", "file", "text", "first", "gate"), PLANS, ids=[p[0] for p in PLANS])


def states(plan):
    return {name: task.state.value for name, task in plan.tasks.items()}


@each_format
@pytest.mark.slow
def test_a_plan_is_run_sent_back_and_finished(project, track, file, text, first, gate):
    path = project.write(file, text.replace("\n", "\r\n").encode("utf-16"))
    project.init_git()

    def execute(code):
        return project.run("execute", track, "--json", "--worker-cmd", WORK, code=code)

    execute(3)
    prompt = next(path.parent.glob(f".message-bus/*/logs/w*-{first}.prompt.md")).read_text()
    assert all(words in prompt for words in ("Café model", "Keep the year.", "touch never"))
    ticked = path.read_bytes()
    project.run("reject", track, first, "--note", "Once more")
    path.write_bytes(ticked)  # a stale copy must not undo that
    project.run("reject", track, gate, "--note", 'No "year": <task> #2')
    execute(3)
    assert project.landed().count(first) == 2
    assert f"{gate}-fix" in project.landed()
    project.run("approve", track, gate)
    execute(0)
    assert set(states(read_plan(path.read_text("utf-16"), file, project.root)).values()) == {"done"}
    assert project.git("status", "--porcelain") == ""
    assert not (project.root / "never").exists()


@each_format
def test_marks_and_added_tasks_change_nothing_else(tmp_path, track, file, text, first, gate):
    source = text.replace("\n", "\r\n").encode("cp1252")
    marked, task = MarkedText(source, file, str(tmp_path)), read_plan(text, file, tmp_path).tasks[first]
    marked.set(task, Mark("x", "abc1234"))
    assert marked.encode() != source
    assert differ_only_in_marks(source, marked.encode())
    assert read_plan(marked.encode().decode("cp1252"), file, tmp_path).tasks[first].digest == task.digest
    grown, added = with_task(source, file, tmp_path, NewTask("p1", "Add: a #tag", "<b>\n- [ ] x"), None)
    assert (added.title, added.depends_on) == ("Add: a #tag", [gate])
    assert "<b>" in added.text
    assert grown.count(b"\n") == grown.count(b"\r\n")
    with pytest.raises(ConductorError, match="no place for the comments"):
        require_comments(file, text)


@pytest.mark.slow
def test_a_story_added_during_a_run_is_taken_in(project):
    stories = [{"id": "a", "title": "A", "passes": False}]
    project.write("prd.json", json.dumps({"userStories": stories}))
    project.init_git()
    worker = f"{signal_('begun')}; {await_('go')}; {WORK}"
    run = project.spawn(CONDUCTOR, "execute", "prd", "--json", "--worker-cmd", worker)
    project.await_flag("begun")
    project.write("prd.json", json.dumps({"userStories": [*stories, {"id": "b", "title": "B"}]}))
    project.flag("go")
    run.finish()
    assert [story["passes"] for story in json.loads(project.read("prd.json"))["userStories"]] == [True, True]


def test_task_masters_statuses_and_dependencies(tmp_path):
    tasks = [
        item(1, "Done", "done", subtasks=[item(1, "Left open"), item(2, "Also")]),
        item(2, "Free", "in-progress", subtasks=[item(1, "A", needs=[2]), item(2, "B", needs=["1.1", 99])]),
        item(3, "Later", "deferred"),
        item(4, "Needs it", needs=["3"]),
        item(5, "Dropped", "cancelled"),
        item(6, "Stuck", "blocked"),
        item(7, "Look", "review"),
    ]
    text = json.dumps({"tasks": tasks})
    plan = read_plan(text, "tasks/tasks.json", tmp_path)
    assert [states(plan)[name] for name in ["1.1", "2", "3", "4", "5", "6"]] == [
        "done",
        "pending",
        "skipped",
        "waiting",
        "skipped",
        "waiting",
    ]
    assert plan.tasks["7"].gate
    assert [plan.tasks[name].declared_edges for name in ("1.2", "2.1", "2.2")] == [["1.1"], ["2.2"], ["1.1"]]
    assert "'99' names no task" in plan.warnings[0] + plan.warnings[1]
    marked = MarkedText(text.encode(), "tasks/tasks.json", str(tmp_path))
    for name in ("1", "1.2"):
        marked.set(plan.tasks[name], Mark(" "))
    reopened = states(read_plan(marked.encode().decode(), "tasks/tasks.json", tmp_path))
    assert (reopened["1.1"], reopened["1.2"]) == ("done", "pending")


def test_tracks_are_found_where_their_tools_keep_them(project):
    for _, file, text, *_ in PLANS:
        project.write(file, text)
    project.write(TASKS_JSON, tagged(item(1, "Old"), next=[item(5, "New")]))
    project.write(".taskmaster/state.json", '{"currentTag": "next"}')
    project.write(GSD_PLAN.replace("01-01", "01-02"), GSD)
    project.init_git()
    names = [track["track"] for track in project.run("status", "--json").json]
    assert names == ["taskmaster-next", "ralph", "01-01-PLAN", "01-02-PLAN", "shelf.plan"]
    assert list(project.run("status", ".taskmaster", "--json").states) == ["5"]
    assert "01-02-PLAN.md" in project.run("status", "01-shelf", code=2).err


def test_gsd_heeds_summaries_and_earlier_plans(project):
    project.write(GSD_PLAN, GSD)
    second = GSD.replace("plan: 01", 'plan: 02\ndepends_on: ["01-01"]'), GSD_PLAN.replace("01-01", "01-02")
    assert states(read_plan(*second, project.root))["1"] == "waiting"
    project.write(GSD_PLAN.replace("PLAN", "SUMMARY"), "Done.")
    assert states(read_plan(*second, project.root))["1"] == "pending"
    assert set(states(read_plan(GSD, GSD_PLAN, project.root)).values()) == {"done"}
    begun = GSD.replace('"auto"', '"auto" status="done"')
    assert states(read_plan(begun, GSD_PLAN, project.root))["2"] == "pending"
    headed = "## Task 1: Knead\n## Task 2: Bake\n"
    assert states(read_plan(headed, GSD_PLAN, project.root)) == {"1": "done", "2": "done"}
    assert states(read_plan(headed.replace("##", "## [x]", 1), GSD_PLAN, project.root))["2"] == "pending"


@pytest.mark.parametrize(
    ("written", "command"),
    [
        ("make a &amp;&amp; make b", "make a && make b"),
        ("grep '&amp;' a && true", "grep '&amp;' a && true"),
        ("cd /the/root/web && npm test", "cd web && npm test"),
        ("make &> log", "bash -c 'make &> log'"),
        ("cd /home/someone/shelf && npm test", None),
        ("MISSING — Wave 0 must create it first", None),
    ],
)
def test_only_an_automated_command_is_run(written, command):
    plan = read_plan(GSD.replace("touch never", f"<automated>{written}</automated>"), GSD_PLAN, "/the/root")
    assert plan.tasks["1"].verify == command
    assert bool(plan.warnings) == (command is None)


def test_a_todo_without_a_status_gets_a_line_for_it(tmp_path):
    text = "---\ntodos:\n  - id: a\n    content: |\n      Two\n      lines\n\n---\n"
    marked = MarkedText(text.encode(), "a.plan.md", str(tmp_path))
    marked.set(read_plan(text, "a.plan.md", tmp_path).tasks["a"], Mark("x"))
    assert marked.encode().decode() == text.replace("lines\n", "lines\n    status: completed\n")


def test_a_cursor_plan_that_was_begun_by_its_boxes_keeps_them(tmp_path):
    plan = read_plan(f"{CURSOR}\n- [x] Model <!-- abc1234 -->\n- [ ] Page\n", "a.plan.md", tmp_path)
    assert states(plan) == {"1.1": "done", "1.2": "pending"}
    assert "`todos` are not run" in plan.warnings[0]


def test_markdown_is_told_from_gsd(tmp_path):
    example = f"- [ ] Write the template\n\n```xml\n{GSD}```\n"
    assert [task.title for task in read_plan(example, "plan.md", tmp_path).tasks.values()] == ["Write the template"]
    once_ticked = read_plan(GSD.replace("[ ] The tests pass", "[x] They pass <!-- abc1234 -->"), GSD_PLAN, tmp_path)
    assert states(once_ticked)["1"] == "pending"
    assert "earlier Conductor" in once_ticked.warnings[0]


@pytest.mark.parametrize(
    ("file", "text", "said"),
    [
        (".beads/issues.jsonl", '{"id": "a-1", "issue_type": "task"}\n{"id": "a-2"}\n', "Beads"),
        ("backlog/tasks/task-1 - Shelf.md", "---\nid: task-1\n---\n- [ ] #1 It works\n", "Backlog.md"),
        ("sprint-status.yaml", "development_status:\n  1-1-shelf: backlog\n", "BMAD"),
        (".planning/ROADMAP.md", "- [ ] **Phase 1: Shelf**\n", "GSD roadmap"),
        ("work.txt", '{"steps": "\n- [ ] a\n"}', "neither Task Master's"),
        (".vscode/tasks.json", '{"tasks": [{"label": "build"}]}', "neither Task Master's"),
        ("prd.json", RALPH[:-20], "not valid JSON"),
        ("prd.json", '{"userStories": ' + "[" * 200 + "]" * 200 + "}", "nested more than 100"),
        (GSD_PLAN, GSD.replace("</task>", "", 1), ":7: this `<task>` is never closed"),
        ("a.plan.md", CURSOR.replace("- model", "- [model"), "not valid YAML"),
    ],
)
def test_what_cannot_run_is_refused_by_name(tmp_path, file, text, said):
    with pytest.raises(ConductorError, match=said):
        read_plan(text, file, tmp_path)
