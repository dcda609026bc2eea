"""The adapters, on streams recorded from the real programs by test_real_agents.py."""

import json
import time

import pytest
from harness import SOURCE, once, task

from conductor.agents.known import AGENTS
from conductor.journal.message import Message

STREAMS = SOURCE / "tests/fixtures/streams"
each_agent = pytest.mark.parametrize("agent", AGENTS)


def play(agent, case):
    return f"cat '{STREAMS}/{agent}-{case}.log'"


def read(agent, case, code=1):
    reader = AGENTS[agent]()
    for line in (STREAMS / f"{agent}-{case}.log").read_text().splitlines():
        reader.feed(line)
    reader.read_exit(code)
    return reader


@each_agent
@pytest.mark.slow
def test_summary_and_usage_are_counted_alike_and_prose_is_no_failure(repo, agent):
    odd = """echo '{"type": "from-the-future"}'; echo '{"type": "assistant", "message": 3}'; echo not json"""
    repo.program(agent, f'env > "$FLAGS/env"; touch made; {odd}; {play(agent, "ok")}')
    repo.plan(task("a"))
    result = repo.execute("--budget", "5", env={"CLAUDECODE": "1", "PWD": "/"})
    usage = result.json["usage"]
    assert result.tasks["a"]["summary"] == "Handled HTTP 429 and 401 Unauthorized."
    assert (usage["input_tokens"], usage["output_tokens"]) == (240, 20)
    assert bool(usage["cost_usd"]) == (agent in ("claude", "opencode")) != ("reports no cost" in result.err)
    assert "CLAUDECODE" not in (repo.flags / "env").read_text()
    readable = repo.run("logs", "t", "a").out
    assert "echo a > counter" in readable and '"type"' not in readable
    assert repo.run("logs", "t", "a", "--raw").out.endswith((STREAMS / f"{agent}-ok.log").read_text())


@each_agent
def test_failures_are_told_apart(agent):
    assert read(agent, "401", code=401 % 256).failure.kind == "login"
    assert read(agent, "denied", code=0).denied and not read(agent, "denied", code=0).failure
    for case in ("429", "quota"):
        reader = AGENTS[agent]()
        kinds = set()
        for line in (STREAMS / f"{agent}-{case}.log").read_text().splitlines():
            reader.feed(line)
            kinds |= {failure.kind for failure in (reader.failure, reader.retrying) if failure}
        assert "limit" in kinds and "setup" not in kinds


def test_retry_noise_is_not_progress():
    assert read("claude", "429").progress == 0


@pytest.mark.parametrize(
    ("agent", "script", "remedy"),
    [("claude", play("claude", "401") + "; sleep 300", "log in"), ("gemini", "exit 55", "trust")],
)
def test_a_set_up_fault_stops_the_run_once(project, agent, script, remedy):
    project.program(agent, script)
    project.plan(task("a"), task("b"), task("later", deps="a"))
    assert project.execute(code=2).err.count(f"{agent} cannot work") == 1
    assert remedy in project.run("status", "t").out
    assert len(project.messages("WORKER_DISPATCHED")) == 2 and not project.messages("TASK_RETRY")


@pytest.mark.slow
def test_a_usage_limit_pauses_that_agent_until_its_reset_even_across_a_restart(project):
    reset = time.time() + 6
    limit = json.dumps({"type": "rate_limit_event", "rate_limit_info": {"status": "rejected", "resetsAt": reset}})
    project.program("claude", once("first", f"echo '{limit}'; {play('claude', 'quota')}; exit 1", play("claude", "ok")))
    project.plan(task("a"), task("command", "true", deps="none"))
    run = project.start("--retries", "0", "-j", "1")
    project.await_message("TASK_COMPLETE")
    run.kill()
    assert project.execute("--retries", "0").tasks["a"]["attempts"] == 1
    assert Message(**project.messages("WORKER_DISPATCHED")[-1]).time >= reset - 0.01


@pytest.mark.slow
def test_an_agent_that_hangs_after_its_result_is_ended_and_its_work_checked(repo):
    repo.program("codex", f"touch made; {play('codex', 'ok')}; sleep 300")
    repo.plan(task("a", verify="test -e made"))
    assert repo.execute().tasks["a"]["verified"]


@pytest.mark.parametrize("limit", [["--budget", "0.0001"], ["--max-tokens", "100"]])
def test_nothing_starts_once_the_budget_is_spent(project, limit):
    project.program("claude", play("claude", "ok"))
    project.plan(task("a"), task("b", deps="a"))
    for _ in range(2):
        assert project.execute(*limit, code=3).states == {"a": "done", "b": "pending"}


def test_agent_and_model_by_run_type_and_task(project):
    for name in ("claude", "codex", "mine"):
        finish = play(name, "ok") if name in AGENTS else ""
        project.program(name, f'echo {name} "$@" > "$FLAGS/$CONDUCTOR_TASK_ID"\n{finish}')
    project.write(
        "conductor.toml",
        """
        model = "big"
        [types.docs]
        agent = "codex"
        [agents.own]
        command = ["mine", "--use", "{model}"]
        """,
    )
    project.plan(task("run"), task("type", type="docs"), task("task", type="docs", agent="own", model="tiny"))
    project.execute()
    run, by_type, by_task = ((project.flags / name).read_text() for name in ("run", "type", "task"))
    assert run.startswith("claude") and "--model big" in run and "dangerously" not in run
    assert by_type.startswith("codex") and "--model" not in by_type
    assert by_task == "mine --use tiny\n"
