"""Runs the commands that vouch for a tree."""

import asyncio
from itertools import count
from pathlib import Path

from conductor.bus.directory import Bus
from conductor.config import Settings
from conductor.errors import ConductorError
from conductor.hosts.interface import HostLost, Hosts, SetupFailed, job_environment
from conductor.journal.values import Exit, ExitCause
from conductor.plan.model import Task
from conductor.processes import token_under
from conductor.project import Track
from conductor.schedule.records import Attempt
from conductor.workers.job import Job, Step

_TRIES = 4  # of a check whose host or supervisor dies under it


class CheckFailed(Exception):
    def __init__(self, error: str, is_the_runs: bool = False) -> None:
        super().__init__(error)
        self.is_the_runs = is_the_runs  # a task's own check may well fail before the task is done


def check_commands(tasks: list[Task], verify: str | None) -> list[str]:
    """The tasks' own, then the run's."""
    own = [task.verify for task in tasks if task.verify != verify]
    return list(dict.fromkeys(command for command in [*own, verify] if command))


class Checks:
    """Each check gets a work folder and a slot of its own."""

    def __init__(self, track: Track, settings: Settings, hosts: Hosts) -> None:
        self._track = track
        self._settings = settings
        self._hosts = hosts
        self._slots: set[int] = set()
        self._baseline = asyncio.Lock()
        self._is_start_green = False

    async def run(
        self, commands: list[str], commit: str | None, log_name: str, attempt: Attempt | None = None
    ) -> None:
        """On exactly `commit`, or in the shared folder. Raises CheckFailed."""
        slot = next(slot for slot in count(self._settings.jobs) if slot not in self._slots)
        self._slots.add(slot)
        try:
            for _ in range(_TRIES):
                exit = await self._run_once(commands, commit, log_name, attempt, slot)
                if not exit.was_cut_off:
                    break
        except SetupFailed as error:
            raise CheckFailed(str(error), is_the_runs=True) from None
        finally:
            self._slots.remove(slot)
        if exit.code:
            command = commands[exit.step]
            message = f"The check `{command}` {exit.describe()}"
            raise CheckFailed(message, is_the_runs=command == self._settings.verify)

    async def _run_once(
        self,
        commands: list[str],
        commit: str | None,
        log_name: str,
        attempt: Attempt | None,
        slot: int,
    ) -> Exit:
        task_id, number = (attempt.lead.id, attempt.number) if attempt else ("", 0)
        try:
            folder = await self._hosts.lease(for_check=True)
            try:
                if commit:
                    await folder.prepare(commit, None, log_name)
                env = job_environment(self._track, folder, task_id, number, slot)
                job = Job(
                    token_under(self._track.owner),
                    [Step.shell(command, env) for command in commands],
                    folder.address.folder,
                    str(Bus(Path(folder.bus_path)).log(log_name, "check")),
                    self._settings.time_for_checks,
                )
                return await folder.run(job)
            finally:
                await folder.release()
        except HostLost:
            return Exit(ExitCause.LOST)

    async def require_green(self, tip: str) -> None:
        """At a run's first failed check: would it have failed without the change too?"""
        async with self._baseline:
            if self._is_start_green or not self._settings.verify:
                return
            try:
                await self.run([self._settings.verify], tip, "baseline")
            except CheckFailed as failure:
                raise ConductorError(
                    f"The starting tree is red: the check fails on {tip[:7]} without any task's "
                    "change. The work is kept and no retry is spent. Commit a fix, or mend "
                    f"`verify`, and run again.\n{failure}"
                ) from None
            self._is_start_green = True
