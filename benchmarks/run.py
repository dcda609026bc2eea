"""Runs each workload beside its peers, and prints ratios against the targets.

python benchmarks/run.py [NAME...]
"""

import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from statistics import geometric_mean, median

import psutil
from workloads import CONDUCTOR, Bench, Job, bench, level_by_level, lower_bound, sleepers

from conductor.durable import Call, DurableContext
from conductor.errors import ConductorError
from conductor.journal.message import Message
from conductor.plan.reader import read_plan

SEEDS = range(10)
SHARED = ("--isolation", "shared")


def report(name: str, value: float, unit: str, limit: float | None = None) -> None:
    verdict = (
        ""
        if limit is None
        else f"  {'meets' if value <= limit else 'MISSES'} the target of {limit:g}"
    )
    print(f"  {name:<46} {value:>8.3f} {unit}{verdict}", flush=True)


def timed(action: Callable[[Bench], float]) -> float:
    with bench() as project:
        return action(project)


def no_ops(count: int) -> list[Job]:
    return [Job(f"t{number}", "true") for number in range(count)]


def over_the_bound(
    runners: dict[str, Callable[[Bench, list[Job]], float]], mean: float, limit: float
) -> None:
    """The limit is for the first runner."""
    # The runs only sleep, so they overlap; their starts are spaced so as not to compete for a core.
    runs: dict[str, list[Future[float]]] = {name: [] for name in runners}
    with ThreadPoolExecutor(len(SEEDS) * len(runners)) as pool:
        for name, seed in product(runners, SEEDS):
            run = partial(_run_seed, runners[name], sleepers(seed, mean=mean))
            runs[name].append(pool.submit(run))
            time.sleep(2)
    for number, (name, results) in enumerate(runs.items()):
        ratio = geometric_mean(result.result() for result in results)
        report(name, ratio, "x the bound", None if number else limit)


def _run_seed(runner: Callable[[Bench, list[Job]], float], jobs: list[Job]) -> float:
    with bench() as project:
        return runner(project, jobs) / lower_bound(jobs)


def in_worktrees(project: Bench, jobs: list[Job], estimates: bool = True) -> float:
    project.commit_all()
    writing = [job._replace(command=f"{job.command}; touch {job.name}") for job in jobs]
    return project.conductor(writing, estimates=estimates)


def default() -> None:
    """30 tasks of 30 s on average at -j 5, each in a worktree and landing a commit"""
    runners: dict[str, Callable[[Bench, list[Job]], float]] = {
        "conductor": in_worktrees,
        "conductor, no estimates": partial(in_worktrees, estimates=False),
        "make": Bench.make,
        "ninja": Bench.ninja,
    }
    over_the_bound(runners, mean=30, limit=1.03)


def schedule() -> None:
    """30 tasks of 3 s on average at -j 5, in a shared folder"""
    runners: dict[str, Callable[[Bench, list[Job]], float]] = {
        "conductor": lambda project, jobs: project.conductor(jobs, *SHARED, estimates=True),
        "conductor, no estimates": lambda project, jobs: project.conductor(jobs, *SHARED),
        "conductor, level by level": lambda p, jobs: p.conductor(
            level_by_level(jobs), *SHARED, estimates=True
        ),
        "make": Bench.make,
        "ninja": Bench.ninja,
        "doit": Bench.doit,
    }
    over_the_bound(runners, mean=3, limit=1.05)


def overhead() -> None:
    """No-op tasks in a shared folder"""
    jobs = no_ops(1000)
    runners = {
        "conductor": lambda p, jobs: p.conductor(jobs, *SHARED),
        "doit": Bench.doit,
        "make": Bench.make,
        "ninja": Bench.ninja,
    }
    rounds = [
        {name: timed(partial(run, jobs=jobs)) for name, run in runners.items()} for _ in range(3)
    ]
    seconds = {name: median(round[name] for round in rounds) for name in runners}
    report("1,000 tasks", seconds["conductor"], "s")
    for peer in ("doit", "make", "ninja"):
        report(
            f"1,000 tasks, against {peer}",
            seconds["conductor"] / seconds[peer],
            "x",
            3 if peer == "doit" else None,
        )
    with bench() as project:
        project.write_plan(no_ops(10_000))
        began = time.perf_counter()
        run = subprocess.Popen(
            [CONDUCTOR, "execute", "plan.md", *SHARED],
            cwd=project.folder,
            env=project.env,
            stdout=subprocess.DEVNULL,
        )
        _, status, usage = os.wait4(run.pid, 0)
        run.returncode, took = status, time.perf_counter() - began
        assert status == 0
    report("10,000 tasks, against 1,000", took / seconds["conductor"], "x", 12)
    report(
        "10,000 tasks, peak memory",
        usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 1024),
        "MB",
        300,
    )


