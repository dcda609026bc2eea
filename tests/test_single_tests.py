"""With `test_report`, a change is judged test by test, on real pytest and Node's real runner."""

import os
import shutil
import subprocess

import pytest
from harness import PYTHON, task

from conductor.journal.values import Exit, ExitCause
from conductor.junit import Report, Status, read_report, versions
from conductor.landing.and_chain import OTHER_STEP_FAILED, past_failing_tests
from conductor.landing.known_failures import SuiteRun, why_refused

PYTEST = f"PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 {PYTHON} -B -m pytest -q -p no:cacheprovider --junitxml=out/report.xml"
SUITE = """\
import os, pytest

def test_old(): assert os.path.exists("mended"), "broken long ago"
def test_dies(): os.path.exists("die") and os._exit(1)
def test_good(): assert not os.path.exists("spoiled"), "the soup is spoiled"
@pytest.mark.skipif(os.path.exists("skip"), reason="asked")
def test_shy(): pass
def test_spare(): pass
"""
ONCE = ("--retries", "0", "--check-retries", "0")


def with_suite(project, verify=PYTEST):
    project.write(".gitignore", "out\n")
    project.write("test_soup.py", SUITE)
    project.write("conductor.toml", f"verify = '''{verify}'''\ntest_report = 'out/*.xml'\n")


@pytest.mark.slow
def test_old_failures_are_borne_and_nothing_else_is(repo):
    with_suite(repo, f"{PYTEST} && test ! -e untidy")
    names = ("spoiled", "die", "untidy", "skip")
    repo.plan(*(task(name, f"touch {name}") for name in names), task("drop", "sed -i /test_spare/d test_soup.py"))
    repo.commit()
    result = repo.execute(*ONCE, "-j", "1", code=1)
    assert sorted(repo.landed("main")) == ["drop", "skip"] and result.json["known_failures"] == ["test_soup.test_old"]
    error = result.tasks["spoiled"]["error"]
    assert "newly fail: test_soup.test_good" in error and "soup is spoiled" in error and "long ago" not in error
    assert "wrote no report" in result.tasks["die"]["error"]
    assert "other than a test" in result.tasks["untidy"]["error"]
    assert result.tasks["skip"]["flags"] == [{"kind": "test_skipped", "detail": "test_soup.test_shy"}]
    assert result.tasks["drop"]["flags"] == [{"kind": "test_vanished", "detail": "test_soup.test_spare"}]


@pytest.mark.parametrize("isolation", ["worktree", "shared"])
@pytest.mark.slow
def test_a_test_that_has_begun_to_pass_must_stay_so_also_in_the_next_run(repo, isolation):
    with_suite(repo)
    repo.plan(task("mend", "touch mended"), task("undo", "rm -f mended", deps="mend"))
    repo.commit()
    for _ in range(2):
        result = repo.execute(*ONCE, "--isolation", isolation, code=1)
        assert result.states == {"mend": "done", "undo": "failed"} and result.json["known_failures"] == []


@pytest.mark.skipif(not shutil.which("node"), reason="needs Node")
def test_nodes_own_runner(repo):
    os.symlink(shutil.which("node"), repo.bin / "node")
    repo.write(
        "soup.test.js",
        """\
        const { describe, it } = require("node:test"), assert = require("assert"), fs = require("fs");
        describe("old", () => it("works", () => assert.fail("broken long ago")));
        describe("new", () => it("works", () => assert(!fs.existsSync("spoiled"))));
        """,
    )
    repo.plan(task("fine", "touch fine report.xml"), task("spoil", "touch spoiled", deps="fine"))
    repo.commit()
    verify = "node --test --test-reporter=junit --test-reporter-destination=report.xml"
    result = repo.execute(*ONCE, "--verify", verify, "--test-report", "report.xml", code=1)
    assert result.json["known_failures"] == ["old.works"] and "newly fail: new.works" in result.tasks["spoil"]["error"]
    assert repo.landed("main") == ["fine"] and not (repo.root / "report.xml").exists()


def run_of(code=1, output="1 failed, 1 passed", cause=ExitCause.EXITED, **tests):
    tests = tests or {"old": "failed", "good": "passed"}
    return SuiteRun(Exit(cause, code, output=output), Report({name: Status(is_) for name, is_ in tests.items()}))


@pytest.mark.parametrize(
    "run",
    [
        run_of(code=2),
        run_of(code=-9),
        run_of(cause=ExitCause.TIMEOUT),
        run_of(code=OTHER_STEP_FAILED),
        run_of(old="failed"),
        run_of(old="passed", good="passed"),
        run_of(output="!!! stopping after 1 failures !!!\n1 failed, 1 passed"),
        run_of(output="1 failed, 1 passed\nFound unused imports"),
        run_of(output="1 failed, 1 passed\nFound unused imports\n1 passed"),
        run_of(output="1 failed, 1 passed\na.py:1:1: E1"),
        SuiteRun(Exit(ExitCause.EXITED, 1), Report(problem="it wrote no report")),
        SuiteRun(Exit(ExitCause.EXITED, 0), Report(problem="it wrote no report")),
    ],
)
def test_a_failed_command_passes_only_if_all_points_to_the_known_failures(run):
    assert why_refused(run_of(), run_of(), lambda name: False) is None
    assert why_refused(run, run_of(), lambda name: False)


def test_a_known_failure_may_move_and_a_parameter_may_change():
    before = run_of(**{"a.old": "failed", "a.mode[x]": "passed", "b.old": "passed"})
    after = run_of(**{"c.old": "failed", "a.mode[y]": "passed", "b.old": "passed"})
    assert why_refused(after, before, lambda name: name == "a.old") is None
    assert "b.old" in why_refused(run_of(**{"a.mode[x]": "passed", "b.old": "failed"}), before, lambda name: True)


@pytest.mark.parametrize("text", ["", "<testsuites/>", "<testsuite><testcase name='a'>", "<html/>", "\0\xff", None])
def test_a_stale_empty_or_broken_report_says_nothing(tmp_path, text):
    (tmp_path / "old.xml").write_text("<testsuite><testcase name='a'/></testsuite>")
    before = versions(str(tmp_path), "*.xml")
    if text is not None:
        (tmp_path / "new.xml").write_text(text)
    assert read_report(str(tmp_path), "*.xml", before).problem


@pytest.mark.parametrize(
    ("command", "code"),
    [
        ("sh -c 'touch r.xml; exit 3' && true", 3),
        ("sh -c 'touch r.xml; exit 3' && false", OTHER_STEP_FAILED),
        ("sh -c 'touch r.xml; false' exec && false", OTHER_STEP_FAILED),
        ("false && touch r.xml", OTHER_STEP_FAILED),
        ("touch r.xml && false", 1),
        ("echo 'a && b' && touch r.xml", 0),
        ("mkdir d && cd d && (touch ../r.xml; false) && true", 1),
    ],
)
def test_a_chain_goes_on_past_failing_tests_alone(tmp_path, command, code):
    env = os.environ | {"TMPDIR": str(tmp_path)}
    assert subprocess.run(["sh", "-c", past_failing_tests(command, "*.xml")], cwd=tmp_path, env=env).returncode == code


def test_a_set_up_is_not_proved_by_tests_that_cannot_even_be_imported(repo):
    with_suite(repo, f"{PYTEST} --continue-on-collection-errors")
    repo.program("claude", "exit 1")
    repo.commit()
    assert "known failures: test_" in repo.run("doctor", "--deep").out
    repo.write("test_soup.py", "import a_package_that_setup_forgot")
    repo.commit()
    assert "No test could be run" in repo.run("doctor", "--deep", code=2).out
