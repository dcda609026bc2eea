"""Nothing is done twice, wherever a crash falls."""

import json
import os
import shutil
import sys
from contextlib import suppress

import psutil
import pytest
from harness import CONDUCTOR, SOURCE, await_, kill_together, once, signal_, tally, task, until


@pytest.mark.slow
def test_live_workers_are_adopted_and_finished_ones_collected(repo):
    repo.plan(*(task(n, f"{tally()}; {signal_(n)}; {await_(f'go-{n}')}; touch {n}") for n in ("live", "finished")))
    run = repo.start("--retries", "0")
    repo.await_flag("live", "finished")
    run.kill()
    assert (repo.status().json["running"], repo.run("wait", "t", code=130).code) == (False, 130)
    repo.flag("go-finished")
    until(lambda: list(repo.bus.glob("workers/*finished/exit.json")))
    run = repo.start("--retries", "0")
    repo.await_message("TASK_COMPLETE")
    repo.flag("go-live")
    run.finish()
    assert sorted(repo.tallies()) == repo.landed() == ["finished", "live"]


@pytest.mark.slow
def test_a_lost_command_restarts_clean_and_a_lost_agent_from_its_own_work(repo):
    script = "echo x >> $CONDUCTOR_TASK_ID; " + once("$CONDUCTOR_TASK_ID", "sleep 300")
    repo.plan(task("command", script), task("agent"))
    repo.start("--worker-cmd", script)
    repo.await_flag("command", "agent")
    repo.kill_all()
    result = repo.execute("--worker-cmd", script, "--retries", "0")
    assert (repo.read("command"), repo.read("agent")) == ("x\n", "x\nx\n")
    assert [task["attempts"] for task in result.tasks.values()] == [1, 1]


@pytest.mark.parametrize(
    ("command", "when"),
    [
        ("commit-tree -p", "after"),
        ("update-ref refs/heads/conductor/t ???????*????????? ???????*", "before"),
        ("update-ref refs/heads/conductor/t ???????*????????? ???????*", "after"),
        ("merge -q", "before"),
        ("merge -q", "after"),
    ],
)
def test_a_task_lands_exactly_once_wherever_the_kill_falls(repo, command, when):
    git, pattern = shutil.which("git"), command.replace(" ", r"\ ")
    die = 'mkdir "$FLAGS/died" 2>/dev/null && kill -9 $PPID $$'
    repo.plan(task("a", f"{tally()}; echo once >> README"))
    repo.commit()
    steps = f'{die}; exec {git} "$@"' if when == "before" else f'{git} "$@"; code=$?; {die}; exit $code'
    repo.program("git", f'case "$*" in *{pattern}*) {steps};; esac; exec {git} "$@"')
    repo.execute(code=-9)
    repo.execute()
    assert repo.tallies() == repo.landed() == ["a"] and len(repo.messages("TASK_COMPLETE")) == 1
    assert repo.git("status", "--porcelain") == "" and "[x]" in repo.plan_text


def cut_the_final_merge_short(repo):
    """git dies having removed README and written `a`, in the middle of `m`, and before `y` and `z`."""
    in_checkout = f'case "$PWD" in *projéct) {once("smudged", "sleep 300")};; esac; cat'
    repo.git("config", "filter.slow.smudge", in_checkout)
    repo.write(".gitattributes", "m filter=slow\n")
    repo.write("y", "old\n")
    repo.plan(task("a", "echo 1 > a; echo 2 > m; echo new > y; echo 3 > z; rm README"))
    repo.commit()
    repo.start()
    repo.await_flag("smudged")
    repo.kill_all()
    assert (repo.root / ".git/index.lock").exists()


def test_a_final_merge_cut_short_is_finished(repo):
    cut_the_final_merge_short(repo)
    repo.execute()
    assert [repo.read(name) for name in "amyz"] == ["1\n", "2\n", "new\n", "3\n"]
    assert repo.landed() == ["a"] and repo.git("status", "--porcelain") == ""


@pytest.mark.parametrize(
    ("name", "text"),
    [("README", "mine\n"), ("a", "1\nmine\n"), ("y", "old\nmine\n"), ("z", "mine\n"), ("z/notes", "mine\n")],
    ids=["removed by the merge", "already written", "not yet changed", "not yet added", "a folder in its place"],
)
def test_a_final_merge_cut_short_is_not_finished_over_the_users_edits(repo, name, text):
    cut_the_final_merge_short(repo)
    repo.write(name, text)
    result = repo.execute(code=None)
    assert repo.read(name) == text
    assert "uncommitted work" in result.expect(3).json["merge_left"]
    assert (repo.landed("main"), repo.landed("conductor/t")) == ([], ["a"])


