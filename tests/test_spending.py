"""What the run does about an agent's spending, pauses, refused logins and last words."""

import json
import time

import pytest
from harness import once, tally, task


def event(**fields):
    return f"echo '{json.dumps(fields)}'"


def turn(block, tokens=10):
    message = {"id": "m", "model": "claude-sonnet-4-5", "content": [block], "usage": {"output_tokens": tokens}}
    return event(type="assistant", message=message)


def working(tokens=10):
    return turn({"type": "tool_use", "id": "t", "name": "Bash", "input": {"command": "work"}}, tokens)


def result(text="Done.", **fields):
    return event(type="result", subtype="success", result=text, **fields)


def refused(status):
    return f"{result('Refused.', is_error=True, api_error_status=status)}; exit 1"


@pytest.mark.parametrize("limit", [("--max-tokens", "1500000"), ("--budget", "20")], ids=["tokens", "budget"])
def test_running_workers_count_and_stop_at_the_limit_with_their_work_kept(repo, limit):
    repo.program("claude", f"touch $CONDUCTOR_TASK_ID; {working(1_000_000)}; sleep 300")
    repo.plan(task("a"), task("b"), task("free", "touch free"))
    stopped = repo.execute(*limit, code=3)
    assert stopped.states == {"a": "pending", "b": "pending", "free": "done"}
    assert stopped.json["reason"] == limit[0][2:] and stopped.json["usage"]["output_tokens"] == 2_000_000
    repo.program("claude", f"{working()}; {result()}")
    assert repo.execute().tasks["a"]["attempts"] == 1 and (repo.root / "b").exists()


def test_a_fallback_takes_the_tasks_and_the_work_of_a_paused_agent(repo):
    limit = event(type="rate_limit_event", rate_limit_info={"status": "rejected", "resetsAt": time.time() + 3600})
    repo.program("claude", f"touch begun; {working()}; {limit}; {refused(429)}")
    repo.program("spare", 'test -e begun && echo "$CONDUCTOR_MODEL" > $CONDUCTOR_TASK_ID')
    agents = "[agents.claude]\nfallback = 'spare'\n[agents.spare]\ncommand = ['spare']\nmodel = 'own'\n"
    repo.write("conductor.toml", f"model = 'big'\n{agents}")
    repo.plan(task("a", model="special"), task("b", deps="a"))
    done = repo.execute("--retries", "0")
    assert [task["agent"] for task in done.json["tasks"]] == ["spare", "spare"] and "spare did a, b" in done.err
    assert repo.read("a") == repo.read("b") == "own\n"

    repo.plan(task("c"))
    repo.write("conductor.toml", f"{agents}fallback = 'claude'")
    assert "cycle" in repo.execute(code=2).json["error"]
    repo.write("conductor.toml", f"{agents}fallback = 'codex'")
    assert "fallback: The agent program 'codex' is not on PATH" in repo.execute(code=2).json["error"]


@pytest.mark.parametrize("recurs", [False, True])
def test_one_refused_login_among_good_ones_does_not_stop_the_run(project, recurs):
    good = f"{working()}; {result()}"
    shaky = refused(401) if recurs else once("refused", refused(401), good)
    project.program("claude", f"{tally()}; if [ $CONDUCTOR_TASK_ID = a ]; then {good}; else {shaky}; fi")
    project.plan(task("a"), task("b", deps="a"))
    project.execute("--retries", "0", code=2 if recurs else 0)
    assert project.tallies() == ["a", "b", "b"]


def test_a_question_waits_a_hooks_log_is_no_work_and_a_denied_tool_is_flagged(repo):
    asks, notes = (
        result("Should it be blue? Tell me."),
        "mkdir -p conductor/tracks/t; touch conductor/tracks/t/notes.md",
    )
    denial = {"tool_name": "WebFetch", "tool_input": {}}
    scripts = {
        "asks": f"{working()}; {asks}",
        "notes": f"{notes}; {working()}; {asks}",
        "polite": f"touch code; {working()}; {result('Done. Anything else?')}",
        "idle": f"touch hook.log; {result()}",
        "denied": f"touch more; {working()}; {result(permission_denials=[denial])}",
    }
    cases = " ".join(f"{name}) {script};;" for name, script in scripts.items())
    repo.program("claude", f"case $CONDUCTOR_TASK_ID in {cases} esac")
    repo.plan(*map(task, scripts))
    ended = repo.execute("--retries", "0", code=1)
    assert list(ended.states.values()) == ["waiting", "waiting", "done", "failed", "done"]
    assert ended.tasks["notes"]["question"] == "Should it be blue? Tell me."
    assert "used no tool" in ended.tasks["idle"]["error"]
    (flag,) = ended.tasks["denied"]["flags"]
    assert flag["kind"] == "denied" and "WebFetch" in flag["detail"] and "--allowedTools" in flag["detail"]
