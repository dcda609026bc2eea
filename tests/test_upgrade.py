"""What the release left behind works under today's code. scripts/record_format_1.py made the fixtures."""

import json
import os

import pytest
import release
from harness import CONDUCTOR, await_, once, signal_, tally, task, until
from release import FIXTURES, PLACEHOLDER

RUNS = sorted(path.name for path in (FIXTURES / "runs").iterdir())
PLANS = sorted(path.stem for path in FIXTURES.glob("plans/*.md"))
TYPES_OF_THE_RELEASE = """
    BUS_INIT BUS_CLAIMED PLAN_READ RUN_STARTED RUN_ENDED NOTICE TICKS_WRITTEN BRANCH_OPENED MERGE_STARTED MERGE_ENDED
    WORKER_DISPATCHED WORKER_STARTED WORKER_EXITED CHECK_STARTED CHECK_ENDED LANDING AGENT_PAUSED WORK_DROPPED
    TASK_COMPLETE TASK_RETRY TASK_FAILED TASK_REQUEUED TASK_WAITING TASK_BLOCKED TASK_RESET TASK_SKIPPED DEP_READY
    FILE_LOCK FILE_UNLOCK BLOCKED UNBLOCKED DEADLOCK_RESOLVED TREE_REQUEST TREE_REPLY
    PROGRESS TASK_SUBMITTED TASK_GIVEN_UP QUESTION APPROVED
    BATCH_OPENED CALL_RESERVED CALL_STARTED CALL_ENDED CALLS_CLEARED
"""


def restore(project, name):
    """Lays a stored run into the project, and returns the status that the release gave it."""

    def read(path):
        return path.read_text().replace(PLACEHOLDER, str(project.base))

    stored = FIXTURES / "runs" / name
    project.plan(read(stored / "plan.md"))
    for journal in stored.rglob("queue.jsonl"):
        project.write(project.bus / journal.relative_to(stored), read(journal))
    return json.loads(read(stored / "status.json"))


def without_new_keys(value, stored):
    if isinstance(value, dict) and isinstance(stored, dict):
        return {key: without_new_keys(value[key], stored[key]) for key in value if key in stored}
    if isinstance(value, list) and isinstance(stored, list) and len(value) == len(stored):
        return list(map(without_new_keys, value, stored))
    return value


def test_the_stored_runs_hold_every_type_and_ending_that_the_release_writes():
    journals = FIXTURES.glob("runs/**/queue.jsonl")
    messages = [json.loads(line) for journal in journals for line in journal.read_text().splitlines()]

    def payloads(type):
        return [message["payload"] for message in messages if message["type"] == type]

    assert {message["type"] for message in messages} == {*TYPES_OF_THE_RELEASE.split(), "OWN_TYPE"}
    causes = {"conflict", "deadlock", "interrupted", "rate limit", "set-up fault", "stopped", "task edited"}
    assert {payload["cause"] for payload in payloads("TASK_REQUEUED")} == causes

    exits = [payload["exit"] for payload in payloads("WORKER_EXITED")]
    assert {exit["cause"] for exit in exits} == {"exited", "timeout", "stale", "stopped", "lost", "unstartable"}
    assert {exit["verdict"]["kind"] for exit in exits if exit["verdict"]} == {"complete", "fail", "ask"}
    assert {exit["failure"][0] for exit in exits if exit["failure"]} == {"setup", "limit", "error"}
    assert any(exit["denied"] for exit in exits)

    endings = payloads("RUN_ENDED")
    reasons = {None, "stopped", "error", "deadline", "budget", "max-tokens", "fail-fast"}
    assert {ending["reason"] for ending in endings} == reasons
    assert {ending["exit_code"] for ending in endings} == {0, 1, 2, 3, 130}
    assert {key for ending in endings for key in ending} == {
        "exit_code",
        "reason",
        "error",
        "is_unmerged",
        "merge_left",
    }


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_shows_as_it_did_under_the_release(repo, name):
    stored = restore(repo, name)
    busiest = max(stored["tasks"], key=lambda entry: entry["starts"])
    page = repo.base / "report.html"
    commands = (["status", "t", "--json"], ["logs", "t", busiest["id"]], ["graph", "t"], ["report", "t", "-o", page])
    started = [repo.spawn(CONDUCTOR, *command) for command in commands]
    status, logs, graph, report = (command.finish() for command in started)

    assert "Skipped" not in status.out + status.err + logs.err + graph.err + report.err
    assert without_new_keys(status.json, stored) == stored
    assert f"attempt {busiest['attempts']}" in logs.out.lower()
    for entry in stored["tasks"]:
        assert entry["title"] in graph.out and entry["title"] in page.read_text()