def test_only_conductors_own_git_locks_are_cleared(repo):
    repo.plan(task("a", "touch a; " + once("first", "sleep 300")))
    repo.start()
    repo.await_flag("first")
    repo.kill_all()
    [index] = repo.home.glob("state/conductor/*/t/trees/conductor-1.index/index")
    ours = [".git/refs/heads/conductor/t.lock", f"{index}.lock"]
    locks = [repo.write(name, "") for name in (".git/index.lock", *ours)]
    repo.execute("--no-merge")
    assert [lock.exists() for lock in locks] == [True, False, False]


def test_the_lock_on_packed_refs_is_cleared_after_a_crash(repo):
    repo.plan(task("a", "touch a; " + once("first", "sleep 300")))
    repo.start()
    repo.await_flag("first")
    repo.kill_all()
    lock = repo.write(".git/packed-refs.lock", "")
    assert repo.execute().json["success"] and not lock.exists()


def test_an_edited_or_displaced_task_inherits_no_result(project):
    def line(word):
        return f"- [ ] Say {word} <!-- run: {tally(word)}; {await_('go')} -->\n"

    project.plan(line("old"))
    run = project.start()
    until(project.tallies)
    run.kill()
    project.flag("go")
    until(lambda: not project.processes())
    project.plan(line("new"))
    project.execute()
    project.plan(line("inserted"), project.plan_text)
    result = project.execute()
    assert project.tallies() == ["old", "new", "inserted"]
    assert "changed since" not in result.err and result.tasks["1.2"]["attempts"] == 1


@pytest.mark.parametrize("old_attempt", ["finished unseen", "was being checked", "was stopped", "still works"])
def test_an_edited_tasks_old_work_is_kept_and_does_not_land(repo, old_attempt):
    pause = f"{signal_('in')}; {await_('go')}"
    is_in_check = old_attempt in ("was being checked", "was stopped")
    repo.plan(task("a", "touch old", verify=pause) if is_in_check else task("a", f"touch old; {pause}"))
    run = repo.start()
    repo.await_flag("in")
    if old_attempt == "was stopped":
        repo.run("stop", "t")
    run.kill()
    if old_attempt != "still works":
        repo.flag("go")
        until(lambda: not repo.processes())
    repo.plan(task("a", "touch new"))
    assert repo.execute("--retries", "0").tasks["a"]["files_modified"] == ["new"]
    assert repo.landed() == ["a"] and repo.git("ls-files").split() == ["README", "new"]
    [kept] = repo.git("for-each-ref", "--format=%(refname)", "refs/conductor").split()
    assert repo.git("ls-tree", "--name-only", kept).split() == ["README", "old"]


def kill_conductor_but_not_its_commands(project):
    own = []
    for process in project.processes():
        with suppress(psutil.Error):
            own += [process] if os.path.samefile(process.exe() or "/", sys.executable) else []
    kill_together(own)


@pytest.mark.parametrize(
    ("chore", "command"),
    [("check", "execute"), ("check", "stop"), ("setup", "execute"), ("hook", "execute"), ("filter", "execute")],
)
@pytest.mark.slow
def test_what_a_dead_run_left_running_is_ended(repo, chore, command):
    repo.program("chore", once("first", 'echo $$ > "$FLAGS/pid"; ' + signal_("in") + "; exec sleep 300", "cat"))
    repo.write("conductor.toml", {"check": "verify = 'chore'", "setup": "setup = 'chore'"}.get(chore, ""))
    if chore == "hook":
        repo.write(".git/hooks/pre-commit", "#!/bin/sh\nchore\n").chmod(0o755)
    if chore == "filter":
        repo.git("config", "filter.slow.smudge", "chore")
        repo.write(".git/info/attributes", "README filter=slow\n")
    repo.plan(task("a", "touch a"))
    run = repo.start()
    repo.await_flag("in")
    kill_conductor_but_not_its_commands(repo)
    run.finish(-9)
    leftover = psutil.Process(int((repo.flags / "pid").read_text()))
    until(lambda: leftover in repo.processes())
    repo.run(command, "t")
    assert leftover not in repo.processes()
    assert repo.landed() == (["a"] if command == "execute" else [])


