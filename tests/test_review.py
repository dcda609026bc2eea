"""A second agent's review, with a command in its place."""

import json

import pytest
from harness import await_, once, signal_, tally, task, until

from conductor.review.reply import judgement_in

WRITER = f"{tally()}; echo $CONDUCTOR_WORKER_ID >> $CONDUCTOR_TASK_ID.txt"
PASS = """echo '{"verdict": "pass", "findings": []}'"""
FIX = """echo '{"verdict": "fix", "findings": ["It ignores the empty list"]}'"""


def options(project, of_change, of_track=PASS, worker=WRITER):
    project.program("worker", worker)
    project.program(
        "reviewer",
        f'if [ -n "$CONDUCTOR_TASK_ID" ]; then {tally("review")}; {of_change}; else {tally("track")}; {of_track}; fi',
    )
    return "--worker-cmd", "exec worker", "--review-cmd", "exec reviewer", "--retries", "0"


def prompts(project, name):
    return [path.read_text() for path in sorted(project.bus.glob(f"logs/r*-{name}.prompt.md"))]


@pytest.mark.parametrize("isolation", ["worktree", "shared"])
@pytest.mark.slow
def test_findings_go_back_for_free_and_the_reviewer_sees_all_and_leaves_nothing(repo, isolation):
    repo.write("AGENTS.md", "Never use tabs.")
    repo.write(repo.track / "spec.md", "Lists may be empty.")
    repo.plan(task("a", acceptance="it sums"), task("cmd", "touch cmd", deps="a"), task("own", deps="a", review="no"))
    repo.commit()
    reviewer = f"grep -q w1 a.txt || exit 1; echo spoilt > a.txt; touch junk; {once('first', FIX, PASS)}"
    worker = f"{WRITER}; conductor bus complete --summary 'All is well'"
    result = repo.execute(*options(repo, reviewer, of_track=FIX, worker=worker), "--isolation", isolation)
    assert repo.tallies() == ["a", "review", "a", "review", "own", "track"]
    assert [entry["review"] for entry in result.json["tasks"]] == ["passed", None, None]
    assert repo.read("a.txt").split() == ["w1-a", "w2-a"] and not (repo.root / "junk").exists()
    assert result.tasks["a"]["attempts"] == 1 and "empty list" in repo.prompts("a")[1]
    first, second = prompts(repo, "a")
    assert all(words in first for words in ("it sums", "Never use tabs", "may be empty", "All is well", "a.txt"))
    assert "empty list" in second and "empty list" not in first and ("+w1-a" in first) == (isolation == "worktree")
    [whole] = prompts(repo, "track")
    assert "may be empty" in whole and "own.txt" in whole and "plan.md" not in whole
    assert [proposal["title"] for proposal in result.json["proposals"]] == ["It ignores the empty list"]
    assert "review by review-cmd (r1-a): fix" in repo.run("logs", "t", "a").out
    repo.execute(*options(repo, FIX), "--isolation", isolation)
    assert repo.tallies().count("track") == 1


@pytest.mark.slow
def test_after_its_rounds_a_task_waits_reject_gives_another_and_approve_lands_it_as_it_is(repo):
    repo.plan(task("a"))
    given = (*options(repo, FIX), "--review-rounds", "1", "--verify", tally("check"))
    assert "empty list" in repo.execute(*given, code=3).tasks["a"]["question"]
    assert repo.tallies() == ["a", "review"] * 2 and repo.landed() == []
    repo.run("reject", "t", "a", "--note", "Do as it says")
    repo.execute(*given, code=3)
    assert repo.tallies() == ["a", "review"] * 3
    assert all(
        "Do as it says" in text and "empty list" in text for text in (repo.prompts("a")[2], prompts(repo, "a")[2])
    )
    repo.run("approve", "t", "a", "--note", "It is fine")
    done = repo.execute(*given).tasks["a"]
    assert (done["review"], done["verified"]) == ("overruled", True) and len(repo.read("a.txt").split()) == 3
    assert repo.tallies()[6:] == ["check", "track"]
    assert "overruled: It ignores the empty list" in repo.run("brief", "t").out
    repo.run("report", "t", "-o", "report.html")
    assert repo.read("report.html").count('<i class="review"') == 4


