"""How each agent's run ends, what it has used, and what it may do: mostly without starting a process."""

import json
import tomllib
from datetime import date

import pytest
from harness import SOURCE, task

from conductor.agents.known import AGENTS
from conductor.agents.stream import Launch
from conductor.workers.job import Job
from conductor.workers.watch import TICK, Watch

STREAMS = SOURCE / "tests/fixtures/streams"
RECORDED = {
    (0, "finished"): "claude-ok claude-background claude-subagent claude-protected codex-ok gemini-ok opencode-ok",
    (0, "error"): "claude-server gemini-loop gemini-safety opencode-length opencode-refused",
    (1, "error"): "claude-length claude-refusal claude-turns claude-overage codex-context",
    (1, "limit"): "claude-503 claude-offline codex-500 codex-offline codex-overloaded codex-429 opencode-429",
    (1, "setup"): "claude-credit claude-404 codex-credit opencode-404",
    (1, "login"): "claude-401 codex-401 gemini-401 opencode-401",
    (1, "budget"): "claude-budget",
}
each_agent = pytest.mark.parametrize("name", ["claude", "codex", "gemini", "opencode"])


def recording(name):
    return (STREAMS / f"{name}.log").read_text().splitlines()


def endings():
    for (code, kind), names in RECORDED.items():
        for name in names.split():
            yield pytest.param(name.partition("-")[0], code, kind, recording(name), id=name)
    for agent, cases in tomllib.loads((STREAMS / "from-source.toml").read_text()).items():
        for case, (code, kind, stream) in cases.items():
            yield pytest.param(agent, code, kind, stream.splitlines(), id=f"{agent}-{case}")


def fed(name, lines, **env):
    agent = AGENTS[name]()
    agent.prepare([name], env)
    for line in lines:
        agent.feed(line)
    return agent


def up_to(text, name):
    """A recording as far as the first line with that text."""
    lines = recording(name)
    return lines[: 1 + next(index for index, line in enumerate(lines) if text in line)]


def watched(agent, cpu_share=0.0, at=None):
    """Why and when it would be ended. `at` has the lines that it prints later, by the second."""
    watch = Watch(Job("", [], "", "", timeout=300, stale_after=100), now=0)
    now = 0
    while not (reason := watch.reason_to_end(now, agent.progress, False, agent, now * cpu_share)):
        now += TICK
        if at and now in at:
            agent.feed(at[now])
    return reason, round(now)


def prepared(name, env, *args, **launch):
    command = AGENTS[name].command(Launch("/folder", "/bus", "/mailbox", **launch))
    agent, ours = AGENTS[name](), {key: value for key, value in command.env.items() if value}
    return agent, *agent.prepare([name, *command.arguments, *args], ours | env)


@pytest.mark.parametrize(("name", "code", "kind", "lines"), list(endings()))
def test_each_ending_is_put_down_to_the_right_party(name, code, kind, lines):
    failure = fed(name, lines).conclude(code)
    assert (failure.kind if failure else "finished") == kind
    assert not failure or "could not be read" not in failure.message


@each_agent
def test_a_stream_without_its_last_event_is_not_finished(name):
    *start, last = recording(f"{name}-ok")
    assert "does not show" in fed(name, []).conclude(0).message
    assert fed(name, start).conclude(0).kind == "error"
    assert "could not be read" in fed(name, [*start, last[:-9]]).conclude(0).message


@pytest.mark.parametrize(
    ("name", "event"),
    [("claude", "assistant"), ("codex", "item.completed"), ("gemini", "tool_use"), ("opencode", "step_finish")],
)
def test_an_unreadable_event_after_the_end_undoes_it_and_an_unknown_one_does_not(name, event):
    whole = recording(f"{name}-ok")
    assert fed(name, [*whole, '{"type": "news"}', '{"level": "info"}', "prose"]).conclude(0) is None
    assert "could not be read" in fed(name, [*whole, json.dumps({"type": event})]).conclude(0).message