def one_lock() -> None:
    """No-op tasks in a shared folder, which all lock one file"""

    def run(project: Bench, count: int) -> float:
        return project.conductor([job._replace(lock="index") for job in no_ops(count)], *SHARED)

    few, many = (timed(partial(run, count=count)) for count in (500, 5000))
    report("5,000 tasks, against 500", many / few, "x", 12)


def journal_times(project: Bench, type: str) -> list[float]:
    lines = (project.folder / ".message-bus/queue.jsonl").read_text().splitlines()
    return [
        Message(**message).time for message in map(json.loads, lines) if message["type"] == type
    ]


def landing() -> None:
    """Five tasks that finish together, with a 5 s check"""
    with bench() as project:
        project.commit_all()
        project.conductor(
            [Job(f"t{n}", f"sleep 1; touch t{n}") for n in range(5)], "--verify", "sleep 5"
        )
        took = max(journal_times(project, "TASK_COMPLETE")) - min(
            journal_times(project, "WORKER_EXITED")
        )
    report("from the first exit to the last landing", took / 5, "checks", 1.4)
    with bench() as project:
        project.commit_all()
        project.conductor([Job(f"t{n}", f"touch t{n}") for n in range(100)], "-j", "1")
        pairs = zip(
            journal_times(project, "WORKER_EXITED"),
            journal_times(project, "TASK_COMPLETE"),
            strict=True,
        )
    report(
        "one landing with no check, median of 100",
        1000 * median(end - start for start, end in pairs),
        "ms",
    )


def checks() -> None:
    """Eight tasks in a row, each 6 s of work and a 3 s check, against the sum of those"""

    def serial(project: Bench, ending: str) -> float:
        project.commit_all()
        jobs = [
            Job(f"t{n}", f"sleep 6; touch t{n}; {ending}", (f"t{n - 1}",) * bool(n))
            for n in range(8)
        ]
        return project.conductor(jobs, "--verify", "sleep 3") / (8 * (6 + 3))

    report(
        "the worker asks for the check",
        timed(partial(serial, ending="conductor bus check")),
        "x",
        1.08,
    )
    report("the worker runs it itself", timed(partial(serial, ending="sleep 3")), "x")


def deadlock() -> None:
    """Three workers that wait for each other"""
    locks = (
        "conductor bus lock {0} && touch {0} && until ls a b c; do sleep 0.05; "
        "done && conductor bus lock {1}"
    )
    with bench() as project:
        project.conductor(
            [Job(own, locks.format(own, other)) for own, other in ("ab", "bc", "ca")], *SHARED
        )
        took = journal_times(project, "UNBLOCKED")[0] - journal_times(project, "BLOCKED")[2]
    report("from the third wait to the first grant", took, "s", 2)


def repository() -> None:
    """A repository of 20,000 files, with a warm pool"""

    def chain(label: str, count: int) -> list[Job]:
        return [
            Job(f"{label}{n}", f"echo {label} >> d{n}/f0", (f"{label}{n - 1}",) * bool(n))
            for n in range(count)
        ]

    with bench() as project:
        for number in range(20_000):
            path = project.folder / f"d{number % 200}/f{number // 200}"
            path.parent.mkdir(exist_ok=True)
            path.write_text(f"file {number}\n" * 40)
        project.commit_all()
        adding = median(
            project.time("git", "worktree", "add", "-q", "--detach", f"../new{n}") for n in range(3)
        )
        project.conductor(chain("warm", 5))
        project.conductor(chain("timed", 10))
        each = (
            journal_times(project, "TASK_COMPLETE")[-1]
            - journal_times(project, "WORKER_DISPATCHED")[-10]
        ) / 10
    report("git worktree add", adding, "s")
    report("a task from dispatch to landing, against that", each / adding, "x", 0.5)


