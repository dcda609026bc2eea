"""Runs the commands that vouch for a tree, and says what happened. It judges nothing."""

import time
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from conductor.bus.directory import Bus
from conductor.config import Settings
from conductor.hosts.interface import (
    HostLost,
    Hosts,
    SetupFailed,
    WorkFolder,
    job_environment,
    project_folder,
)
from conductor.journal.values import Exit, ExitCause
from conductor.junit import Report
from conductor.landing.and_chain import past_failing_tests
from conductor.landing.turns import Turns
from conductor.plan.model import Task
from conductor.processes import token_under
from conductor.project import Track
from conductor.schedule.records import Attempt
from conductor.workers.job import Job, Step

_TRIES = 4  # of a check whose host or supervisor dies under it
_OUTPUT_TO_COMPARE = 60_000  # enough to reach back to a runner's summary


class CheckFailed(Exception):
    def __init__(self, error: str, is_the_runs: bool = False, was_fresh: bool = False) -> None:
        super().__init__(error)
        self.is_the_runs = is_the_runs  # a task's own check may well fail before the task is done
        self.was_fresh = was_fresh


def check_commands(tasks: list[Task], verify: str | None) -> list[str]:
    """The tasks' own, then the run's."""
    own = [task.verify for task in tasks if task.verify != verify]
    return list(dict.fromkeys(command for command in [*own, verify] if command))


class Check(NamedTuple):
    commands: list[str]
    commit: str | None  # None for the shared folder as it is
    log_name: str
    attempt: Attempt | None = None
    must_be_fresh: bool = False
    goes_past_failing_tests: bool = False


class CheckRun(NamedTuple):
    """How the last command that ran has ended."""

    exit: Exit
    is_fresh: bool = False  # its folder held nothing but the commit's files when `setup` ran
    report: Report | None = None  # if that was the run's `verify`, and `test_report` is set
    setup_error: str | None = None  # then no command ran
    has_overlapped: bool = False
    seconds: float = 0.0  # that its commands ran


class Checks:
    """Each check gets a turn, a work folder and a slot of its own."""

    def __init__(self, track: Track, settings: Settings, hosts: Hosts) -> None:
        self._track = track
        self._settings = settings
        self._hosts = hosts
        self.turns = Turns(settings.check_jobs or settings.jobs)

    async def run(self, check: Check, is_alone: bool = False) -> CheckRun:
        # In a shared folder, two checks would write the same report.
        shares_report = bool(self._settings.test_report) and not check.commit
        async with self.turns.take(is_alone or shares_report) as turn:
            for _ in range(_TRIES):
                run = await self._run_once(check, slot=self._settings.jobs + turn.number)
                if not run.exit.was_cut_off:
                    break
        return run._replace(has_overlapped=turn.has_overlapped)

    async def _run_once(self, check: Check, slot: int) -> CheckRun:
        try:
            folder = await self._hosts.lease("check")
            try:
                return await self._run_commands(check, folder, slot)
            finally:
                await folder.release()
        except HostLost:
            return CheckRun(Exit(ExitCause.LOST))
        except SetupFailed as error:
            return CheckRun(
                Exit(ExitCause.UNSTARTABLE), check.must_be_fresh, setup_error=str(error)
            )

    async def _run_commands(self, check: Check, folder: WorkFolder, slot: int) -> CheckRun:
        """Each finds the folder as the first did, whatever those before it have written."""
        limit, spent, is_fresh = self._settings.time_for_checks, 0.0, False
        for step, command in enumerate(check.commands):
            if check.commit:
                must_be_fresh = check.must_be_fresh and step == 0
                is_fresh |= await folder.prepare_check(check.commit, check.log_name, must_be_fresh)
                if step + 1 < len(check.commands):
                    await folder.remember_files()
            began = time.monotonic()
            exit, report = await self._run_command(command, check, folder, slot, limit - spent)
            spent += time.monotonic() - began
            if exit.code:
                break
        return CheckRun(replace(exit, step=step, seconds=limit), is_fresh, report, seconds=spent)

    async def _run_command(
        self, command: str, check: Check, folder: WorkFolder, slot: int, timeout: float
    ) -> tuple[Exit, Report | None]:
        pattern = self._settings.test_report if command == self._settings.verify else None
        if pattern and check.goes_past_failing_tests:
            command = past_failing_tests(command, pattern)
        attempt = check.attempt
        task_id, number = (attempt.lead.id, attempt.number) if attempt else ("", 0)
        job = Job(
            token_under(self._track.owner),
            [Step.shell(command, job_environment(self._track, folder, task_id, number, slot))],
            project_folder(self._track, folder),
            str(Bus(Path(folder.bus_path)).log(check.log_name, "check")),
            timeout,
        )
        if not pattern:
            return await folder.run(job), None
        before = await folder.report_versions(job.folder, pattern)
        exit = await folder.run(replace(job, output_limit=_OUTPUT_TO_COMPARE))
        return exit, await folder.read_report(job.folder, pattern, before)
