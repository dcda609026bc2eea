"""`confine`, and the note on changed files where it is off."""

import shutil

import pytest
from harness import SOURCE, await_, signal_, task, until

from conductor.workers.confinement import why_it_cannot_work

FINISH = f"cat '{SOURCE}/tests/fixtures/streams/claude-ok.log'"
NOTE = "changed in your checkout during the run"


@pytest.fixture
def bubblewrap(repo):
    if problem := why_it_cannot_work():
        pytest.skip(problem)
    (repo.bin / "bwrap").symlink_to(shutil.which("bwrap"))


@pytest.fixture
def stray(repo):
    """Shell: write to the checkout, in a file that is named after the task."""
    repo.env["CHECKOUT"] = str(repo.root)
    return 'touch made-$CONDUCTOR_TASK_ID "$CHECKOUT/stray-$CONDUCTOR_TASK_ID"'


def strays(repo):
    return sorted(path.name for path in repo.root.glob("stray-*"))


def finding(repo, code=0):
    checks = repo.run("doctor", "--json", code=code).json["checks"]
    return next((check["level"], check["text"]) for check in checks if check["subject"] == "confine")


def test_by_default_an_agent_is_confined_and_a_command_is_reported(repo, bubblewrap, stray):
    repo.program("claude", f"{stray}; {FINISH}")
    repo.plan(task("agent"), task("command", stray))
    result = repo.execute()
    assert sorted(repo.landed()) == ["agent", "command"]
    assert strays(repo) == ["stray-command"]
    assert f"{NOTE}: stray-command." in result.err
    assert finding(repo)[0] == "ok"


def test_false_confines_nobody_and_the_changed_files_are_named(repo, bubblewrap, stray):
    repo.write("conductor.toml", "confine = false")
    repo.write("README", "the user's edit")
    repo.write("untouched", "the user's file")
    repo.program("claude", f'{stray}; echo lost > "$CHECKOUT/README"; {FINISH}')
    repo.plan(task("agent"))
    assert f"{NOTE}: README, stray-agent." in repo.execute().err


def test_true_holds_for_worker_set_up_and_check_and_leaves_them_what_they_need(repo, bubblewrap, stray):
    repo.program(
        "probe",
        """
        for folder in "$CHECKOUT" "$CHECKOUT/.git" "$CHECKOUT/conductor/tracks/t" "$(cat "$FLAGS/other")"; do
            if [ "$folder" != "$PWD" ] && touch "$folder/stray-$1"; then echo "$folder" >> "$FLAGS/written"; fi
        done
        touch "$TMPDIR/own" "$HOME/own" own && rm own && echo $1 >> "$FLAGS/tally"
        """,
    )
    repo.write(repo.flags / "other", str(repo.root))
    repo.write("conductor.toml", "confine = true\nsetup = 'probe setup'\nverify = 'probe check'")
    commits = "conductor bus lock made && touch made && git add made && git commit -qm Mine"
    repo.plan(
        task("other", f'echo "$PWD" > "$FLAGS/other"; {signal_("there")}; {await_("probed")}; touch other'),
        task("prober", f"{await_('there')}; probe worker; {signal_('probed')}; {commits} && conductor bus complete"),
    )
    result = repo.execute("--retries", "0")
    assert not (repo.flags / "written").exists()
    assert set(repo.tallies()) == {"setup", "worker", "check"}
    assert (repo.root / "made").exists() and NOTE not in result.err


def test_a_timeout_and_a_stop_end_the_whole_confined_tree(repo, bubblewrap):
    repo.write("conductor.toml", "confine = true")
    (repo.bin / "setsid").symlink_to(shutil.which("setsid"))
    hang = "(setsid sleep 300 &); sleep 300"
    tidy = f"trap '{signal_('tidied')}; exit' TERM; (setsid sleep 300 &); while :; do sleep 300 & wait; done"
    repo.plan(task("slow", hang, timeout="1s"), task("stopped", tidy))
    run = repo.start("--retries", "0")
    repo.await_message("TASK_FAILED")
    until(lambda: len(repo.sleepers()) == 2, "the other task's two alone")
    repo.run("stop", "t")
    assert run.finish(130).states == {"slow": "failed", "stopped": "pending"}
    assert repo.processes() == [] and (repo.flags / "tidied").exists()


def test_without_a_working_bubblewrap_auto_says_so_and_true_refuses(repo):
    repo.write("conductor.toml", "worker_cmd = 'true'")
    repo.plan(task("a"))
    level, text = finding(repo)
    assert level == "note" and "off" in text and "apt install bubblewrap" in text
    repo.write("conductor.toml", "worker_cmd = 'true'\nconfine = true")
    assert "worktree isolation" in repo.execute("--isolation", "shared", code=2).err
    repo.program("bwrap", "echo 'No permissions to create new namespace' >&2; exit 1")
    assert "No permissions" in repo.execute(code=2).err
    assert not repo.messages("WORKER_DISPATCHED")