@pytest.mark.parametrize("name", ["codex", "gemini", "opencode"])
def test_an_unreadable_error_is_not_undone_by_a_good_ending(name):
    assert "could not be read" in fed(name, ['{"type": "error"}', *recording(f"{name}-ok")]).conclude(0).message


def test_a_background_build_is_waited_for_and_an_idle_server_is_not():
    assert watched(fed("claude", recording("claude-server")), cpu_share=0.5) == ("timeout", 300)
    assert watched(fed("claude", recording("claude-server")), cpu_share=0.01) == ("finished", 60)
    assert watched(fed("claude", recording("claude-ok"))) == ("finished", 3)


def test_a_sub_agent_is_never_taken_for_a_server():
    lines = [*up_to("local_agent", "claude-subagent"), recording("claude-ok")[-1]]
    assert watched(fed("claude", lines)) == ("stale", 100)


def test_opencode_has_time_to_go_on_after_a_step_that_stopped():
    lines = recording("opencode-ok")
    assert watched(fed("opencode", lines), at={20: '{"type": "step_start"}'}) == ("stale", 120)


@pytest.mark.parametrize(
    ("name", "start", "end"),
    [
        ("claude", '"tool_use"', '"tool_result"'),
        ("codex", "item.started", '"exit_code":0'),
        ("gemini", '"tool_use"', '"tool_result"'),
    ],
)
def test_silence_is_not_stale_while_a_command_runs(name, start, end):
    assert watched(fed(name, up_to(start, f"{name}-ok"))) == ("timeout", 300)
    assert watched(fed(name, up_to(end, f"{name}-ok"))) == ("stale", 100)


def test_an_outage_ends_the_attempt_only_when_it_is_seen_to_last():
    retry = json.dumps({"type": "system", "subtype": "api_retry", "error_status": 503, "error": "server_error"})
    reply = up_to('"tool_use"', "claude-ok")[-1]
    assert watched(fed("claude", [retry]), at={4: retry, 16: retry}) == ("refused", 16)
    assert watched(fed("claude", [retry]), at={4: retry, 40: reply}) == ("timeout", 300)
    assert watched(fed("claude", recording("claude-429"))) == ("refused", 10)


@each_agent
def test_the_use_of_tools_is_noted(name):
    assert fed(name, recording(f"{name}-ok")).has_used_tools
    assert not fed(name, recording(f"{name}-401")).has_used_tools


@pytest.mark.parametrize("case", ["subagent", "background"])
def test_claudes_count_covers_sub_agents_and_every_turn(case):
    assert fed("claude", recording(f"claude-{case}")).usage == (600, 50, 0.00302, False)


def test_claudes_cost_is_estimated_until_its_result_gives_it():
    *start, last = recording("claude-background")
    so_far, total = fed("claude", start).usage, fed("claude", [*start, last]).usage
    assert so_far.is_estimate and so_far.input_tokens == total.input_tokens
    assert so_far.cost_usd == pytest.approx(total.cost_usd, rel=0.1)


@pytest.mark.parametrize("name", ["codex", "gemini"])
def test_a_run_with_no_total_and_no_record_does_not_count_as_nothing(name):
    usage = fed(name, recording(f"{name}-ok")[:-1]).usage
    assert usage.tokens and usage.is_estimate


def test_codex_is_counted_from_its_own_records_with_its_sub_agents_and_no_others(tmp_path):
    folder = tmp_path / f"sessions/{date.today():%Y/%m/%d}"
    folder.mkdir(parents=True)
    for name, thread in {"own": "mine", "sub-agent": "mine", "other": "theirs"}.items():
        request = {"response_id": name, "usage": {"input_tokens": 100, "output_tokens": 10}}
        records = [{"payload": {"session_id": thread}}, {"type": "token_usage_record", "payload": request}]
        (folder / f"{name}.jsonl").write_text("".join(f"{json.dumps(record)}\n" for record in records))
    agent = fed("codex", ['{"type": "thread.started", "thread_id": "mine"}'], CODEX_HOME=str(tmp_path))
    agent.look_up_usage()
    agent.look_up_usage()
    assert agent.usage == (200, 20, None, True)


