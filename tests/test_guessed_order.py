"""What makes a guess at the order safe: gates that hold nothing, contracts, and one restart in plan order."""

import pytest
from harness import await_, once, signal_, tally, task


def test_a_gate_that_is_not_blocking_waits_for_its_phase_and_a_person_but_holds_nothing(project):
    project.plan(
        "## Phase 1\n",
        task("a", await_("b")),
        task("gate", deps=None, gate="true", blocking="false"),
        "## Phase 2\n",
        task("b", signal_("b")),
        task("c", "true", deps=None),
        task("d", "true", depends="phase1"),
    )
    planned = project.run("plan", "t", "--json").tasks
    assert (planned["gate"]["depends_on"], planned["c"]["depends_on"]) == (["a"], ["a", "b"])
    assert project.execute(code=3).states == {"a": "done", "gate": "waiting", "b": "done", "c": "done", "d": "done"}


@pytest.mark.parametrize(("first_ends", "code", "starts"), [("touch first", 0, 2), ("false", 1, 1)])
def test_a_task_that_fails_ahead_of_plan_order_restarts_once_those_above_have_landed(repo, first_ends, code, starts):
    first = f'until grep -q "ahead of plan order" "$CONDUCTOR_BUS/queue.jsonl"; do sleep 0.02; done; {first_ends}'
    repo.plan(task("first", first), task("second", contract="first() returns 1"))
    agent = "cp first second || conductor bus fail 'There is no first' --final"
    second = repo.execute("--worker-cmd", agent, "--retries", "0", code=code).tasks["second"]
    assert (second["attempts"], second["starts"], second["state"]) == (1, starts, "failed" if code else "done")
    assert ("There is no first" in str(second["error"])) == bool(code) and "part: first() returns 1" in repo.prompts(
        "second"
    )[0]


def test_there_is_one_such_restart_and_none_for_a_command_in_an_order_that_a_person_declared(project):
    failing = f"{tally()}; {signal_('$CONDUCTOR_TASK_ID')}; false"
    project.plan(task("first", await_("guessed", "own")), task("guessed", failing, guessed="yes"), task("own", failing))
    project.execute("--retries", "0", code=1)
    assert sorted(project.tallies()) == ["guessed", "guessed", "own"]


def test_a_restart_that_was_of_no_use_is_there_again_in_the_next_run(repo):
    has_waited = 'until [ $(grep -c "ahead of plan order" "$CONDUCTOR_BUS/queue.jsonl") -ge {} ]; do sleep 0.02; done'
    first = once("failed", f"{has_waited.format(1)}; false", f"{has_waited.format(2)}; touch first")
    repo.plan(task("first", first), task("second"))
    for code in (1, 0):
        repo.execute("--worker-cmd", "cp first second", "--retries", "0", code=code)
    assert repo.landed() == ["first", "second"]
