"""Who pays for a failed check, and how a run starts from red."""

import pytest
from harness import await_, once, signal_, tally, task

from conductor.plan.reader import read_plan
from conductor.plan.tests_first import join_tests_first


def flag_kinds(result, name):
    return [flag["kind"] for flag in result.tasks[name]["flags"]]


def test_a_flake_costs_a_flag_and_a_tip_that_has_passed_is_not_called_red(repo):
    repo.plan(*(task(name, f"touch {name}", deps=None) for name in "abc"))
    repo.commit()
    fails_at = 'case $(grep -c . "$FLAGS/tally") in 2|4|5|6|7) false;; esac'
    result = repo.execute("--verify", f"{tally('check')}; {fails_at}")
    assert [flag_kinds(result, name) for name in "abc"] == [[], ["flaky"], ["flaky"]]
    assert [result.tasks[name]["attempts"] for name in "abc"] == [1, 1, 3] and "take turns" not in result.err


def test_checks_that_fail_only_side_by_side_take_turns(repo):
    repo.plan(*(task(name, f"touch {name}") for name in "abc"))
    repo.commit()
    holding = once("held", await_("clash"))
    verify = f'if mkdir "$FLAGS/port"; then {holding}; rm -r "$FLAGS/port"; else {signal_("clash")}; false; fi'
    result = repo.execute("--verify", verify, "--retries", "0")
    assert "check_jobs" in result.err and "CONDUCTOR_SLOT" in result.err
    assert any(flag_kinds(result, name) == ["flaky"] for name in "abc")


def test_check_jobs_bounds_the_checks_at_once(repo):
    repo.plan(*(task(name, f"touch {name}") for name in "abc"))
    repo.commit()
    verify = 'mkdir "$FLAGS/port" && sleep 0.5 && rm -r "$FLAGS/port"'
    result = repo.execute("--verify", verify, "--check-jobs", "1", "--check-retries", "0", "--retries", "0")
    assert sorted(repo.landed("main")) == ["a", "b", "c"] and "take turns" not in result.err


def test_what_has_passed_is_merged_when_a_later_run_stops_for_red(repo):
    repo.plan(task("a", "touch a"), task("b", "touch b", deps="a"))
    repo.commit()
    options = ("--verify", 'test ! -e "$FLAGS/outage"')
    repo.execute(*options, "--only", "a", "--no-merge")
    repo.flag("outage")
    error = repo.execute(*options, code=2).json["error"]
    assert "--from-red" in error and "test_report" in error and repo.landed("main") == ["a"]


@pytest.mark.slow
def test_a_new_project_lands_unverified_until_it_is_green_and_is_strict_from_then_on(repo):
    repo.write("conductor.toml", "setup = 'touch made; cat requirements'\nverify = 'sh tests'\n")
    steps = {"needs": "touch requirements", "tests": "echo 'test ! -e bad' > tests", "bad": "touch bad"}
    repo.plan(task("first", "touch first"), *(task(name, run, deps=None) for name, run in steps.items()))
    repo.commit()
    assert "--from-red" in repo.execute(code=2).json["error"]

    red = repo.execute("--from-red", "--only", "needs", code=3)
    assert red.json["reason"] == "red" and "still not passed" in red.err and repo.landed("main") == []
    [command] = red.json["next_commands"]
    assert command.startswith("conductor execute t ") and "--from-red" in command

    result = repo.execute("--from-red", "--retries", "0", code=1)
    assert [task["verified"] for task in result.json["tasks"]] == [False, False, True, False]
    assert repo.landed("main") == ["first", "needs", "tests"] and not (repo.root / "made").exists()


def test_what_landed_from_red_never_becomes_a_known_failure(repo):
    report = "<testsuite><testcase name='x'><failure/></testcase></testsuite>"
    repo.write("failing.xml", report)
    repo.plan(task("a", "echo 'cp failing.xml report.xml; false' > tests"))
    repo.commit()
    for _ in range(2):
        result = repo.execute("--from-red", "--verify", "sh tests", "--test-report", "report.xml", code=3)
        assert not result.json["success"] and repo.landed("main") == []


@pytest.mark.slow
def test_tasks_joined_after_a_red_stop_land_together_with_the_work_of_both(repo):
    repo.plan(task("a"), task("b"))
    repo.commit()
    both_work = f"{signal_('$CONDUCTOR_TASK_ID')}; {await_('a', 'b')}"
    options = ("--verify", "ls a b", "--worker-cmd")
    repo.execute(*options, f"touch $CONDUCTOR_TASK_ID; {both_work}", code=2)
    repo.plan(task("a", lands_with="b"), task("b"))
    result = repo.execute(*options, "true")
    assert result.tasks["a"]["commit_sha"] == result.tasks["b"]["commit_sha"] and result.tasks["a"]["attempts"] == 1


@pytest.mark.slow
def test_failing_tests_land_with_their_code_and_a_stray_one_is_told_how(repo):
    repo.plan(
        task("red", "mkdir tests; touch tests/oven", deps=None, title="Write failing tests for the oven"),
        task("green", "touch oven", deps=None, title="Build the oven"),
        task("stray", "touch tests/fridge", deps=None, title="Cover the fridge"),
    )
    repo.commit()
    verify = ("--verify", "for name in $(ls tests); do test -e $name || exit 1; done")
    assert repo.run("plan", "t", "--json", *verify).tasks["red"]["lands_with"] == ["green"]
    assert repo.run("plan", "t", "--json").tasks["red"]["lands_with"] == []
    result = repo.execute(*verify, "--retries", "0", code=1)
    assert repo.landed("main") == ["red", "green"] and "lands_with" in result.tasks["stray"]["error"]


def test_which_tasks_are_joined(tmp_path):
    def units(text):
        plan = read_plan(text, "plan.md", tmp_path)
        join_tests_first(plan)
        return sorted({" ".join(task.unit) for task in plan.tasks.values() if task.unit})

    spec_kit = (
        "## Phase 3: User Story 1\n### Tests for User Story 1\n- [ ] T1 [P] Contract test\n- [ ] T2 [P] Flow test\n"
        "### Implementation for User Story 1\n- [ ] T3 Model\n- [ ] T4 Endpoint\n## Phase 4: Polish\n- [ ] T5 Docs\n"
    )
    assert units(spec_kit) == ["T1 T2 T3 T4"]
    assert units("- [ ] Write tests for the cart\n- [ ] Implement the cart\n- [ ] Ship\n") == ["1.1 1.2"]
    assert units("- [ ] Implement the cart\n- [ ] Write tests for the cart\n- [ ] Implement billing\n") == []
    cycle = "- [ ] Write failing tests for the green theme\n- [ ] Run them to confirm the failure\n- [ ] Add it\n"
    assert units(cycle) == ["1.1 1.2 1.3"]
    assert units("- [ ] Show failing tests in the dashboard\n- [ ] Ship\n") == []
    assert units("- [ ] Fix the failing tests\n- [ ] Ship\n") == []
    assert units("- [ ] Write failing tests <!-- lands_with: none -->\n- [ ] Build\n") == []
    assert units("- [ ] Write failing tests\n- [ ] Look <!-- gate: true -->\n- [ ] Build\n") == []
