"""A run in a shared folder: order, retries, gates, marks and results."""

import json
import sys

import pytest
from harness import CONDUCTOR, await_, once, signal_, tally, task, until


def test_a_diamond_runs_its_middle_side_by_side_and_reports_by_task_and_group(project):
    project.plan(
        task("a", "echo a > a.txt", files="a.txt"),
        task("b", f"cat a.txt && {signal_('b')}; {await_('c')}", deps="a"),
        task("c", f"cat a.txt && {signal_('c')}; {await_('b')}", deps="a"),
        task("d", "true", deps="b, c"),
    )
    result = project.execute()
    assert set(result.states.values()) == {"done"}
    assert (result.json["success"], result.json["next_step"], result.json["running"]) == (
        True,
        "EVALUATE_EXECUTION",
        False,
    )
    assert result.tasks["a"]["files_modified"] == ["a.txt"]
    assert not result.tasks["a"]["verified"] and "No check is set" in result.err
    assert [(g["tasks"], g["all_succeeded"]) for g in result.json["parallel_groups"]][1] == (["b", "c"], True)
    assert project.plan_text.count("[x]") == 4
    assert project.payloads("TASK_COMPLETE")[0]["unblocks"] == ["b", "c"]
    assert {"TASK_COMPLETE_a", "DEP_READY_b", "DEP_READY_d", "TASK_COMPLETE_d"} <= set(project.events())
    assert project.messages()[0]["type"] == "BUS_INIT"
    statuses = json.loads((project.bus / "worker-status.json").read_text())
    assert [entry["status"] for entry in statuses.values()] == ["COMPLETE"] * 4
    assert project.execute().tasks["a"]["attempts"] == 1


def test_the_pool_holds_five_and_the_sixth_waits_its_turn(project):
    project.plan(*(task(f"t{n}", f"{tally('$CONDUCTOR_SLOT')}; {await_('go')}") for n in range(6)))
    run = project.start()
    until(lambda: len(project.tallies()) == 5)
    status = project.status()
    assert sorted(status.states.values()) == ["pending"] + ["running"] * 5
    assert (status.json["running"], status.json["pid"]) == (True, run.pid)
    assert sorted(project.tallies()) == list("01234")
    assert project.plan_text.count("[~]") == 5
    project.flag("go")
    assert set(run.finish().states.values()) == {"done"}


def test_a_task_does_not_wait_for_the_rest_of_its_level(project):
    project.plan(task("slow", await_("after")), task("quick", "true"), task("after", signal_("after"), deps="quick"))
    assert project.execute().json["success"]


def test_the_longest_remaining_path_starts_first(project):
    project.plan(
        task("short", tally(), estimated_duration="5m"),
        task("head", tally(), estimated_duration="1m"),
        task("tail", tally(), deps="head", estimated_duration="1h"),
    )
    project.execute("-j", "1")
    assert project.tallies() == ["head", "tail", "short"]


def test_a_final_failure_blocks_all_descendants_and_nothing_else(project):
    project.plan(
        task("bad", "echo the reason; exit 7"),
        task("child", "true", deps="bad"),
        task("grandchild", "true", deps="child"),
        task("free", "true"),
    )
    result = project.execute(code=1)
    assert result.states == {"bad": "failed", "child": "blocked", "grandchild": "blocked", "free": "done"}
    assert result.json["next_step"] == "ESCALATE_TO_USER"
    assert result.tasks["bad"]["attempts"] == 3
    assert "code 7" in result.tasks["bad"]["error"] and result.tasks["bad"]["error"].endswith("the reason")
    assert result.tasks["grandchild"]["blocked_by"] == "bad"
    assert {"TASK_FAILED_bad", "TASK_BLOCKED_child", "TASK_BLOCKED_grandchild"} <= set(project.events())
    assert "- [ ] Do bad" in project.plan_text
    assert "conductor logs t bad" in result.err
    assert project.run("logs", "t", "bad").out.count("the reason") == 3


def test_a_retry_is_told_why_and_leaves_no_failure_behind(project):
    project.plan(task("a"), task("b", "true", deps="a"))
    result = project.execute("--worker-cmd", '[ $CONDUCTOR_ATTEMPT = 2 ] || { echo "no such $((6*7))"; exit 1; }')
    assert (result.tasks["a"]["attempts"], result.tasks["a"]["error"], result.states["b"]) == (2, None, "done")
    assert ["no such 42" in prompt for prompt in project.prompts("a")] == [False, True]
    assert not [name for name in project.events() if "FAILED" in name or "BLOCKED" in name]


