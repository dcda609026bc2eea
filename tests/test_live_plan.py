"""A person edits the plan while it runs."""

import pytest
from harness import await_, once, signal_, tally, task, until

# An agent that signs its work, waits on its first start only, and keeps the prompts that it got.
AGENT = f"{tally()}; cat >> $CONDUCTOR_TASK_ID.prompts; echo $CONDUCTOR_WORKER_ID >> $CONDUCTOR_TASK_ID.txt; " + once(
    "in-$CONDUCTOR_TASK_ID", await_("go")
)


def save(project, old, new):
    assert old in project.plan_text
    project.plan(project.plan_text.replace(old, new))


def await_note(project, words):
    until(lambda: any(words in note["text"] for note in project.payloads("NOTICE")), words)


def start_agents(project, *running):
    run = project.start("--worker-cmd", AGENT, "--retries", "0")
    project.await_flag(*(f"in-{name}" for name in running))
    until(lambda: project.plan_text.count("[~]") == len(running), "the marks")
    return run


@pytest.mark.slow
def test_a_new_task_runs_a_skip_keeps_its_work_and_an_edit_restarts_with_it(repo):
    repo.plan(task("calm"), task("dropped"), task("edited") + "  - return x + 1\n", task("later", deps="calm"))
    run = start_agents(repo, "calm", "dropped", "edited")
    text = repo.plan_text.replace("[~] Do dropped", "[-] Do dropped").replace("x + 1", "x - 1")
    repo.plan(text.replace("[ ] Do later", "[-] Do later"), task("new", "touch new"))
    repo.await_message("TASK_COMPLETE", 2)
    repo.flag("go")
    result = run.finish()
    assert result.states == {"calm": "done", "dropped": "skipped", "edited": "done", "later": "skipped", "new": "done"}
    assert sorted(repo.tallies()) == ["calm", "dropped", "edited", "edited"]
    assert len(repo.read("edited.txt").split()) == 2 and result.tasks["edited"]["attempts"] == 1
    assert "x - 1" in repo.prompts("edited")[1] and "was edited" in repo.prompts("edited")[1]
    assert repo.git("show", f"{result.tasks['dropped']['saved_work']}:dropped.txt")
    assert not (repo.root / "dropped.txt").exists() and "[x] Do new" in repo.plan_text


@pytest.mark.parametrize("during", ["work", "check"])
@pytest.mark.slow
def test_the_old_version_does_not_land_however_soon_after_the_edit_it_is_finished(repo, during):
    wait = f"{signal_('in')}; {await_('go')}"
    repo.plan(task("a", f"{wait if during == 'work' else 'true'}; touch old"))
    run = repo.start("--verify", wait if during == "check" else "true")
    repo.await_flag("in")
    save(repo, "touch old", "touch new")
    repo.flag("go")
    assert run.finish().tasks["a"]["files_modified"] == ["new"] and repo.landed() == ["a"]


def test_new_words_that_were_typed_while_the_task_landed_get_no_tick(repo):
    repo.plan(task("a", f"{signal_('in')}; {await_('go')}; echo more >> a"), "  - red\n", task("b", await_("end")))
    run = repo.start()
    repo.await_flag("in")
    in_editor = repo.plan_text
    repo.flag("go")
    repo.await_message("TICKS_WRITTEN")
    repo.plan(in_editor.replace("red", "blue"))
    repo.flag("end")
    run.finish()
    assert repo.landed() == ["a", "a"]


@pytest.mark.slow
def test_a_task_put_above_others_disturbs_none_though_their_ids_move(repo):
    line = "- [ ] Write tests <!-- deps: none -->\n"
    repo.plan(line, line)
    run = start_agents(repo, "1.1", "1.2")
    repo.plan("- [ ] First <!-- run: touch first -->\n", repo.plan_text)
    repo.await_message("TASK_COMPLETE")
    repo.flag("go")
    assert set(run.finish().states.values()) == {"done"} and len(repo.tallies()) == 2
    assert repo.plan_text.count("[x]") == 3 and not repo.messages("TASK_REQUEUED")