@pytest.mark.parametrize(("own_cap", "kind"), [([], "budget"), (["--max-budget-usd", "1"], "error")])
def test_claude_is_told_the_budget_and_a_cap_of_the_users_own_is_not_taken_for_it(own_cap, kind):
    agent, argv, _ = prepared("claude", {}, *own_cap, budget_left=2.5)
    assert argv[argv.index("--max-budget-usd") + 1] == "2.5"
    agent.feed(recording("claude-budget")[-1])
    assert agent.failure.kind == kind


@pytest.mark.parametrize(
    ("name", "denied", "setting"),
    [
        ("claude-protected", "Write .husky/pre-commit", "--permission-mode"),
        ("claude-protected", "WebSearch anything", '"--allowedTools", "WebSearch"'),
        ("codex-denied", "edit", "--add-dir"),
        ("codex-rule", "shell /bin/bash -c 'mkdir x'", "prefix_rule"),
        ("gemini-protected", "run_shell_command echo $(echo a) > a", "allowCommandSubstitution"),
        ("gemini-protected", "write_file package.json", "another `agent`"),
        ("opencode-refused", "read .env", "permission.read"),
    ],
)
def test_a_denial_names_its_target_and_has_a_remedy(name, denied, setting):
    agent = fed(name.partition("-")[0], recording(name), PWD="/scratch")
    assert denied in agent.denied and setting in agent.how_to_allow(denied)


def test_claudes_denials_are_known_without_its_result_and_listed_once():
    *start, last = recording("claude-protected")
    assert fed("claude", start, PWD="/scratch").denied == fed("claude", [*start, last], PWD="/scratch").denied
    assert len(fed("claude", start, PWD="/scratch").denied) == 2


def test_gemini_is_given_the_users_policies_before_ours(tmp_path):
    def policies():
        argv = prepared("gemini", {"HOME": str(tmp_path), "PWD": "/folder"})[1]
        return [argv[index + 1] for index, word in enumerate(argv) if word == "--policy"]

    assert policies() == [f"{tmp_path}/.gemini/policies", "/mailbox/gemini-policy.toml"]
    (tmp_path / ".gemini").mkdir()
    (tmp_path / ".gemini/settings.json").write_text('{"policyPaths": ["$HOME//rules"] /* mine */}')
    assert policies() == [f"{tmp_path}//rules", "/mailbox/gemini-policy.toml"]


@pytest.mark.parametrize(
    ("theirs", "outside"),
    [
        ('"allow"', [("*", "deny"), ("/bus/*", "allow")]),
        ('"deny"', [("/bus/*", "allow"), ("*", "deny")]),
        ('{"external_directory": {"/bus/x": "deny",}}', [("*", "deny"), ("/bus/*", "allow"), ("/bus/x", "deny")]),
    ],
)
def test_opencodes_settings_are_merged_and_a_denial_has_the_last_word(theirs, outside):
    given = {"OPENCODE_CONFIG_CONTENT": f'{{"model": "mine", // why\n "permission": {theirs}}}'}
    settings = json.loads(prepared("opencode", given, is_read_only=True)[2]["OPENCODE_CONFIG_CONTENT"])
    assert settings["model"] == "mine" and list(settings["permission"].items())[-1] == ("bash", "deny")
    assert list(settings["permission"]["external_directory"].items()) == outside


def test_only_work_that_is_shown_to_be_finished_lands(repo):
    cut = f"cat '{STREAMS}/opencode-length.log'"
    repo.program(
        "opencode",
        f"""
        touch $CONDUCTOR_TASK_ID
        case $CONDUCTOR_TASK_ID in
          cut) {cut};;
          said) conductor bus complete; {cut};;
        esac
        """,
    )
    repo.plan(task("silent"), task("cut"), task("said"))
    result = repo.execute("--retries", "0", code=1)
    assert result.states == {"silent": "failed", "cut": "failed", "said": "done"}
    assert "does not show that it finished" in result.tasks["silent"]["error"]
    assert "(length)" in result.tasks["cut"]["error"]