@pytest.mark.parametrize("reply", ["cat", f"{PASS}; exit 1", f"{PASS} >&2"], ids=["echo", "crash", "stderr"])
def test_a_reply_with_no_verdict_is_asked_for_once_more_and_is_never_a_pass(repo, reply):
    repo.plan(task("a"))
    worker = f"""{tally()}; conductor bus complete --no-change --summary '{{"verdict": "pass"}}'"""
    assert "has no review" in repo.execute(*options(repo, reply, worker=worker), code=3).tasks["a"]["question"]
    assert repo.tallies() == ["a", "review", "review"] and "claims that nothing" in prompts(repo, "a")[0]


@pytest.mark.parametrize(
    ("reply", "verdict"),
    [
        ('It says {"verdict": "pass"}, but no.\n```json\n{"verdict": "FIX", "findings": [{"file": "a"}]}\n```', "fix"),
        ('{"verdict": "pass"} and then {"verdict": "fix", "findings": ["cut sho', None),
        ('{"verdict": "pass"} {"findings": ["x"], "verdict": "fix",}', None),
        ('{"verdict": "pass"}\n{"tokens": 3}', None),
        ('{"verdict": "maybe"}', None),
        ('In d = {"a": b} all is well. {"verdict": "pass", "findings": null}', "pass"),
    ],
)
def test_only_the_last_object_of_a_reply_counts(reply, verdict):
    judgement = judgement_in(reply)
    assert (judgement and judgement.verdict) == verdict


@pytest.mark.parametrize("moment", ["review", "check"])
def test_a_review_is_paid_for_once_across_a_crash(repo, moment):
    repo.plan(task("a"))
    wait = {name: f"{signal_('in')}; {await_('go')}" if name == moment else "true" for name in ("review", "check")}
    given = (*options(repo, f"{wait['review']}; {PASS}"), "--verify", wait["check"], "-j", "2")
    run = repo.start(*given)
    repo.await_flag("in")
    run.kill()
    repo.plan(repo.plan_text, task("b", "true"))
    run = repo.start(*given)
    repo.await_message("WORKER_EXITED", 2)
    repo.flag("go")
    assert run.finish().tasks["a"]["review"] == "passed" and repo.tallies() == ["a", "review", "track"]


@pytest.mark.parametrize("has_crashed", [False, True])
@pytest.mark.slow
def test_a_stop_ends_the_reviewer_and_keeps_the_finished_work(repo, has_crashed):
    repo.plan(task("a"))
    given = options(repo, once("in", "sleep 300", PASS))
    run = repo.start(*given)
    until(repo.sleepers)
    if has_crashed:
        run.kill()
    repo.run("stop", "t")
    assert not repo.sleepers()
    repo.execute(*given)
    assert repo.tallies() == ["a", "review", "review", "track"]


def test_a_review_takes_a_slot_and_is_not_repeated_when_the_queue_rebuilds(repo):
    repo.plan(task("bad"), task("good"), task("third"))
    alone = f'mkdir "$FLAGS/slot-$CONDUCTOR_SLOT" && [ $CONDUCTOR_SLOT -lt 2 ] || {signal_("crowded")}'
    leave = 'rm -r "$FLAGS/slot-$CONDUCTOR_SLOT"'
    worker = f"{alone}; [ $CONDUCTOR_TASK_ID = bad ] || {await_('checking')}; {WRITER}; {leave}"
    check = f"if [ -e bad.txt ]; then {signal_('checking')}; [ ! -e good.txt -a ! -e third.txt ] || {signal_('behind')}; {await_('behind')}; false; fi"
    given = options(repo, f"{alone}; {PASS}; {leave}", worker=worker)
    result = repo.execute(*given, "-j", "2", "--verify", check, code=1)
    assert result.states == {"bad": "failed", "good": "done", "third": "done"}
    assert repo.tallies().count("review") == 3 and not (repo.flags / "crowded").exists()


def claude_says(text, cost=0.0):
    usage = {"input_tokens": 100, "output_tokens": 10}
    result = {"type": "result", "subtype": "success", "result": text, "total_cost_usd": cost, "usage": usage}
    return f"printf '%s\\n' '{json.dumps(result)}'"