def test_a_new_run_gives_a_failed_task_new_attempts(project):
    project.plan(task("a", once("first", "false")), task("b", "true", deps="a"))
    assert project.execute("--retries", "0", code=1).json["next_step"] == "FIX"
    assert project.execute("--retries", "0").states == {"a": "done", "b": "done"}
    assert project.events() == ["DEP_READY_b", "TASK_COMPLETE_a", "TASK_COMPLETE_b"]


def test_a_final_verdict_is_not_retried_and_beats_exit_zero(project):
    project.plan(task("a", "conductor bus fail 'no key' --final"))
    result = project.execute(code=1)
    assert (result.tasks["a"]["attempts"], result.json["next_step"]) == (1, "FIX")
    assert "no key" in result.tasks["a"]["error"]


def test_only_and_fail_fast_and_dry_run(project):
    project.plan(
        task("a", tally()),
        task("b", tally(), deps="a"),
        task("c", "false", estimated_duration="1h"),
        task("d", tally(), estimated_duration="1s"),
    )
    assert "false" in project.run("execute", "t", "--dry-run").out
    assert not project.bus.exists()
    assert project.execute("--only", "b").states == {"a": "done", "b": "done", "c": "pending", "d": "pending"}
    assert project.execute("--fail-fast", "-j", "1", code=1).states["d"] == "pending"
    assert project.tallies() == ["a", "b"]


def test_a_check_in_the_shared_folder_decides(project):
    project.plan(task("a", once("first", "true", "touch ok"), verify="test -e ok"))
    result = project.execute().tasks["a"]
    assert (result["attempts"], result["verified"]) == (2, True)


GATED = """\
## Phase 1
- [ ] Task: Build
- [ ] Task: Conductor - User Manual Verification 'Phase 1' (Protocol in workflow.md)
## Phase 2
- [ ] Task: Ship
"""


def test_a_gate_holds_what_follows_until_it_is_approved(project):
    project.plan(GATED)
    assert "not done: 1.1" in project.run("approve", "t", "1.2", code=2).err
    result = project.execute("--worker-cmd", tally(), code=3)
    assert result.states == {"1.1": "done", "1.2": "waiting", "2.1": "pending"}
    assert result.json["next_step"] == "ESCALATE_TO_USER"
    assert "inside a worker" in project.run("approve", "t", "1.2", code=2, env={"CONDUCTOR_WORKER_ID": "w1-a"}).err
    project.run("approve", "t", "1.2", "--note", "looks right")
    assert "- [x] Task: Conductor" in project.plan_text and "TASK_COMPLETE_1.2" in project.events()
    project.execute("--worker-cmd", tally())
    assert project.tallies() == ["1.1", "2.1"]
    assert "looks right" in project.prompts("2.1")[0]


def test_deferred_gates_stay_open(project):
    project.plan(GATED)
    result = project.execute("--worker-cmd", "true", "--defer-gates", code=3)
    assert result.states == {"1.1": "done", "1.2": "waiting", "2.1": "done"}
    project.run("approve", "t", "1.2")
    assert project.status().json["success"]


@pytest.mark.slow
def test_a_question_parks_its_task_and_the_answer_reaches_the_next_attempt_in_the_same_run(project):
    project.plan(task("a"), task("other", await_("answered")), task("held", "true").replace("[ ]", "[!]"))
    agent = f"if grep -q 'Use blue'; then {signal_('answered')}; else conductor bus ask 'Which colour?'; fi"
    run = project.start("--worker-cmd", agent, "--retries", "0")
    project.await_message("TASK_WAITING")
    assert project.status().tasks["a"]["question"] == "Which colour?"
    project.run("approve", "t", "a", "--note", "Use blue")
    assert run.finish(3).states == {"a": "done", "other": "done", "held": "waiting"}
    project.run("approve", "t", "held")
    assert project.execute().json["success"]