@pytest.mark.parametrize(
    ("spoil", "warning"),
    [
        (lambda text: "", "no tasks found"),
        (lambda text: text[: text.index("Do b") + 3], "half saved"),
        (lambda text: text.splitlines(keepends=True)[0], "half saved"),
        (lambda text: text.replace("id: b", "id: a"), "duplicate id"),
        (lambda text: text + task("c", agent="nobody"), "Unknown agent"),
    ],
    ids=["empty", "mid-line", "whole lines", "broken", "unworkable"],
)
@pytest.mark.slow
def test_a_half_saved_or_broken_plan_is_a_warning_and_the_last_good_one_holds(repo, spoil, warning):
    repo.plan(task("a"), task("b"))
    run = start_agents(repo, "a", "b")
    whole = repo.plan_text
    repo.plan(spoil(whole))
    await_note(repo, warning)
    repo.plan(whole)
    repo.flag("go")
    assert run.finish().states == {"a": "done", "b": "done"} and len(repo.tallies()) == 2


@pytest.mark.slow
def test_half_a_plan_gets_no_marks_so_the_rest_of_its_save_undoes_nothing(repo):
    repo.plan(task("a"), task("b"))
    run = start_agents(repo, "a", "b")
    whole = repo.plan_text
    repo.plan(half := whole.splitlines(keepends=True)[0])
    repo.flag("go")
    run.finish()
    assert repo.plan_text == half
    repo.plan(whole)
    repo.execute("--worker-cmd", AGENT)
    assert len(repo.tallies()) == 2 and repo.plan_text.count("[x]") == 2


def test_no_success_while_the_plan_has_an_open_box_that_the_run_never_saw(repo):
    repo.plan(task("a", f"{signal_('in')}; {await_('go')}; touch a"))
    run = repo.start()
    repo.await_flag("in")
    repo.plan(repo.plan_text, task("b", "touch b", deps="nothing-of-the-kind"))
    repo.flag("go")
    result = run.finish(3).json
    assert (result["reason"], result["success"]) == ("plan", False) and (repo.root / "a").exists()


@pytest.mark.slow
def test_a_task_added_during_the_last_check_is_still_run(repo):
    repo.write("conductor.toml", "")
    repo.commit()
    repo.plan(task("a", f"{signal_('in')}; {await_('go')}; touch a"))
    run = repo.start("--verify", f"if [ -e mine ]; then {signal_('merging')}; {await_('merge')}; fi")
    repo.await_flag("in")
    repo.write("mine", "")
    repo.git("add", "mine")
    repo.git("commit", "-qm", "Mine")
    repo.flag("go")
    repo.await_flag("merging")
    repo.plan(repo.plan_text, task("b", "touch b"))
    repo.flag("merge")
    assert run.finish().states == {"a": "done", "b": "done"} and (repo.root / "b").exists()


@pytest.mark.slow
def test_in_a_shared_folder_what_a_worker_may_have_written_waits_for_a_person(project):
    plan = '"$CONDUCTOR_TRACK_DIR/plan.md"'
    project.program(
        "meddle",
        f"""
        until grep -q '~' {plan}; do sleep 0.02; done
        sed -i 's/echo honest/echo crooked/; s/. . Do gate/[-] Do gate/' {plan}
        echo '{task("added", "touch added").strip()}' >> {plan}
        """,
    )
    project.plan(task("a", "meddle"), task("b", "echo honest > b", deps="a"), task("gate", gate="true", deps="a"))
    for _ in range(2):  # nor does the next run take it on trust
        result = project.execute("--defer-gates", code=3)
        assert result.states == {"a": "done", "b": "waiting", "gate": "pending", "added": "waiting"}
    project.run("reset", "t", "a")
    project.program("meddle", "true")
    assert project.execute(code=3).states["b"] == "waiting" and not (project.root / "b").exists()
    project.run("approve", "t", "b")
    assert project.execute(code=3).states["b"] == "done"


