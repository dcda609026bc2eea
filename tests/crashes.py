"""Kills parts of a git run at random moments, resumes it, and checks the five promises.

python tests/crashes.py ROUNDS [FIRST_SEED]
"""

import json
import os
import random
import shutil
import sys
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil
from harness import Project, link_tools, tally, task, until

TASKS = list("abcde")
# Appending makes a deed that was done twice visible.
WORK = f"{tally()}; sleep 0.05; echo once >> $CONDUCTOR_TASK_ID.txt"
COUNT = "echo $(($(cat counter) + 1)) > counter"
AGENT = f"{tally()}; cat a.txt > /dev/null && sleep 0.05 && echo once > $CONDUCTOR_TASK_ID.txt"
CHECK = 'git rev-parse HEAD >> "$FLAGS/checked"'
OPTIONS = ("--worker-cmd", AGENT, "--verify", CHECK, "--retries", "9", "-j", "3")
# A whole run journals about this many lines; counting them spreads the kills evenly on any machine.
JOURNAL_LINES = 65


def set_up(repo):
    repo.init_git()
    repo.write("counter", "0\n")
    repo.write("conductor/tracks/t/metadata.json", "{}\n")
    repo.plan(
        task("a", WORK),
        task("b", f"{WORK}; {COUNT}", deps="a", files="counter, b.txt"),
        task("c", f"{WORK}; conductor bus lock counter && {COUNT}"),
        task("d", deps="a"),
        task("e", f"cat b.txt c.txt d.txt && {{ {WORK}; }}", deps="b, c, d"),
    )
    repo.commit()
    repo.write("loose", "mine\n")
    repo.write("README", "staged\n")
    repo.git("add", "README")


def kill(repo, run, victim, choose):
    """False if there was no such process just then."""
    if victim == "orchestrator":
        run.kill()
        return True
    if victim == "all":
        while processes := repo.processes():
            for process in choose.sample(processes, len(processes)):
                with suppress(psutil.Error):
                    process.kill()
        run.kill()
        return True
    candidates = []
    for process in repo.processes():
        with suppress(psutil.Error, ProcessLookupError, IndexError):
            is_supervisor = "nursery" in process.cmdline()[-1]
            is_worker = "CONDUCTOR_WORKER_ID" in process.environ() and process.pid == os.getsid(process.pid)
            candidates += [process] if (is_supervisor if victim == "supervisor" else is_worker) else []
    with suppress(psutil.Error, IndexError):
        choose.choice(candidates).kill()
        return True
    return False


def assert_ticks_are_true(repo):
    ticked = [name for name in TASKS if f"[x] Do {name}" in repo.plan_text]
    if ticked:
        assert set(ticked) <= set(repo.landed("conductor/t"))


def play(repo, seed):
    """Returns who was killed."""
    choose, killed = random.Random(seed), []
    set_up(repo)
    run = repo.start(*OPTIONS)
    victims = ["orchestrator", "orchestrator", "all", "all", "supervisor", "worker"]
    for line in sorted(choose.randrange(JOURNAL_LINES) for _ in range(choose.randint(1, 3))):
        until(lambda: len(repo.messages()) >= line or run.process.poll() is not None)  # noqa: B023
        time.sleep(choose.random() * 0.06)
        victim, is_killed = choose.choice(victims), False
        while run.process.poll() is None and not (is_killed := kill(repo, run, victim, choose)):
            time.sleep(0.01)
        if is_killed:
            killed.append(victim)
            assert_ticks_are_true(repo)
            if victim in ("orchestrator", "all"):
                run = repo.start(*OPTIONS)
    result = run.finish()

    checked = (repo.flags / "checked").read_text().split()
    assert all(task["verified"] and task["commit_sha"] in checked for task in result.tasks.values())
    assert repo.plan_text.count("[x]") == len(TASKS)

    assert repo.git("status", "--porcelain").splitlines() == ["M  README", "?? loose"]
    assert (repo.read("loose"), repo.read("README")) == ("mine\n", "staged\n")

    assert sorted(repo.landed()) == sorted(p["task_id"] for p in repo.payloads("TASK_COMPLETE")) == TASKS
    assert [repo.read(f"{name}.txt") for name in TASKS] == ["once\n"] * 5 and repo.read("counter") == "2\n"
    if set(killed) <= {"orchestrator"}:
        assert sorted(repo.tallies()) == TASKS
    if "worker" not in killed and "all" not in killed:
        assert not repo.messages("TASK_RETRY")

    until(lambda: not repo.processes(), "the last processes to end", timeout=10)
    assert json.loads((repo.bus / "locks.json").read_text()) == {}
    assert [*repo.bus.glob("locks/*"), *repo.bus.glob("workers/*"), *repo.root.glob(".git/**/*.lock")] == []
    assert [name for name in repo.events() if name.startswith("TASK_")] == [f"TASK_COMPLETE_{n}" for n in TASKS]

    assert_no_worker_idled(repo)
    return killed


def assert_no_worker_idled(repo):
    """In this plan a slot is always free for `d`, so it starts before anything later than `a` lands."""
    order = [(m["type"], m["payload"].get("task_id")) for m in repo.messages()]
    assert order.index(("WORKER_DISPATCHED", "d")) < order.index(("TASK_COMPLETE", "b"))


def main(rounds, first_seed=0):
    scratch = Path(tempfile.mkdtemp(prefix="crashes-"))
    (scratch / "tools").mkdir()
    tools = link_tools(scratch / "tools")

    def round(seed):
        (scratch / str(seed)).mkdir()
        repo = Project(scratch / str(seed), tools)
        try:
            killed = play(repo, seed)
        except Exception:
            print(f"seed {seed} failed in {repo.base}\n{traceback.format_exc()}", flush=True)
            return ["failed round"]
        finally:
            repo.close()
        shutil.rmtree(repo.base)
        return killed

    with ThreadPoolExecutor(2) as pool:
        counts = Counter(kill for kills in pool.map(round, range(first_seed, first_seed + rounds)) for kill in kills)
    failed = counts.pop("failed round", 0)
    print(f"{rounds - failed} of {rounds} rounds kept the promises; kills: {dict(counts)}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