def test_the_prompt_holds_what_a_worker_needs_and_titles_stay_text(project):
    title = "Fix $(touch pwned) `touch pwned` {{ 7*7 }} [bold]x[/bold]"
    project.write("conductor/tracks/t/spec.md", "the spec")
    project.plan(
        "# Plan\nUse tabs.\n## Phase 1\nMind the gap.\n",
        task("first", "conductor bus complete --summary 'made the table'"),
        task("a", deps="first", title=title, type="ui", files="src/a.py", verify="true", acceptance="it works"),
        "  - a step of its own\n",
        task("b", deps="first", title="The neighbour"),
        "  - the neighbour's body\n",
    )
    result = project.run("execute", "t", "--worker-cmd", 'cat > "$FLAGS/$CONDUCTOR_TASK_ID"; env > "$FLAGS/env"')
    prompt = (project.flags / "a").read_text()
    for part in (title, "a step of its own", "Use tabs.", "Mind the gap.", "it works", "src/a.py", "made the table",
                 str(project.track / "spec.md"), "b: The neighbour", "screen reader", "conductor bus lock", "git stash"):  # fmt: skip
        assert part in prompt
    assert "neighbour's body" not in prompt
    assert title in result.out and not (project.root / "pwned").exists()
    for name in ("TRACK", "TRACK_DIR", "BUS", "TASK_ID", "WORKER_ID", "ATTEMPT", "SLOT"):
        assert f"CONDUCTOR_{name}=" in (project.flags / "env").read_text()


def test_a_project_can_override_a_template(project):
    project.write("conductor.toml", '[types.docs]\ntemplate = "docs.j2"\n')
    project.write("docs.j2", '{% extends "base.md" %}{% block guidance %}Write plainly.{% endblock %}')
    project.write("conductor/templates/code.md", "Only {{ task.title }}")
    project.plan(task("a", type="docs"), task("b"))
    project.execute("--worker-cmd", "true")
    assert "Write plainly." in project.prompts("a")[0]
    assert project.prompts("b") == ["Only Do b"]


def test_a_persons_edits_stay_and_anyone_elses_tick_is_undone(project):
    project.plan(
        "## Phase 1\n- [ ] Task: One <!-- run: ",
        f"{signal_('in')}; {await_('go')}",
        " -->\n- [ ] Task: Two <!-- run: false -->\n",
    )
    run = project.start("--retries", "0")
    project.await_flag("in")
    project.plan(
        project.plan_text.replace("- [~]", "A note.\n- [-] Task: Zero\n- [~]").replace("[ ] Task: Two", "[x] Task: Two")
    )
    until(lambda: "[ ] Task: Two" in project.plan_text)
    project.flag("go")
    assert "tick is undone" in run.finish(1).err
    assert [line[:15] for line in project.plan_text.splitlines()[1:]] == [
        "A note.",
        "- [-] Task: Zer",
        "- [x] Task: One",
        "- [ ] Task: Two",
    ]