def test_a_tick_made_while_the_orchestrator_was_dead_is_not_believed(project):
    project.plan(task("a", f"{signal_('in')}; {await_('go')}; false"))
    run = project.start("--retries", "0")
    project.await_flag("in")
    run.kill()
    project.plan(project.plan_text.replace("[~]", "[x]"))
    project.flag("go")
    assert project.execute("--retries", "0", code=1).states == {"a": "failed"}
    assert "[ ]" in project.plan_text


def test_a_reused_pid_is_not_taken_for_a_worker(project):
    project.plan(task("a", once("first", "sleep 300")))
    project.start()
    project.await_flag("first")
    project.kill_all()
    stranger = project.spawn("sleep", "300")
    messages = project.messages()
    for message in messages:
        for process in (message["payload"].get("process"), message["payload"].get("address", {}).get("supervisor")):
            if process:
                process[0] = stranger.pid
    project.write(project.bus / "queue.jsonl", "".join(json.dumps(message) + "\n" for message in messages))
    project.run("stop", "t")
    project.execute("--retries", "0")
    assert stranger.process.poll() is None
    stranger.kill()


def test_torn_and_foreign_lines_are_skipped_and_swallow_nothing(project):
    project.plan(task("a", tally()), task("b", tally(), deps="a"))
    project.execute("--only", "a")
    with (project.bus / "queue.jsonl").open("ab") as journal:
        journal.write(b'\xff\xfe\n[1]\n{"type": "X"}\n{"id": "m", "type": "TASK_COMP')
    project.run("bus", "post", "HELLO", "--track", "t", "--worker", "me")
    assert project.execute().err.count("torn or foreign") == 4
    assert project.tallies() == ["a", "b"] and len(project.messages("HELLO")) == 1


def test_a_full_disk_ends_the_run_cleanly_and_it_resumes(project):
    project.plan(*(task(f"t{n}", tally(), deps=None) for n in range(20)))
    # A limit on file size fails writes as a full disk does, and needs no mount.
    limited = project.spawn("bash", "-c", 'ulimit -f 12; exec "$@"', "bash", CONDUCTOR, "execute", "t", "--json")
    assert "disk is full" in limited.finish(2).json["error"]
    assert project.plan_text.count("\n") == 20 and 0 < len(project.tallies()) < 20
    assert "torn" not in project.execute().err
    assert project.tallies() == [f"t{n}" for n in range(20)]


def test_a_newer_bus_is_refused(project):
    project.plan(task("a", "true"))
    init = {"id": "1", "type": "BUS_INIT", "source": "orchestrator", "timestamp": "2030-01-01T00:00:00Z"}
    journal = project.write(project.bus / "queue.jsonl", json.dumps(init | {"payload": {"version": 2}}) + "\n")
    for command in (["execute", "t"], ["status", "t"], ["bus", "post", "X", "--track", "t", "--worker", "me"]):
        assert "newer Conductor" in project.run(*command, code=2).err
    assert list(project.bus.iterdir()) == [journal]


def test_a_stored_bus_of_format_1_opens_whole(project):
    stored = SOURCE / "tests/fixtures/format-1"
    project.plan((stored / "plan.md").read_text())
    project.write(project.bus / "queue.jsonl", (stored / "queue.jsonl").read_bytes())
    status = project.status()
    assert status.states == {"done": "done", "flaky": "failed", "behind": "blocked", "asker": "waiting"}
    assert (status.tasks["done"]["summary"], status.tasks["asker"]["question"]) == ("made it", "Which one?")
    project.run("approve", "t", "asker", "--note", "That one")
    project.write("mended", "")
    result = project.execute()
    assert {name: task["attempts"] for name, task in result.tasks.items()} == {
        "done": 1,
        "flaky": 4,
        "behind": 1,
        "asker": 2,
    }
    assert not [warning for warning in result.json["warnings"] if "changed since" in warning or "Skipped" in warning]


def test_a_commit_that_somebody_put_on_the_branch_is_not_believed_after_a_crash(repo):
    repo.plan(task("a", f"{signal_('in')}; {await_('go')}; false"))
    run = repo.start("--retries", "0")
    repo.await_flag("in")
    run.kill()
    repo.git("branch", "-f", "conductor/t", repo.git("commit-tree", "-p", "HEAD", "-m", "unchecked", "HEAD^{tree}"))
    repo.flag("go")
    repo.execute("--retries", "0", code=1)
    assert "unchecked" not in repo.git("log", "main", "conductor/t")
    assert "unchecked" in repo.git("log", "--glob=refs/conductor/t/stray-*")
