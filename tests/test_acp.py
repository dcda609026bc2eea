"""ACP agents, played by scripted_acp_agent.py."""

import asyncio
import json
import shutil
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest
from acp import schema
from harness import PYTHON, await_, signal_, task, until
from test_cluster import Cluster

from conductor.agents import acp_events as events
from conductor.agents.acp import Acp
from conductor.agents.choice import AgentChooser
from conductor.agents.copilot import Copilot
from conductor.agents.stream import Launch
from conductor.bridge import program
from conductor.bridge.client import Client
from conductor.bridge.conversation import converse
from conductor.config import AgentSettings, Settings
from conductor.errors import ConductorError
from conductor.journal.values import Usage
from conductor.workers.confinement import why_it_cannot_work

SCRIPT = Path(__file__).with_name("scripted_acp_agent.py")
AGENT = [sys.executable, str(SCRIPT)]
MEASURE = 'UPDATE: {"sessionUpdate": "usage_update", "used": 500, "size": 9000, "cost": %s}'


def told(id, *orders, **keys):
    return task(id, **keys) + "".join(f"  {order}\n" for order in orders)


def configure(repo, command=AGENT, more=""):
    repo.write("conductor.toml", f"agent = 'mine'\n[agents.mine]\nacp = true\ncommand = {json.dumps(command)}\n{more}")


def can_confine(repo):
    if not why_it_cannot_work():
        (repo.bin / "bwrap").symlink_to(shutil.which("bwrap"))
    return not why_it_cannot_work()


def received(flags):
    return [json.loads(line) for line in (flags / "received").read_text().splitlines()]


def answers(flags):
    return [message["result"]["outcome"]["optionId"] for message in received(flags) if "result" in message]


def chosen(flags):
    return [m["params"]["value"] for m in received(flags) if m.get("method") == "session/set_config_option"]


def read(*stream, adapter=Acp):
    reader = adapter()
    for event in stream:
        reader.feed(msgspec.json.encode(event).decode())
    return reader


@pytest.fixture
def talk(tmp_path, monkeypatch, capfd):
    """Runs the bridge in this process, and returns the adapter that has read it."""
    monkeypatch.setenv("FLAGS", str(tmp_path))
    monkeypatch.chdir(tmp_path)

    def talk(*prompt, command=AGENT, **orders):
        asyncio.run(converse(command, "\n".join(prompt), events.Orders(str(tmp_path), str(tmp_path), **orders)))
        reader = Acp()
        for line in capfd.readouterr().out.splitlines():
            reader.feed(line)
        return reader

    return talk


def test_a_confined_agent_lands_its_work_after_a_refusal(repo):
    is_confined = can_confine(repo)
    configure(repo, more="model = 'large'")
    repo.env["CHECKOUT"] = str(repo.root)
    repo.plan(
        told(
            "a",
            'RUN: conductor bus lock made && echo locked by $CONDUCTOR_TASK_ID; touch "$CHECKOUT/stray"',
            f"WRITE: {repo.home}/outside",
            "WRITE: made",
            'PRINT: {"acp": "stopped", "reason": "refusal"}',
            'UPDATE: {"sessionUpdate": "of_a_later_version"}',
            MEASURE % '{"amount": 0.25, "currency": "USD"}',
            "SAY: Handled HTTP",
            "SAY: 429.",
        )
    )
    result = repo.execute("--retries", "0")
    assert repo.read("made") == "written\n" and not (repo.home / "outside").exists()
    assert (repo.root / "stray").exists() != is_confined
    assert answers(repo.flags) == ["allow_once", "reject_once", "allow_once"] and chosen(repo.flags) == ["large"]
    assert result.tasks["a"]["summary"] == "Handled HTTP429."
    assert [result.json["usage"][key] for key in ("input_tokens", "output_tokens", "cost_usd")] == [120, 10, 0.25]
    log = repo.run("logs", "t", "a").out
    assert "    locked by a" in log and f"! refused: edit {repo.home}/outside" in log and "> edit made" in log
    assert "Traceback" not in log


