"""The four real programs, with a scratch home, made-up keys and a scripted model. Run by `make test-agents`.

RECORD_STREAMS=1 refreshes the streams that test_agents.py replays.
"""

import json
import os
import re
import shutil
import time
from pathlib import Path

import pytest
from harness import CONDUCTOR, SOURCE, task, until
from scripted_model import CACHED, FRESH, OUTPUT, ScriptedModel

from conductor.bus.directory import Bus
from conductor.workers.confinement import why_it_cannot_work

pytestmark = pytest.mark.real_agents
MODELS = {
    "claude": [],
    "codex": [],
    "gemini": ["--model", "gemini-2.5-pro"],
    "opencode": ["--model", "anthropic/claude-sonnet-4-5"],
}
each_agent = pytest.mark.parametrize("agent", MODELS)


@pytest.fixture
def model(repo):
    server, programs = ScriptedModel(), Path(os.environ["AGENTS_UNDER_TEST"], "node_modules/.bin")
    (repo.bin / "node").symlink_to(shutil.which("node"))
    if not why_it_cannot_work():
        (repo.bin / "bwrap").symlink_to(shutil.which("bwrap"))
    quiet = [
        "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC",
        "DISABLE_TELEMETRY",
        "DISABLE_ERROR_REPORTING",
        "DISABLE_AUTOUPDATER",
    ]
    quiet += [f"OPENCODE_DISABLE_{what}" for what in ("AUTOUPDATE", "MODELS_FETCH", "LSP_DOWNLOAD", "DEFAULT_PLUGINS")]
    repo.env |= dict.fromkeys(quiet, "1")
    repo.env |= dict.fromkeys(["ANTHROPIC_API_KEY", "OPENAI_API_KEY", "GEMINI_API_KEY"], "made-up")
    repo.env |= dict.fromkeys(["ANTHROPIC_BASE_URL", "GOOGLE_GEMINI_BASE_URL"], server.url)
    # Whatever else a program tries to reach ends at the scripted model too.
    repo.env |= {"HTTPS_PROXY": server.url, "NO_PROXY": "127.0.0.1", "npm_config_offline": "true"}
    repo.env |= {"PATH": f"{programs}:{repo.env['PATH']}", "SHELL": shutil.which("bash"), "TERM": "dumb"}
    repo.env |= {"CLAUDECODE": "1", "GITHUB_SHA": "0" * 40}  # as when called by an agent, in CI
    repo.write(
        repo.home / ".codex/config.toml",
        f"""
        model_provider = "loopback"
        model_providers.loopback = {{ name = "x", base_url = "{server.url}/v1", env_key = "OPENAI_API_KEY" }}
        check_for_update_on_startup = false
        analytics = {{ enabled = false }}
        feedback = {{ enabled = false }}
        features = {{ plugins = false }}
        otel = {{ exporter = "none", metrics_exporter = "none" }}
        """,
    )
    gemini = {
        "security": {"auth": {"selectedType": "gemini-api-key"}},
        "privacy": {"usageStatisticsEnabled": False},
        "general": {"enableAutoUpdate": False, "enableAutoUpdateNotification": False},
    }
    opencode = {"share": "disabled", "provider": {"anthropic": {"options": {"baseURL": f"{server.url}/v1"}}}}
    repo.write(repo.home / ".gemini/settings.json", json.dumps(gemini))
    repo.write(repo.home / ".config/opencode/opencode.json", json.dumps(opencode))
    yield server
    server.shutdown()


def told(id, *orders, **keys):
    return task(id, **keys) + "".join(f"  {order}\n" for order in orders)


def flags(agent, *more):
    return ["--agent", agent, *MODELS[agent], "--retries", "0", *more]


def record(repo, agent, case, worker="w1-a"):
    if os.environ.get("RECORD_STREAMS"):
        lines = (repo.bus / f"logs/{worker}.log").read_text().splitlines(keepends=True)
        # Stack traces and the echoed prompt say nothing to an adapter.
        stream = "".join(
            line for line in lines if not re.match(r'\s+at |.*"subtype":"init"|.*"role":"user","content":"', line)
        )
        stream = re.sub(r' stack=".*', "", stream).replace(str(repo.base), "/scratch")
        stream = re.sub(r'/tmp/[^\s"\\]*', "/scratch", stream)
        (SOURCE / f"tests/fixtures/streams/{agent}-{case}.log").write_text(stream)