def test_a_retried_agent_does_not_repeat_the_calls_that_it_made_under_the_release(project):
    restore(project, "batch")
    project.write("conductor.toml", "[tools.echo]\ncommand = ['cat']")
    calls = [{"type": "tool_use", "id": f"new{n}", "name": "echo", "input": {"n": n}} for n in (1, 2, 3)]
    project.write("calls.json", json.dumps(calls))
    project.execute("--worker-cmd", "conductor batch calls.json > replies.json")
    replies = [(reply["result"]["n"], reply["replayed"]) for reply in json.loads(project.read("replies.json"))]
    assert replies == [(1, True), (2, False), (3, True)]  # the record of the second was cleared


@pytest.mark.parametrize("name", PLANS)
def test_tasks_keep_the_ids_digests_and_gists_that_the_release_gave_them(project, name):
    stored = json.loads((FIXTURES / f"plans/{name}.json").read_text())
    project.plan((FIXTURES / f"plans/{name}.md").read_text())
    project.run("reset", "t", stored[0]["id"])  # it journals the plan and runs nothing
    assert release.identities(project) == stored


@pytest.mark.slow
def test_a_run_that_crashed_under_the_release_is_finished(repo, tmp_path_factory):
    if not release.is_in_history():
        pytest.skip(f"the git history lacks the release, commit {release.COMMIT[:7]}")
    release_folder = tmp_path_factory.mktemp("release")
    released_conductor = release.install(release_folder)

    # `early` lands after `live` has started, so the lock has to bring its file into the release's worktree.
    live = (
        f'touch before; cp "$(command -v conductor)" "$FLAGS/command"; {signal_("live")}; {await_("resumed")}; '
        "conductor bus lock list spare && echo live >> list && conductor bus unlock spare && "
        "conductor bus progress 50 && conductor bus complete --summary 'Outlived it'"
    )
    unwatched = f'echo $PPID > "$FLAGS/supervisor"; {signal_("unwatched")}; {await_("crashed")}; touch unwatched'
    agent = repo.program(
        "agent",
        f"""
        {tally()}
        case $CONDUCTOR_TASK_ID in
            failed) {once("failed", "echo draft > essay; exit 1", "echo finish >> essay")};;
            asker) grep -o 'It is blue' > colour || conductor bus ask 'What colour?';;
        esac
        """,
    )
    repo.plan(
        task("live", f"{tally()}; {live}"),
        task("unwatched", f"{tally()}; {unwatched}"),
        task("early", f"{tally()}; {await_('live')}; echo early > list"),
        task("failed"),
        task("asker"),
        task("last", f"{tally()}; cat list essay colour > all", deps="live, failed, asker"),
    )
    repo.commit()
    options = ("--worker-cmd", agent, "--retries", "0", "--verify", "true")
    run = repo.spawn(*released_conductor, "execute", "t", *options)
    for type in ("TASK_COMPLETE", "TASK_FAILED", "TASK_WAITING"):
        repo.await_message(type)
    repo.await_flag("unwatched")
    run.kill()
    repo.flag("crashed")
    supervisor = int((repo.flags / "supervisor").read_text())
    until(lambda: supervisor not in [process.pid for process in repo.processes()], "the unwatched worker to end")
    assert str(release_folder) in (repo.flags / "command").read_text()
    assert len(repo.git("worktree", "list").splitlines()) > 1

    status = repo.status()
    assert (status.json["reason"], status.tasks["asker"]["question"]) == ("crashed", "What colour?")
    assert repo.git("show", f"{status.tasks['failed']['saved_work']}:essay") == "draft"
    repo.run("approve", "t", "asker", "--note", "It is blue")
    run = repo.start(*options)
    repo.await_message("TASK_COMPLETE", 2)
    repo.flag("resumed")
    result = run.finish()

    assert set(result.states.values()) == {"done"}
    assert not [warning for warning in result.json["warnings"] if "Skipped" in warning or "changed since" in warning]
    assert sorted(repo.tallies()) == ["asker", "asker", "early", "failed", "failed", "last", "live", "unwatched"]
    assert sorted(repo.landed()) == sorted(payload["task_id"] for payload in repo.payloads("TASK_COMPLETE"))
    assert sorted(repo.landed()) == sorted(result.tasks)
    assert repo.read("all").splitlines() == ["early", "live", "draft", "finish", "It is blue"]
    assert sorted(result.tasks["live"]["files_modified"]) == ["before", "list"]
    assert result.tasks["unwatched"]["files_modified"] == ["unwatched"]
    assert (result.tasks["live"]["summary"], repo.payloads("PROGRESS")[0]["progress_pct"]) == ("Outlived it", 50)

    worktrees = [start["address"]["folder"] for start in repo.payloads("WORKER_STARTED")[:5]]
    repo.run("clean", "t")
    assert len(repo.git("worktree", "list").splitlines()) == 1
    assert not any(map(os.path.exists, worktrees))
    assert repo.git("for-each-ref", "refs/conductor") == repo.git("status", "--porcelain") == ""