@pytest.mark.slow
def test_a_worker_outlives_a_crash_and_a_stop_cancels_the_turn(repo):
    can_confine(repo)
    configure(repo)
    slow = f"RUN: {signal_('begun')}; {await_('go')}"
    repo.plan(told("a", MEASURE % "null", slow, "WRITE: a"), told("b", "WRITE: b", "HOLD: held", deps="a"))
    run = repo.start()
    repo.await_flag("begun")
    until(lambda: any("execute touch" in path.read_text() for path in repo.bus.rglob("live.json")), "its activity")
    run.kill()
    repo.flag("go")
    run = repo.start()
    repo.await_flag("held")
    repo.run("stop", "t")
    result = run.finish(130)
    assert result.states == {"a": "done", "b": "pending"}  # though it answered `end_turn`
    assert len(repo.messages("WORKER_DISPATCHED")) == 2
    assert received(repo.flags)[-1]["method"] == "session/cancel"
    assert result.json["usage"]["output_tokens"] == 20


def test_annotate_is_read_only(repo):
    # This one writes without asking.
    repo.program("hasty", f'touch "{repo.root}/stray"; exec {PYTHON} "{SCRIPT}"')
    is_confined = can_confine(repo)
    configure(repo, ["hasty"])
    reply = json.dumps({"tasks": [{"id": "a", "depends_on": [], "files": ["a.py"]}]})
    repo.plan(told("a", "RUN: true", "WRITE: a.py", f"SAY: {reply}"))
    assert "files: a.py" in repo.run("annotate", "t").out
    assert answers(repo.flags) == ["reject_once"] * 2 and chosen(repo.flags) == ["plan"]
    assert (repo.root / "stray").exists() != is_confined


def test_a_program_that_does_not_speak_acp_stops_the_run(repo):
    repo.program("other", "echo 'unknown option --acp' >&2; exit 2")
    configure(repo, ["other", "--acp"])
    repo.plan(task("a"))
    error = repo.execute(code=2).json["error"]
    assert "`other --acp` does not speak the Agent Client Protocol" in error and "unknown option --acp" in error
    assert len(repo.messages("WORKER_DISPATCHED")) == 1


def test_a_missing_extra_is_named_before_any_work_and_by_the_bridge(repo):
    configure(repo)
    repo.plan(task("a"))
    assert "mine (ACP)" in repo.run("doctor").out
    repo.write(repo.base / "site/sitecustomize.py", "import sys; sys.modules['acp'] = None")
    repo.env["PYTHONPATH"] = str(repo.base / "site")
    assert "conductor-dispatch[acp]" in repo.execute(code=2).json["error"]
    assert repo.messages("WORKER_DISPATCHED") == []
    env = repo.env | Acp.command(Launch("/", "/", "/")).env
    done = subprocess.run(Acp().prepare(AGENT, env)[0], env=env, input="", capture_output=True, text=True)
    assert "conductor-dispatch[acp]" in done.stdout and done.returncode == 1


@pytest.mark.parametrize(
    ("orders", "kind", "words"),
    [
        (["STOP: max_tokens"], "error", "output tokens"),
        (["STOP: max_turn_requests"], "error", "limit of turns"),
        (["STOP: refusal"], "error", "refused"),
        (["STOP: cancelled"], "error", "cancelled"),
        (["STOP: paused"], "error", "paused"),
        (["EXIT: 0"], "error", "exit code 0 before its turn was over"),
        (["FETCH: a page"] * 4, "error", "would not go on"),
        (["ERROR: -32000 Session expired"], "setup", "scripted login"),
        (["ERROR: 429 Slow down"], "limit", "Slow down"),
        (["ERROR: -32603 Internal error: Overloaded"], "limit", "Overloaded"),
        (["ERROR: -32603 Internal error"], "error", "Internal error"),
        (["SAY: Half done.", "SAY: Error: Failed to get response. Last error: 503"], "limit", "503"),
    ],
)
def test_only_a_whole_turn_is_a_success(talk, orders, kind, words):
    failure = talk("WRITE: half", *orders).failure
    assert failure.kind == kind and words in failure.message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"command": ["cat"]}, "does not speak"),
        ({"command": ["yes"]}, "did not answer"),
        ({"command": ["sleep", "60"]}, "did not answer"),
        ({"command": ["no-such-agent"]}, "could not be started"),
        ({"command": [*AGENT, "logged-out"]}, "Run `scripted login`"),
        ({"command": [*AGENT, "no-options"], "model": "large"}, '"{model}"'),
        ({"model": "lrage"}, "Did you mean 'large'?"),
    ],
)
def test_what_a_person_must_mend_is_found_before_the_prompt(talk, monkeypatch, options, words):
    if "sleep" in options.get("command", []):
        monkeypatch.setattr(program, "_IDLE_IN_SILENCE", 0.5)
    failure = talk("WRITE: made", **options).failure
    assert failure.kind == "setup" and words in failure.message
    assert not Path("made").exists()


