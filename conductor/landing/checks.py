"""Runs the commands that vouch for a tree."""

import time
from itertools import count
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
from conductor.plan.model import Task
from conductor.processes import token_under
from conductor.project import Track
from conductor.schedule.records import Attempt
from conductor.workers.job import Job, Step

_TRIES = 4  # of a check whose host or supervisor dies under it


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


class Checks:
    """Each check gets a work folder and a slot of its own.

    A check is *fresh* if its folder held nothing but the commit's files when `setup` ran.
    """

    def __init__(self, track: Track, settings: Settings, hosts: Hosts) -> None:
        self._track = track
        self._settings = settings
        self._hosts = hosts
        self._slots: set[int] = set()

    async def run(self, check: Check) -> bool:
        """Returns whether it was fresh. Raises CheckFailed."""
        slot = next(slot for slot in count(self._settings.jobs) if slot not in self._slots)
        self._slots.add(slot)
        try:
            for _ in range(_TRIES):
                exit, was_fresh = await self._run_once(check, slot)
                if not exit.was_cut_off:
                    break
        except SetupFailed as error:
            raise CheckFailed(str(error), is_the_runs=True, was_fresh=check.must_be_fresh) from None
        finally:
            self._slots.remove(slot)
        if exit.code:
            command = check.commands[exit.step]
            message = f"The check `{command}` {exit.describe()}"
            raise CheckFailed(message, command == self._settings.verify, was_fresh)
        return was_fresh

    async def _run_once(self, check: Check, slot: int) -> tuple[Exit, bool]:
        try:
            folder = await self._hosts.lease(for_check=True)
            try:
                return await self._run_commands(check, folder, slot)
            finally:
                await folder.release()
        except HostLost:
            return Exit(ExitCause.LOST), False

    async def _run_commands(self, check: Check, folder: WorkFolder, slot: int) -> tuple[Exit, bool]:
        """Each finds the folder as the first did, whatever those before it have written."""
        limit, spent, is_fresh = self._settings.time_for_checks, 0.0, False
        for step, command in enumerate(check.commands):
            if check.commit:
                is_first = step == 0
                is_fresh |= await folder.prepare_check(
                    check.commit, check.log_name, check.must_be_fresh and is_first
                )
                if step + 1 < len(check.commands):
                    await folder.remember_files()
            began = time.monotonic()
            exit = await folder.run(self._job(command, check, folder, slot, limit - spent))
            spent += time.monotonic() - began
            if exit.code:
                break
        return replace(exit, step=step, seconds=limit), is_fresh

    def _job(
        self, command: str, check: Check, folder: WorkFolder, slot: int, timeout: float
    ) -> Job:
        attempt = check.attempt
        task_id, number = (attempt.lead.id, attempt.number) if attempt else ("", 0)
        return Job(
            token_under(self._track.owner),
            [Step.shell(command, job_environment(self._track, folder, task_id, number, slot))],
            project_folder(self._track, folder),
            str(Bus(Path(folder.bus_path)).log(check.log_name, "check")),
            timeout,
        )