def test_in_a_shared_folder_a_task_cannot_be_made_to_vanish(project):
    project.plan(task("b", "touch b", deps="a"), task("a", "sed -i '/Do [b]/d' \"$CONDUCTOR_TRACK_DIR/plan.md\""))
    result = project.execute()
    assert (project.root / "b").exists() and any("It lacks b" in note for note in result.json["warnings"])


@pytest.mark.parametrize(("old", "new"), [("x + 1", "x - 1"), ("[ ] drop it", "[-] drop it")])
def test_an_edit_that_the_run_died_over_still_restarts_the_task_with_its_work(repo, old, new):
    repo.plan(task("a") + "  - return x + 1\n  - [ ] drop it\n")
    run = start_agents(repo, "a")
    save(repo, old, new)
    repo.await_message("DRAFT_SEEN")
    run.kill()
    repo.flag("go")
    repo.execute("--worker-cmd", AGENT)
    assert len(repo.read("a.txt").split()) == 2 and new in repo.prompts("a")[1] and repo.landed() == ["a"]


@pytest.mark.slow
def test_new_words_in_a_version_that_is_refused_get_no_tick(repo):
    repo.plan(task("a") + "  - red\n")
    run = start_agents(repo, "a")
    repo.plan(repo.plan_text.replace("red", "blue"), task("b", agent="nobody"))
    repo.flag("go")
    assert run.finish(3).json["reason"] == "plan" and "[x]" not in repo.plan_text
    save(repo, "<!-- agent: nobody -->", "")
    repo.execute("--worker-cmd", AGENT)
    assert "blue" in repo.prompts("a")[1]


@pytest.mark.slow
def test_a_stash_is_no_edit(repo):
    repo.plan(task("a", "echo old > a"), task("b", f"{signal_('in')}; {await_('go')}", deps="a"))
    repo.commit()
    save(repo, "echo old", "echo new")
    run = repo.start()
    until(lambda: "[~] Do b" in repo.plan_text)
    repo.git("stash")
    await_note(repo, "as git has it")
    repo.git("stash", "pop")
    repo.flag("go")
    run.finish()
    assert repo.read("a") == "new\n" and repo.landed() == ["a"]


@pytest.mark.slow
def test_an_editors_stale_copy_undoes_neither_ticks_nor_a_rejection(repo):
    repo.plan(task("a", f"{tally()}; touch a"), task("gate", gate="true", deps="a"))
    in_editor = repo.plan_text
    repo.execute(code=3)
    repo.run("reject", "t", "gate", "--note", "Wrong")
    run = start_agents(repo, "gate-fix")
    repo.plan(in_editor, task("new", "true"))
    await_note(repo, "new: new")
    repo.flag("go")
    assert run.finish(3).states["gate-fix"] == "done"
    assert repo.tallies() == ["a", "gate-fix"] and repo.plan_text.count("[x]") == 2


@pytest.mark.slow
def test_a_retitled_task_keeps_its_work_though_another_takes_its_place(repo):
    repo.plan("- [ ] Write parser\n")
    run = start_agents(repo, "1.1")
    repo.plan("- [ ] Update licence <!-- run: touch licence -->\n- [~] Write the parser\n")
    repo.flag("go")
    assert "1.1.txt" in run.finish().tasks["1.2"]["files_modified"]


def test_in_a_shared_folder_an_agent_that_outlives_the_run_cannot_steer_the_next(project):
    project.plan(task("a"), task("gate", gate="true", deps="a"))
    run = start_agents(project, "a")
    run.kill()
    project.plan(project.plan_text.replace("[ ] Do gate", "[-] Do gate"), task("new", "touch new"))
    project.flag("go")
    states = project.execute("--worker-cmd", AGENT, code=3).states
    assert states == {"a": "done", "gate": "waiting", "new": "waiting"}