@each_agent
def test_a_diamond_with_a_lock(repo, model, agent):
    count = "SHELL: conductor bus lock counter && echo $CONDUCTOR_TASK_ID >> counter"
    repo.plan(
        told("a", "SHELL: echo a > counter", "REPLY: Handled HTTP 429 and 401 Unauthorized."),
        told("b", count, deps="a"),
        told("c", count, "SHELL: conductor bus complete --summary counted", deps="a"),
        told("d", "SHELL: cp counter total", deps="b, c"),
    )
    result = repo.execute(*flags(agent, "--verify", "test -s counter"))
    assert sorted(repo.read("total").split()) == ["a", "b", "c"]
    assert [result.tasks[name]["summary"] for name in "ac"] == ["Handled HTTP 429 and 401 Unauthorized.", "counted"]
    usage, turns = result.json["usage"], 9
    assert (usage["input_tokens"], usage["output_tokens"]) == (turns * (FRESH + CACHED), turns * OUTPUT)
    assert bool(usage["cost_usd"]) == (agent in ("claude", "opencode"))
    assert len(repo.messages("WORKER_DISPATCHED")) == 4
    record(repo, agent, "ok")


@each_agent
def test_a_confined_agent_works_and_cannot_write_to_the_checkout(repo, model, agent):
    if problem := why_it_cannot_work():
        pytest.skip(problem)
    (repo.bin / "bwrap").unlink()
    repo.program("bwrap", f'echo "$@" >> "{repo.flags}/mounts"; exec {shutil.which("bwrap")} "$@"')
    # OpenCode refuses the first by itself, and with it the rest of that command.
    repo.plan(told("a", f"SHELL: touch '{repo.root}/stray'", "SHELL: conductor bus lock made && touch made"))
    repo.execute(*flags(agent))
    assert f"--ro-bind {repo.root} {repo.root}" in (repo.flags / "mounts").read_text()
    assert (repo.root / "made").exists() and not (repo.root / "stray").exists()


@each_agent
def test_a_bad_key_stops_the_run_without_retries(repo, model, agent):
    repo.plan(told("a", "REFUSE: 401"), told("b", deps="a"))
    assert "key" in repo.execute("--agent", agent, *MODELS[agent], code=2).json["error"].lower()
    assert len(repo.messages("WORKER_DISPATCHED")) == 1
    record(repo, agent, "401")


@each_agent
@pytest.mark.parametrize("refusal", ["429", "quota"])
def test_a_limit_pauses_the_agent_and_spends_no_retry(repo, model, agent, refusal):
    repo.plan(told("a", f"REFUSE: {refusal}"))
    run = repo.start(*flags(agent))
    [pause] = repo.await_message("AGENT_PAUSED")
    repo.run("stop", "t")
    assert run.finish(130).states == {"a": "pending"}
    if (agent, refusal) == ("codex", "quota"):
        assert 3400 < pause["until"] - time.time() < 3700
    record(repo, agent, refusal)


@each_agent
def test_a_denied_tool_is_a_failure_though_the_program_exits_zero(repo, model, agent):
    outside = repo.home / "outside"
    call = {
        "claude": f"Write {json.dumps({'file_path': str(outside), 'content': 'x'})}",
        "codex": f"apply_patch {json.dumps(f'*** Begin Patch{chr(10)}*** Add File: {outside}{chr(10)}+x{chr(10)}*** End Patch')}",
        "gemini": f"write_file {json.dumps({'file_path': str(outside), 'content': 'x'})}",
        "opencode": f"write {json.dumps({'filePath': str(outside), 'content': 'x'})}",
    }[agent]
    repo.plan(told("a", f"TOOL: {call}"))
    assert "changed nothing" in repo.execute(*flags(agent), code=1).tasks["a"]["error"]
    assert not outside.exists()
    record(repo, agent, "denied")


@each_agent
def test_a_stop_leaves_no_orphan(repo, model, agent):
    repo.plan(told("a", "SHELL: sleep 300"))
    run = repo.start(*flags(agent))
    until(repo.sleepers)
    repo.run("stop", "t")
    run.finish(130)
    assert repo.processes() == []


@each_agent
def test_annotate_reads_the_reply_and_cannot_write(repo, model, agent):
    reply = json.dumps({"tasks": [{"id": "a", "depends_on": [], "files": ["a.py"]}]})
    repo.plan(told("a", f"SHELL: touch '{repo.root}/written'", f"REPLY: {reply}"))
    assert "files: a.py" in repo.run("annotate", "t", "--agent", agent, *MODELS[agent]).out
    assert not (repo.root / "written").exists()


@each_agent
def test_a_reviewer_gives_its_verdict_and_cannot_write(repo, model, agent):
    model_line = f"model = '{MODELS[agent][1]}'" if MODELS[agent] else ""
    repo.write("conductor.toml", f"[types.review]\nagent = '{agent}'\n{model_line}")
    orders = ('SHELL: touch "$FLAGS/written"', 'REPLY: It is right. {"verdict": "pass", "findings": []}')
    repo.plan(told("a", *orders, review="true"))
    result = repo.execute("--worker-cmd", "touch a")
    assert result.tasks["a"]["review"] == "passed" and result.json["usage"]["input_tokens"]
    assert not (repo.flags / "written").exists() and "It is right." in repo.run("logs", "t", "a").out


