"""Seeded graphs of commands, written out for Conductor and its peers, and timed."""

import math
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

BIN = Path(sys.executable).parent
CONDUCTOR = str(BIN / "conductor")
JOBS = 5


class Job(NamedTuple):
    name: str
    command: str
    needs: tuple[str, ...] = ()
    seconds: float = 0.0
    lock: str = ""


def sleepers(seed: int, count: int = 30, mean: float = 3.0, sigma: float = 0.8) -> list[Job]:
    """Log-normal lengths; each waits for up to two earlier ones."""
    choose, jobs = random.Random(seed), []
    for number in range(count):
        seconds = round(choose.lognormvariate(math.log(mean) - sigma**2 / 2, sigma), 2)
        needs = choose.sample(jobs, min(choose.randint(0, 2), number))
        jobs.append(
            Job(f"t{number}", f"sleep {seconds}", tuple(job.name for job in needs), seconds)
        )
    return jobs


def lower_bound(jobs: list[Job]) -> float:
    finish: dict[str, float] = {}
    for job in jobs:
        finish[job.name] = job.seconds + max((finish[name] for name in job.needs), default=0)
    return max(*finish.values(), sum(job.seconds for job in jobs) / JOBS)


def level_by_level(jobs: list[Job]) -> list[Job]:
    """The same work in waves: each job waits for the whole level before its own."""
    level: dict[str, int] = {}
    for job in jobs:
        level[job.name] = 1 + max((level[name] for name in job.needs), default=0)
    return [
        job._replace(needs=tuple(name for name in level if level[name] == level[job.name] - 1))
        for job in jobs
    ]


class Bench:
    """A scratch project."""

    def __init__(self, scratch: Path) -> None:
        self.folder = scratch / "project"
        self.folder.mkdir()
        self.env = os.environ | {
            "XDG_STATE_HOME": str(scratch / "state"),
            "GIT_CONFIG_GLOBAL": os.devnull,
        }
        for name in ("MAKEFLAGS", "MAKELEVEL", "MFLAGS"):
            self.env.pop(name, None)

    def time(self, *command: object) -> float:
        began = time.perf_counter()
        subprocess.run(
            list(map(str, command)),
            cwd=self.folder,
            env=self.env,
            check=True,
            stdout=subprocess.DEVNULL,
        )
        return time.perf_counter() - began

    def commit_all(self) -> None:
        identity = (
            "git config user.name x && git config user.email x@x.invalid && git config gc.auto 0"
        )
        self.time(
            "sh",
            "-c",
            f"git init -q && {identity} && git add -A && git commit -q --allow-empty -m start",
        )

    def write_plan(self, jobs: list[Job], estimates: bool = False) -> None:
        with (self.folder / "plan.md").open("w") as plan:
            for job in jobs:
                keys = {"id": job.name, "deps": ", ".join(job.needs) or "none", "run": job.command}
                keys |= {"estimated_duration": f"{job.seconds}s"} if estimates else {}
                keys |= {"files": job.lock} if job.lock else {}
                print(
                    f"- [ ] {job.name}",
                    *(f"<!-- {key}: {value} -->" for key, value in keys.items()),
                    file=plan,
                )

    def conductor(self, jobs: list[Job], *options: object, estimates: bool = False) -> float:
        self.write_plan(jobs, estimates)
        return self.time(CONDUCTOR, "execute", "plan.md", "-j", JOBS, *options)

    def make(self, jobs: list[Job]) -> float:
        names = " ".join(job.name for job in jobs)
        rules = "".join(f"{job.name}: {' '.join(job.needs)}\n\t@{job.command}\n" for job in jobs)
        (self.folder / "Makefile").write_text(f".PHONY: all {names}\nall: {names}\n{rules}")
        return self.time("make", f"-j{JOBS}")

    def ninja(self, jobs: list[Job]) -> float:
        builds = "".join(
            f"build {job.name}: run {' '.join(job.needs)}\n  line = {job.command}\n" for job in jobs
        )
        (self.folder / "build.ninja").write_text(f"rule run\n  command = $line\n{builds}")
        return self.time(
            shutil.which("ninja", path=f"{BIN}{os.pathsep}{os.environ['PATH']}") or "ninja",
            f"-j{JOBS}",
        )

    def doit(self, jobs: list[Job]) -> float:
        tasks = [
            {"basename": job.name, "actions": [job.command], "task_dep": list(job.needs)}
            for job in jobs
        ]
        (self.folder / "dodo.py").write_text(f"def task_all():\n    yield from {tasks!r}\n")
        return self.time(BIN / "doit", f"-n{JOBS}", "-P", "thread")


@contextmanager
def bench() -> Iterator[Bench]:
    with tempfile.TemporaryDirectory(prefix="conductor-bench-") as scratch:
        yield Bench(Path(scratch))