def bus() -> None:
    """A bus call on a journal of 100,000 lines, against importing typer"""
    with bench() as project:
        project.conductor(no_ops(1), *SHARED)
        lines = [
            Message.untyped("PROGRESS", "w", {"task_id": "t0", "progress_pct": n % 100})
            for n in range(100_000)
        ]
        with (project.folder / ".message-bus/queue.jsonl").open("ab") as journal:
            journal.writelines(message.encode() for message in lines)
        calls = [
            ("progress", "50"),
            ("lock", "a"),
            ("read", "--since", lines[-10].id),
            ("read", "--type", "BUS_INIT"),
        ]
        for call in calls:
            command = (CONDUCTOR, "bus", *call, "--track", "plan.md", "--worker", "me")
            ratios = [
                project.time(*command) / project.time(sys.executable, "-c", "import typer")
                for _ in range(15)
            ]
            report(" ".join(call[:2]), median(ratios), "x", 2)


def idle() -> None:
    """50 sleeping workers"""
    with bench() as project:
        project.write_plan([Job(f"t{number}", "sleep 14") for number in range(50)])
        command = [CONDUCTOR, "execute", "plan.md", "-j", "50", *SHARED]
        with psutil.Popen(
            command, cwd=project.folder, env=project.env, stdout=subprocess.DEVNULL
        ) as run:
            time.sleep(3)
            share = run.cpu_percent(interval=10)
    report("the orchestrator's share of a core", share, "%", 2)


def batch() -> None:
    """16 durable calls of one second, against the slowest"""

    def durable(project: Bench, parallel: bool) -> float:
        began = time.perf_counter()
        with DurableContext(project.folder, parallel=parallel) as context:
            context.durable_execute_all(
                Call(str(number), time.sleep, args=(1,)) for number in range(16)
            )
        return time.perf_counter() - began

    report("parallel", timed(partial(durable, parallel=True)), "x", 1.05)
    report("serial", timed(partial(durable, parallel=False)), "x")
    began = time.perf_counter()
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(time.sleep, [1] * 16))
    report("a bare thread pool", time.perf_counter() - began, "x")


def reading() -> None:
    """Reading a text four times as long: about 4 is linear, 16 quadratic"""
    shapes = {
        "a chain of tasks": ("", "- [ ] Task: bake\n"),
        "heading tasks with steps": ("", "### Task: bake\n- [ ] step\n"),
        "gates": ("", "- [ ] Task: Conductor - Verification\n"),
        "tasks that share a folder": ("", "- [ ] a <!-- deps: none --> <!-- files: src/* -->\n"),
        "open comments": ("- [ ] a\n", "  x <!-- a\n"),
        "open fences": ("- [ ] a\n", "```markdown\n"),
        "one line of marks": ("- [ ] T1 a ", "`` ** ( [ . / failing (depends on <!-- --> ``` "),
    }

    def seconds(text: str) -> float:
        began = time.perf_counter()
        with suppress(ConductorError):
            read_plan(text, "plan.md", Path("/project"))
        return time.perf_counter() - began

    for name, (head, unit) in shapes.items():
        short, long = (
            min(seconds(head + unit * count) for _ in range(3)) for count in (2500, 10_000)
        )
        report(name, long / short, "x", 8)


if __name__ == "__main__":
    workloads = {
        run.__name__: run
        for run in (
            default,
            schedule,
            overhead,
            one_lock,
            landing,
            checks,
            deadlock,
            repository,
            bus,
            idle,
            batch,
            reading,
        )
    }
    print(
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, Python "
        f"{platform.python_version()}"
    )
    for name in sys.argv[1:] or workloads:
        print(f"{name}: {workloads[name].__doc__}")
        workloads[name]()