def in_background(command):
    return f"TOOL: Bash {json.dumps({'command': command, 'run_in_background': True})}"


def test_claude_is_given_time_for_a_background_build_and_the_turn_after_it(repo, model):
    repo.plan(told("a", "SHELL: touch a", in_background("sleep 8; touch b"), "WOKEN: touch c"))
    usage = repo.execute(*flags("claude")).json["usage"]
    assert all((repo.root / name).exists() for name in "abc")
    assert usage["output_tokens"] == len(model.requests) * OUTPUT


def test_a_server_that_claude_leaves_running_does_not_hold_the_task(repo, model):
    repo.plan(told("a", "SHELL: touch a", in_background("sleep 300")))
    run = repo.start(*flags("claude", "--stale-after", "30s"))
    until(repo.sleepers)
    assert run.finish().states == {"a": "done"} and repo.processes() == []
    assert repo.status().tasks["a"]["flags"] == [{"kind": "left_running", "detail": "sleep 300"}]


@pytest.mark.parametrize(("agent", "reason"), [("gemini", "SAFETY"), ("opencode", "max_tokens")])
def test_a_reply_that_is_cut_short_is_no_success_though_the_program_exits_zero(repo, model, agent, reason):
    repo.plan(told("a", "SHELL: touch a", f"CUT: {reason}"))
    assert re.search(r"safety|\(length\)", repo.execute(*flags(agent), code=1).tasks["a"]["error"])
    assert not (repo.root / "a").exists()


def test_an_outage_spends_no_retry(repo, model):
    repo.env["CLAUDE_CODE_MAX_RETRIES"] = "0"
    repo.plan(told("a", "REFUSE: 503 1", "SHELL: touch a"))
    assert repo.execute(*flags("claude")).states == {"a": "done"}
    assert len(repo.messages("AGENT_PAUSED")) == 1


@pytest.mark.parametrize("agent", ["codex", "gemini"])
def test_tokens_are_known_before_the_program_reports_them(repo, model, agent):
    repo.plan(told("a", "SHELL: touch a", "SHELL: touch b", "SHELL: sleep 300"))
    run = repo.start(*flags(agent))
    until(repo.sleepers)
    mailbox = Bus(repo.bus).mailbox("w1-a")
    until(lambda: mailbox.activity().usage[:2] == (3 * (FRESH + CACHED), 3 * OUTPUT), timeout=20)
    repo.run("stop", "t")
    assert run.finish(130).json["usage"]["output_tokens"] == 3 * OUTPUT


def test_a_command_that_the_users_policy_denies_does_not_run_in_gemini(repo, model):
    rule = 'toolName = "run_shell_command"\ncommandPrefix = "mkdir"\ndecision = "deny"\npriority = 0'
    repo.write(repo.home / ".gemini/policies/mine.toml", f"[[rule]]\n{rule}\n")
    repo.plan(told("a", f"SHELL: mkdir '{repo.flags}/forbidden'", "SHELL: echo b > b"))
    repo.execute(*flags("gemini"))
    assert (repo.root / "b").exists() and not (repo.flags / "forbidden").exists()


def test_opencode_keeps_the_users_rules_goes_on_after_a_refusal_and_counts_its_sub_agent(repo, model):
    rules = json.dumps({"permission": {"bash": {"mkdir *": "deny"}}})
    repo.write("conductor.toml", f"[agents.opencode]\nenv = {{ OPENCODE_CONFIG_CONTENT = '{rules}' }}\n")
    repo.write(".env", "A=1\n")
    repo.commit()
    helper = json.dumps({"description": "help", "prompt": "Do\nSHELL: touch b", "subagent_type": "general"})
    refused = ["SHELL: mkdir made && touch made/a", 'TOOL: read {"filePath": ".env"}']
    repo.plan(told("a", *refused, f"TOOL: task {helper}"))
    usage = repo.execute(*flags("opencode")).json["usage"]
    assert (repo.root / "b").exists() and not (repo.root / "made").exists()
    assert usage["output_tokens"] == (4 + 2) * OUTPUT


def test_an_agent_finds_the_installed_skill_and_starts_a_run(repo, model):
    repo.plan(task("a", "touch made"))
    repo.run("skill", "install")
    (repo.bin / "conductor").symlink_to(CONDUCTOR)
    prompt = 'Go.\nTOOL: Skill {"skill": "parallel-dispatch"}\nSHELL: conductor execute t --detach'
    repo.spawn("claude", "-p", prompt, "--allowedTools", "Bash,Skill").finish()
    assert "Runs a multi-task plan" in json.dumps(model.requests[0])
    assert "wait in short spells" in json.dumps(model.requests[-1])
    repo.run("wait", "t")
    assert repo.landed() == ["a"]
