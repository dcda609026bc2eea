"""A live worker asks for the landing's checks, and the landing does not repeat a pass."""

import json

import pytest
from harness import await_, once, signal_, tally, task

CHECK = f"{tally('check')}; touch debris; echo looked at it; grep -q right answer"


def checking(name):
    """Shell: keeps what `bus check` prints, with its exit code as the last line."""
    return f'conductor bus check > "$FLAGS/{name}" 2>&1; echo $? >> "$FLAGS/{name}"'


def answer(repo, name):
    text, _, code = (repo.flags / name).read_text().rstrip().rpartition("\n")
    return int(code), text


def test_an_agent_mends_what_the_check_reports_and_its_pass_is_not_repeated(repo):
    repo.write("answer", "none\n")
    repo.plan(task("a", files="answer, notes"))
    repo.commit()
    worker = (
        f"echo KEY=1 > .env; {checking('refused')}; rm .env; echo wrong > answer; {checking('failed')}; "
        f"echo right > answer; touch notes Makefile; {checking('passed')}"
    )
    result = repo.execute("--worker-cmd", worker, "--verify", f"{tally('$(cat answer)')}; ! grep wrong answer")
    code, text = answer(repo, "refused")
    assert code == 1 and "look like secrets" in text and ".env" in text
    code, text = answer(repo, "failed")
    assert code == 1 and "exited with code 1" in text and "without your change" not in text
    code, text = answer(repo, "passed")
    assert code == 0 and "New files: Makefile, notes" in text and "defines the check: Makefile" in text
    assert repo.tallies() == ["none", "wrong", "none", "right"]  # the third asks whether the tip is red
    assert result.tasks["a"]["verified"] and result.tasks["a"]["attempts"] == 1
    assert "conductor bus check" in repo.prompts("a")[0]


def test_a_pass_counts_only_for_its_tree_and_leaves_no_debris(repo):
    repo.plan(task("a", "echo right > answer; conductor bus check; test ! -e debris && echo wrong > answer"))
    repo.commit()
    result = repo.execute("--verify", f"test ! -e answer || {{ {CHECK}; }}", "--retries", "0", code=1)
    assert "looked at it" in result.tasks["a"]["error"] and not repo.messages("LANDING")


def test_the_check_is_of_the_change_on_what_has_landed_since(repo):
    landed = "conductor bus wait TASK_COMPLETE_a > /dev/null"
    repo.plan(
        task("a", f"{await_('began')}; touch a"), task("b", f"{signal_('began')}; {landed}; touch b; {checking('b')}")
    )
    repo.commit()
    repo.execute("--verify", "ls; head -c 3000000 /dev/zero | sed 's/./long /g'; ls")
    code, text = answer(repo, "b")
    assert code == 0 and "\na\nb\n" in text and len(text) < 10_000


@pytest.mark.slow
def test_a_call_that_gives_up_is_waited_on_and_the_pass_outlives_a_crash(repo):
    first = f'conductor bus check --timeout 2s; echo $? > "$FLAGS/first"; {signal_("go")}'
    repo.plan(task("a", f"touch a; {first}; {checking('second')}; {signal_('checked')}; {await_('end')}"))
    repo.commit()
    options = ("--verify", f"{tally('check')}; {await_('go')}")
    run = repo.start(*options)
    repo.await_flag("checked")
    run.kill()
    repo.flag("end")
    assert repo.execute(*options).tasks["a"]["verified"]
    assert (repo.flags / "first").read_text() == "124\n" and answer(repo, "second")[0] == 0
    assert repo.tallies() == ["check"]


@pytest.mark.slow
def test_a_request_that_a_crash_leaves_open_is_answered_and_waiting_is_not_silence(repo):
    repo.plan(task("a", f"touch a; {checking('a')}"))
    repo.commit()
    slow = once("first", f"{signal_('in')}; sleep 300", later="sleep 5")
    run = repo.start("--verify", slow, "--stale-after", "4s")
    repo.await_flag("in")
    run.kill()
    result = repo.execute("--verify", slow)
    assert answer(repo, "a")[0] == 0 and result.tasks["a"]["starts"] == 1


def test_in_a_shared_folder_and_outside_a_worker(project):
    as_json = 'conductor bus check --json > "$FLAGS/json"'
    project.plan(task("a", f"echo wrong > answer; {checking('failed')}; echo right > answer; {as_json}"))
    project.execute("--verify", CHECK)
    code, text = answer(project, "failed")
    assert code == 1 and "looked at it" in text and json.loads((project.flags / "json").read_text())["ok"]
    assert "Only a task's worker" in project.run("bus", "check", "--track", "t", "--worker", "me", code=2).err
