"""Real ACP agents, with a scratch home, made-up keys and a scripted model. Run by `make test-agents`."""

import json
import os
import shutil
from pathlib import Path

import pytest
from harness import task, until
from scripted_model import CACHED, FRESH, OUTPUT, ScriptedModel

from conductor.workers.confinement import why_it_cannot_work

pytestmark = pytest.mark.real_agents


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    """Copilot unpacks itself at its first start, which takes longer than a whole task."""
    return tmp_path_factory.mktemp("copilot")


@pytest.fixture(autouse=True)
def model(repo, unpacked):
    server, programs = ScriptedModel(), Path(os.environ["AGENTS_UNDER_TEST"], "node_modules/.bin")
    (repo.bin / "node").symlink_to(shutil.which("node"))
    if not why_it_cannot_work():
        (repo.bin / "bwrap").symlink_to(shutil.which("bwrap"))
    (repo.home / ".cache").mkdir()
    (repo.home / ".cache/copilot").symlink_to(unpacked)
    repo.env |= {
        "COPILOT_OFFLINE": "true",
        "COPILOT_AUTO_UPDATE": "false",
        "COPILOT_PROVIDER_TYPE": "anthropic",
        "COPILOT_PROVIDER_BASE_URL": server.url,
        "COPILOT_PROVIDER_API_KEY": "made-up",
        "ANTHROPIC_API_KEY": "made-up",
    }
    quiet = ("AUTOUPDATE", "MODELS_FETCH", "LSP_DOWNLOAD", "DEFAULT_PLUGINS")
    repo.env |= {f"OPENCODE_DISABLE_{what}": "1" for what in quiet}
    # Whatever else a program tries to reach ends at the scripted model too.
    repo.env |= {"HTTPS_PROXY": server.url, "NO_PROXY": "127.0.0.1", "npm_config_offline": "true"}
    repo.env |= {"PATH": f"{programs}:{repo.env['PATH']}", "SHELL": shutil.which("bash"), "TERM": "dumb"}
    opencode = {
        "share": "disabled",
        "enabled_providers": ["anthropic"],
        "provider": {"anthropic": {"options": {"baseURL": f"{server.url}/v1"}}},
    }
    repo.write(repo.home / ".config/opencode/opencode.json", json.dumps(opencode))
    repo.write(
        "conductor.toml",
        """
        retries = 0
        [agents.copilot]
        model = "claude-sonnet-4-5"
        args = ["--deny-tool=shell(mkdir)"]
        [agents.open]
        acp = true
        command = ["opencode", "acp"]
        model = "anthropic/claude-sonnet-4-5"
        """,
    )
    yield server
    server.shutdown()


def told(id, *orders, **keys):
    return task(id, **keys) + "".join(f"  {order}\n" for order in orders)


def write(agent, path):
    if agent == "copilot":
        return f"TOOL: create {json.dumps({'path': str(path), 'file_text': 'x'})}"
    return f"TOOL: write {json.dumps({'filePath': str(path), 'content': 'x'})}"


@pytest.mark.parametrize("agent", ["copilot", "open"])
def test_a_confined_task_goes_on_after_a_refusal_and_lands(repo, model, agent):
    repo.env["CHECKOUT"] = str(repo.root)
    orders = [
        "SHELL: conductor bus lock counter && echo $CONDUCTOR_TASK_ID > counter",
        write(agent, repo.home / "outside"),
        "SHELL: sh -c 'touch \"$CHECKOUT/stray\"'",
        "SHELL: mkdir forbidden && touch forbidden/file",
        write(agent, "made"),
    ]
    repo.plan(told("a", *orders, "REPLY: Handled HTTP 429 and 401 Unauthorized."))
    result = repo.execute("--agent", agent)
    assert (repo.read("counter"), repo.read("made")) == ("a\n", "x") and not (repo.home / "outside").exists()
    assert (repo.root / "stray").exists() == bool(why_it_cannot_work())
    assert (repo.root / "forbidden").exists() == (agent != "copilot")  # the user's rule is Copilot's
    assert result.tasks["a"]["summary"] == "Handled HTTP 429 and 401 Unauthorized."
    assert model.requests[-1]["model"] == "claude-sonnet-4-5"
    log = repo.run("logs", "t", "a").out
    assert "> execute conductor bus lock" in log and f"! refused: edit {repo.home}/outside" in log
    usage, turns = result.json["usage"], len(orders) + 1
    if agent == "open":
        turns = 2  # it counts only the last request of each prompt
    assert (usage["input_tokens"], usage["output_tokens"]) == (turns * (FRESH + CACHED), turns * OUTPUT)
    assert ("mkdir forbidden && touch forbidden/file (by a deny rule)" in log) == (agent == "copilot")
    assert bool(usage["cost_usd"]) == (agent == "open")


@pytest.mark.parametrize("agent", ["copilot", "open"])
def test_a_bad_key_stops_the_run(repo, agent):
    repo.plan(told("a", "REFUSE: 401"))
    assert "401" in repo.execute("--agent", agent, code=2).json["error"]


def test_copilots_work_does_not_land_when_its_reply_is_cut_off(repo):
    repo.plan(told("a", "SHELL: touch half", "CUT: max_tokens"))
    assert "output tokens" in repo.execute("--agent", "copilot", code=1).tasks["a"]["error"]
    assert repo.landed() == []


def test_a_limit_pauses_copilot_and_a_stop_leaves_no_orphan(repo):
    repo.plan(told("a", "REFUSE: 429"), told("b", "SHELL: sleep 300"))
    run = repo.start("--agent", "copilot")
    until(repo.sleepers)
    repo.await_message("AGENT_PAUSED")
    repo.run("stop", "t")
    assert run.finish(130).states == {"a": "pending", "b": "pending"}
    assert repo.processes() == []


def test_annotate_reads_copilots_reply_and_it_cannot_write(repo):
    reply = json.dumps({"tasks": [{"id": "a", "depends_on": [], "files": ["a.py"]}]})
    repo.plan(told("a", f"SHELL: touch '{repo.home}/written'", f"REPLY: {reply}"))
    assert "files: a.py" in repo.run("annotate", "t", "--agent", "copilot").out
    assert not (repo.home / "written").exists()
