"""The README's five promises, as they show in the crash test's project."""

import json
from collections import Counter

from crash_moments import flag_lines
from crash_plan import AGENTS, COMMANDS, REFUSAL, TASKS
from harness import until


def check_after_kill(repo):
    """The run may be going on, so what was claimed is read first, and what bears it out second."""
    ticked = ticks(repo)
    ended = ended_workers(repo)
    if ended - {payload["worker_id"] for payload in repo.payloads("TASK_COMPLETE")}:
        assert_work_is_saved(repo, ended, repo.status())
    assert ticked <= set(landed_so_far(repo)), f"{ticked} are ticked, and not all have landed"
    assert_users_files_are_intact(repo)


def check_at_end(repo, result, last_fails, kills):
    done = [name for name in TASKS if not (last_fails and name == "last")]
    assert result.states == {name: "done" if name in done else "failed" for name in TASKS}
    assert result.json["merge_left"] is None
    assert_ticks_are_true(repo, result, done)
    assert_nothing_is_lost(repo, result, done)
    assert_nothing_was_done_twice(repo, done, kills)
    assert_nothing_is_left_behind(repo, done, failed=set(TASKS) - set(done))
    assert_no_worker_idled(repo)


def ticks(repo):
    text = repo.plan_text
    return {name for name in TASKS if f"[x] Do {name}" in text}


def ended_workers(repo):
    return {payload["worker_id"] for payload in repo.payloads("WORKER_EXITED")}


def landed_so_far(repo):
    return repo.landed("--branches")


def assert_ticks_are_true(repo, result, done):
    assert ticks(repo) == set(done)
    assert_landed_trees_have_passed(repo, result, done)
    assert not repo.git("log", "--full-history", "--branches", "--", "fault"), "the refused change is in the history"
    refused = [payload["task_id"] for payload in repo.payloads("TASK_RETRY") if REFUSAL in payload["error"]]
    assert refused == ["mender"], f"only mender has a fault, and only once, but the check refused {refused}"


def assert_landed_trees_have_passed(repo, result, done):
    history = repo.git("rev-list", "main").split()
    for name in done:
        commit = result.tasks[name]["commit_sha"]
        assert result.tasks[name]["verified"] and commit in history
        tree = repo.git("rev-parse", f"{commit}^{{tree}}")
        assert tree in flag_lines(repo, "passed"), f"{name} landed with a tree that passed no check"


def assert_work_is_saved(repo, ended, status):
    """What an ended worker wrote has landed, or is under the ref that `status` names."""
    for name, task in status.tasks.items():
        if not (signers := [worker for worker in flag_lines(repo, f"signed-{name}") if worker in ended]):
            continue
        ref = task["saved_work"]
        try:
            saved = repo.git("show", f"{ref}:{name}.txt").split()
        except AssertionError:
            assert name in landed_so_far(repo), f"{name} has not landed, and its work is not under {ref}"
        else:
            # A command starts clean, so only its latest work is kept.
            is_kept = set(signers) <= set(saved) if name in AGENTS else len(saved) == 1
            assert is_kept, f"{signers} worked on {name}, but {ref} holds the work of {saved}"


def assert_users_files_are_intact(repo):
    assert (repo.read("loose"), repo.read("README"), repo.git("show", ":README")) == ("mine\n", "staged\n", "staged")


def assert_nothing_is_lost(repo, result, done):
    assert_users_files_are_intact(repo)
    assert repo.git("status", "--porcelain").splitlines() == ["M  README", "?? loose"]
    assert_work_is_saved(repo, ended_workers(repo), result)
    for name in set(AGENTS) & set(done):
        signers, landed = flag_lines(repo, f"signed-{name}"), repo.read(f"{name}.txt").split()
        assert set(signers) <= set(landed), f"{signers} worked on {name}, but only the work of {landed} landed"


def assert_nothing_was_done_twice(repo, done, kills):
    completed = [payload["task_id"] for payload in repo.payloads("TASK_COMPLETE")]
    assert sorted(repo.landed()) == sorted(completed) == sorted(done)
    assert [len(repo.read(f"{name}.txt").split()) for name in COMMANDS] == [1] * len(COMMANDS)
    assert repo.read("counter") == "2\n"

    starts, retries = Counter(repo.tallies()), Counter(p["task_id"] for p in repo.payloads("TASK_RETRY"))
    for name in done:
        refusals = int(name == "mender")
        own_kills = sum(kill.victim == "worker" and kill.moment.task == name for kill in kills)
        # Supervisors are reused, so the one that ran a task may be running any other by now.
        other_kills = sum(kill.victim not in ("worker", "orchestrator") for kill in kills)
        assert starts[name] <= 1 + refusals + own_kills + other_kills, f"{name} was started {starts[name]} times"
        assert retries[name] <= refusals + own_kills, f"{name} spent {retries[name]} retries"


def assert_nothing_is_left_behind(repo, done, failed=(), may_keep_work=()):
    until(lambda: not repo.processes(), "the last processes to end")
    assert json.loads((repo.bus / "locks.json").read_text()) == {}
    left = [*repo.bus.glob("locks/*"), *repo.bus.glob("workers/*"), *repo.root.glob(".git/**/*.lock")]
    left += repo.track.glob(".*tmp")
    assert left == [], f"left behind: {left}"
    saved = repo.git("for-each-ref", "--format=%(refname:short)", "refs/conductor").split()
    landed = set(done) - set(may_keep_work)
    assert not [ref for ref in saved if ref.split("-")[1] in landed], f"work that has landed is still saved: {saved}"
    events = [*(f"TASK_COMPLETE_{name}" for name in done), *(f"TASK_FAILED_{name}" for name in failed)]
    assert [name for name in repo.events() if name.startswith("TASK_")] == sorted(events)


def assert_no_worker_idled(repo):
    """`slow` waits for `mender`, which starts later. So a scheduler that works in waves does not even get here."""
    order = [(message["type"], message["payload"].get("task_id")) for message in repo.messages()]
    assert order.index(("WORKER_DISPATCHED", "slow")) < order.index(("TASK_COMPLETE", "base"))
    assert order.index(("WORKER_DISPATCHED", "mender")) < order.index(("TASK_COMPLETE", "slow"))