def test_a_slow_start_is_waited_for_while_the_program_is_busy(talk, monkeypatch):
    monkeypatch.setattr(program, "_IDLE_IN_SILENCE", 2.0)
    monkeypatch.setattr(program, "_SIGN_OF_WORK", 0.0)
    spin = "import time\nend = time.monotonic() + 3\nwhile time.monotonic() < end: pass\n"
    reader = talk("SAY: Here.", command=[sys.executable, "-c", spin + SCRIPT.read_text()])
    assert (reader.failure, reader.summary) == (None, "Here.")


@pytest.mark.parametrize(
    ("announced", "asked", "path", "is_allowed"),
    [
        (None, "edit", "new/file", True),
        (None, "delete", "../bus/file", True),
        (None, "read", "file", True),
        (None, "execute", "/", True),
        ("execute", "read", "/etc/hosts", True),
        (None, "edit", None, False),
        (None, "edit", "../work-2/file", False),
        (None, "move", "link/file", False),
        (None, "edit", "~/file", False),
        ("execute", "edit", "/file", False),
        (None, "read", "/etc/hosts", False),
        (None, "fetch", None, False),
        (None, "switch_mode", None, False),
        (None, None, "file", False),
    ],
)
def test_the_rule_for_permission(tmp_path, announced, asked, path, is_allowed):
    (tmp_path / "work").mkdir()
    (tmp_path / "work/link").symlink_to(tmp_path)
    client = Client(events.Orders(str(tmp_path / "work"), str(tmp_path / "bus")))
    call = schema.ToolCallUpdate(tool_call_id="1", kind=asked, raw_input={"path": path})

    async def ask(*kinds):
        await client.session_update("s", schema.ToolCallStart(tool_call_id="1", title="", kind=announced))
        options = [schema.PermissionOption(option_id=kind, name=kind, kind=kind) for kind in kinds]
        return (await client.request_permission("s", call, options)).outcome

    assert asyncio.run(ask("allow_once", "reject_once")).option_id == ("allow_once" if is_allowed else "reject_once")
    assert asyncio.run(ask("allow_always", "reject_always")).outcome == "cancelled"


@pytest.mark.parametrize(
    ("pieces", "kind"),
    [
        (["Error: Authentication failed with provider at http://127.0.0.1:503 (HTTP 401)."], "login"),
        (["Error: You've run out of your AI credits."], "setup"),
        (["Error: Failed to get response from the AI model; retried 5 times. Last error: 429 no"], "limit"),
        (["Error: Could not connect to provider at http://127.0.0.1:1"], "limit"),
        (["Error: Failed to get response from the AI model. Last error: 400 bad request"], "error"),
        (["API Error: 400 prompt is too long"], "error"),
        (["It printed", "Error: HTTP 401", ", which I mended."], None),
        (["I mended this. Error: HTTP 429"], None),
    ],
)
def test_a_providers_error_that_is_sent_as_the_reply(pieces, kind):
    reader = read(*map(events.Said, pieces), events.Stopped("end_turn"))
    assert reader.is_finished and (reader.failure and reader.failure.kind) == kind