# Runs a command, and saves the plan and its metadata just as the command begins to write a file beside them.
SAVING_MEANWHILE = """
import itertools, json, os, pathlib, runpy, sys

track, tally = pathlib.Path("conductor/tracks/t").resolve(), pathlib.Path(os.environ["FLAGS"], "tally")
is_saving, writes = False, itertools.count()

def save(event, args):
    global is_saving
    if event != "open" or is_saving or isinstance(args[0], int) or not args[2] & (os.O_WRONLY | os.O_RDWR):
        return
    # Every other write is left alone, so that a second try gets through.
    if pathlib.Path(os.fsdecode(args[0])).parent == track and next(writes) % 2 == 0:
        is_saving, note = True, f"note-{len(tally.read_text().split())}"
        plan, metadata = track / "plan.md", track / "metadata.json"
        plan.write_text(f"{plan.read_text()}\\n{note}\\n")
        metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {note: True}))
        tally.write_text(f"{tally.read_text()} {note}")
        is_saving = False

tally.touch()
sys.addaudithook(save)
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.mark.slow
def test_a_save_in_the_middle_of_marking_is_kept_along_with_the_marks(project):
    project.plan(task("a", "true"), task("b", "true", deps="a"), "\n## Notes\n")
    metadata = project.write("conductor/tracks/t/metadata.json", "{}\n")
    for command, done in [(["execute", "t"], ["a", "b"]), (["reset", "t", "b"], ["a"])]:
        earlier = project.tallies()
        project.spawn(sys.executable, "-P", "-c", SAVING_MEANWHILE, CONDUCTOR, *command).finish()
        notes, saved = project.tallies(), json.loads(metadata.read_text())
        assert len(notes) > len(earlier)
        assert project.plan_text.partition("## Notes")[2].split() == notes
        assert [key for key in saved if key.startswith("note-")] == notes
        assert [name for name in "ab" if f"[x] Do {name}" in project.plan_text] == saved["completed_tasks"] == done


def test_an_unticked_task_runs_again_and_an_edited_one_is_pointed_out(project):
    project.plan(task("a", tally()), task("b", tally(), deps="a"))
    project.execute()
    project.plan(project.plan_text.replace("[x] Do a", "[ ] Do a").replace("Do b", "Do b better"))
    for _ in range(2):
        assert "changed since: b" in project.execute().err
    assert project.tallies() == ["a", "b", "a"]


def test_reset_reopens_a_task_and_its_dependants(project):
    project.plan(task("a", tally()), task("b", tally(), deps="a"), task("c", tally(), deps="b"))
    project.execute()
    assert project.run("reset", "t", "b", "--json").json["reset"] == ["b", "c"]
    assert project.plan_text.count("[ ]") == 2 and "TASK_COMPLETE_c" not in project.events()
    project.execute()
    assert project.tallies() == ["a", "b", "c", "b", "c"]


def test_nodes_without_boxes_are_remembered_by_the_journal(project):
    project.plan(f"```yaml\ndag:\n  nodes:\n    - id: 1.10\n      run: {tally()}\n```\n")
    before = project.plan_text
    project.execute()
    assert project.execute().states == {"1.10": "done"}
    assert (project.tallies(), project.plan_text) == (["1.10"], before)


def test_metadata_is_kept_current_and_its_completed_tasks_count_at_first(project):
    project.plan(task("a", tally()), task("b", tally()))
    path = project.write(
        "conductor/tracks/t/metadata.json",
        '{\n\t"owner": "é",\n\t"completed_tasks": ["a"],\n\t"loop_state": {"step": 3}\n}\n',
    )
    project.execute()
    metadata = json.loads(path.read_text())
    assert (project.tallies(), metadata["completed_tasks"], metadata["loop_state"]["step"]) == (["b"], ["a", "b"], 3)
    assert metadata["loop_state"]["parallel_state"] == {
        "total_workers_spawned": 1,
        "completed_workers": 1,
        "failed_workers": 0,
        "parallel_groups_completed": ["pg-1"],
    }
    assert path.read_text().startswith('{\n\t"owner": "é"') and project.plan_text.count("[x]") == 2


@pytest.mark.parametrize("broken", ["{oops", "[]", '{"loop_state": 3}'])
def test_broken_metadata_gets_a_warning_and_is_left_alone(project, broken):
    project.plan(task("a", "true"))
    path = project.write("conductor/tracks/t/metadata.json", broken)
    assert "left alone" in project.execute().err
    assert path.read_text() == broken


@pytest.mark.slow
def test_detach_wait_and_a_second_run(project):
    project.plan(task("a", await_("go")))
    project.write("conductor/tracks/u/plan.md", task("a", "true"))
    assert "has not been run" in project.run("wait", "t", code=2).err
    pid = project.execute("--detach").json["pid"]
    assert project.run("wait", "t", "--timeout", "0.1", "--json", code=124).json["running"]
    for other in ("t", "u"):
        assert f"pid {pid}" in project.run("execute", other, code=2).err
    assert f"pid {pid}" in project.run("execute", "u", "--detach", code=2).err
    project.flag("go")
    assert project.run("wait", "t", "--json").json["success"]


def test_the_deadline_ends_the_run_and_asks_for_a_person(project):
    project.plan(task("a", "sleep 300"))
    result = project.execute("--deadline", "1s", code=3)
    assert (result.states["a"], result.json["reason"]) == ("pending", "deadline")


def test_a_users_conductor_folder_or_command_does_not_shadow_ours(project):
    project.write("conductor/__init__.py", "raise SystemExit('shadowed')")
    project.program("conductor", "exit 9")
    project.plan(task("a", "PYTHONPATH=. conductor bus progress 50"))
    assert project.execute("--retries", "0", cwd=project.track).json["success"]