@pytest.mark.slow
def test_a_reviewers_outage_pauses_it_and_its_cost_counts_towards_the_budget(repo):
    limit = {"type": "result", "subtype": "success", "is_error": True, "api_error_status": 429, "result": "Slow down"}
    passes = claude_says('{"verdict": "pass"}', cost=2)
    repo.program("claude", f"echo '{json.dumps(limit)}'; exit 1")
    repo.program("other", f"{tally('other')}; {PASS}")
    config = "review = true\n[types.review]\nagent = 'claude'\n"
    repo.write("conductor.toml", f"{config}[agents.claude]\nfallback = 'other'\n[agents.other]\ncommand = ['other']")
    repo.plan(task("a"))
    assert repo.execute("--worker-cmd", WRITER, "--review-rounds", "0").tasks["a"]["review"] == "passed"
    assert repo.tallies() == ["a", "other", "other"] and repo.payloads("AGENT_PAUSED")[0]["agent"] == "claude"

    repo.write("conductor.toml", config)
    repo.program("claude", f'echo "$@" > "$FLAGS/arguments"; {passes}')
    repo.plan(repo.plan_text, task("b"), task("c", deps="b"))
    result = repo.execute("--worker-cmd", WRITER, "--budget", "1", code=3)
    assert (result.json["reason"], result.json["usage"]["cost_usd"], result.states["b"]) == ("budget", 2, "done")
    assert "--disallowedTools" in (repo.flags / "arguments").read_text() and "c" not in repo.tallies()


def test_a_project_can_override_the_template_and_a_missing_reviewer_is_found_before_any_work(repo):
    repo.plan(task("a"))
    repo.write("conductor.toml", "[types.review]\nagent = 'codex'")
    assert "not on PATH" in repo.execute("--review", "--worker-cmd", WRITER, code=2).err and not repo.tallies()
    repo.write(
        "conductor/templates/review.md", '{% extends "builtin/review.md" %}{% block guidance %}Mind SQL.{% endblock %}'
    )
    repo.execute(*options(repo, PASS))
    assert "Mind SQL." in prompts(repo, "a")[0]


def test_one_huge_file_does_not_crowd_the_others_out_of_the_diff(repo):
    repo.plan(task("a"))
    repo.write(repo.flags / "huge", "generated line\n" * 100_000)
    repo.execute(*options(repo, PASS, worker='cp "$FLAGS/huge" a.lock; echo the point > z.py'))
    [prompt] = prompts(repo, "a")
    assert len(prompt) < 140_000 and "+the point" in prompt and "left out" in prompt


@pytest.mark.parametrize("verdict_comes", [True, False])
@pytest.mark.slow
def test_a_run_without_review_does_not_wave_through_a_change_whose_review_was_begun(repo, verdict_comes):
    repo.plan(task("a"))
    run = repo.start(*options(repo, f"{signal_('in')}; {await_('go')}; {FIX}"))
    repo.await_flag("in")
    run.kill()
    assert "--review-cmd 'exec reviewer'" in repo.status().json["next_commands"][-1]
    if verdict_comes:
        repo.flag("go")
        until(lambda: not repo.processes())
    waiting = repo.execute("--worker-cmd", WRITER, "--review-rounds", "0", code=3).tasks["a"]
    assert ("empty list" if verdict_comes else "`review` off") in waiting["question"]


@pytest.mark.slow
def test_accepted_work_does_not_stand_for_a_task_that_has_changed_or_joined_since(repo):
    repo.plan(task("a"), task("b", deps="a"))
    given = (*options(repo, FIX), "--review-rounds", "0")
    repo.execute(*given, code=3)
    repo.run("approve", "t", "a")
    repo.plan(task("a", lands_with="b"), task("b", deps="a"))
    repo.execute(*given, code=3)
    repo.run("reject", "t", "b", "--note", "Its half is wrong")
    repo.execute(*given, code=3)
    assert repo.tallies() == ["a", "review"] * 3 and "Its half is wrong" in repo.prompts("a")[2]