def test_what_is_denied_is_listed_with_the_way_to_allow_it(talk):
    call = {"sessionUpdate": "tool_call", "toolCallId": "1", "title": "rm", "kind": "execute", "status": "failed"}
    call["rawOutput"] = {"message": "Permission to run this tool was denied due to the following rules: `shell(rm)`"}
    reader = talk(f"UPDATE: {json.dumps(call)}", "FETCH: a page", "SAY: Done without.")
    assert reader.failure is None and reader.denied == ["execute rm (by a deny rule)", "fetch a page"]
    own, ours = map(Copilot.how_to_allow, reader.denied)
    assert "take that rule out" in own and "--allow-url" in ours


def test_tokens_are_an_estimate_until_the_agent_counts_them():
    stream = [events.Measured(90), events.Measured(100), events.Called("1", "read", "a"), events.Measured(150, 0.5)]
    assert read(*stream).usage == Usage(250, 0, 0.5, is_estimate=True)
    assert read(*stream, events.Counted(Usage(240, 20))).usage == Usage(240, 20, 0.5)
    last_request_only = [*stream, events.Counted(Usage(150, 10))]
    assert read(*last_request_only * 2).usage == Usage(300, 20, 0.5, is_estimate=True)


def test_a_silent_command_is_waited_for_until_it_returns():
    stream = [events.Called("1", "execute", "make"), events.Called("2", "read", "a")]
    assert read(*stream).commands == {"1"}
    assert read(*stream, events.Returned("1", "")).commands == set()


def test_copilot_is_seen_to_retry_until_the_model_answers():
    same = [events.Measured(100)] * 2
    assert read(*same[:1], adapter=Copilot).retrying is None
    assert read(*same, adapter=Copilot).retrying.kind == "limit"
    assert read(*same, events.Said("Now"), adapter=Copilot).retrying is None


def test_a_reply_that_copilot_gave_up_on_is_cut_short():
    parts = [event for size in (100, 120, 140) for event in (events.Measured(size), events.Said("half"))]
    end = events.Stopped("end_turn")
    assert "output tokens" in read(*parts, end, adapter=Copilot).failure.message
    assert read(*parts[:4], end, adapter=Copilot).failure is None
    assert read(*parts[:4], events.Called("1", "read", "a"), *parts[4:], end, adapter=Copilot).failure is None


def test_which_settings_mean_acp():
    def choose(name=None, installed=(), **own):
        settings = Settings(agent=name, agents={name: AgentSettings(**own)})
        return AgentChooser(settings, installed.__contains__).choose()

    launch = Launch("/work", "/bus", "/mailbox")
    assert choose(installed=["copilot", "opencode"]).name == "opencode"
    assert choose(installed=["copilot"]).stream == "copilot"
    assert choose("copilot", model="m").command(launch).arguments[-4:] == ["--acp", "--add-dir=/bus", "--model", "m"]
    plain = choose("copilot", command=("copilot", "-s"))
    assert (plain.stream, plain.command(launch).arguments) == (None, ["copilot", "-s"])
    command = choose("gemini", acp=True, command=("gemini", "--acp", "-m", "{model}"), model="m").command(launch)
    assert command.arguments == ["gemini", "--acp", "-m", "m"]
    assert json.loads(command.env[events.ORDERS_VARIABLE])["model"] is None
    with pytest.raises(ConductorError, match="`acp = true` but no `command`"):
        choose("gemini", acp=True)


@pytest.mark.slow
def test_on_a_cluster_the_bridge_is_the_hosts(repo):
    configure(repo)
    repo.plan(told("a", 'RUN: echo "$HOST_NAME" > where', "SAY: Done afar."))
    cluster = Cluster(repo)
    try:
        cluster.add("one")
        assert repo.execute(*cluster.options()).tasks["a"]["summary"] == "Done afar."
    finally:
        for process in (*cluster.workers.values(), cluster.scheduler):
            process.kill()
    assert repo.read("where") == "one\n"
