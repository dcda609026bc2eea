"""A better reading changes nothing about the tasks of a track that the release has begun."""

import shutil

import pytest
import release
from harness import tally

PLAN = """\
# Bread

## Changes

### 1. Knead

### 2. Bake

## Verification Checklist

### Phase 1: Dough
- [ ] It rises
- [ ] It is brown

## Manual Testing

- [ ] Taste it
"""


def worker(fails=""):
    return (
        "--retries",
        "0",
        "--worker-cmd",
        f'{tally()}; touch "f$CONDUCTOR_TASK_ID"; [ "$CONDUCTOR_TASK_ID" != "{fails}" ]',
    )


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    if not release.is_in_history():
        pytest.skip(f"the git history lacks the release, commit {release.COMMIT[:7]}")
    return release.install(tmp_path_factory.mktemp("release"))


def begin(repo, released, plan, fails):
    repo.plan(plan)
    repo.commit()
    repo.spawn(*released, "execute", "t", *worker(fails)).finish(1)


@pytest.mark.slow
def test_its_journal_keeps_the_tasks_though_none_is_ticked(repo, released):
    begin(repo, released, PLAN, fails="1.1")
    result = repo.execute(*worker(), code=3)
    assert result.states == {"1.1": "done", "1.2": "done", "2.1": "waiting"}
    assert any("keeps the tasks that it was begun with" in warning for warning in result.json["warnings"])
    repo.run("reject", "t", "2.1", "--note", "Add salt")
    assert len(repo.execute(*worker(), code=3).tasks) == 4
    assert repo.tallies()[:-1] == ["1.1", "1.1", "1.2"]


def test_its_ticks_keep_them_with_no_journal(repo, released):
    begin(repo, released, PLAN, fails="1.2")
    shutil.rmtree(repo.bus)
    states = repo.run("plan", "t", "--json").states
    assert states == {"1.1": "done", "1.2": "pending", "2.1": "pending"}


def test_a_task_that_is_now_a_gate_or_finished_is_not_done_again(repo, released):
    plan = "## Task 1: Manual smoke test\n## Task 2: Knead\n## Task 3: Bake ✅\n## Task 4: Manual QA\n"
    begin(repo, released, plan, fails="2")
    result = repo.execute(*worker(), code=3)
    assert result.states == {"1": "done", "2": "done", "3": "done", "4": "waiting"}
    assert repo.tallies() == ["1", "2", "2"]


def test_a_new_track_runs_the_numbered_work_and_takes_an_added_task(repo):
    repo.plan(PLAN)
    repo.commit()
    assert repo.execute(*worker(), code=3).states == {"1": "done", "2": "done", "2.1": "waiting"}
    repo.run("reject", "t", "2.1", "--note", "Add salt")
    assert list(repo.execute(*worker(), code=3).states.values()) == ["done", "done", "done", "waiting"]
    assert repo.tallies()[:-1] == ["1", "2"]
