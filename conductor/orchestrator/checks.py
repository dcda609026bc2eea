"""Runs the commands that vouch for a tree, and the repository's commit hooks."""

import asyncio
from itertools import count
from pathlib import Path

from conductor.bus.directory import Bus
from conductor.config import Settings
from conductor.errors import ConductorError
from conductor.hosts.local import LocalHost
from conductor.hosts.station import HostLost, Hosts, SetupFailed
from conductor.orchestrator.jobs import Jobs
from conductor.waiting import off_loop
from conductor.workers.job import Exit, Job, Step
from conductor.workspace.branch import Branch

_TRIES = 4  # of a check whose host or supervisor dies under it


class CheckFailed(Exception):
    def __init__(self, error: str, is_the_runs: bool = False) -> None:
        super().__init__(error)
        self.is_the_runs = is_the_runs  # as against a task's own, which may well fail before the task


class Checks:
    def __init__(self, settings: Settings, jobs: Jobs, local: LocalHost, hosts: Hosts) -> None:
        self._settings = settings
        self._jobs = jobs
        self._local = local
        self._hosts = hosts
        self._timeout = settings.check_timeout or settings.timeout
        self._slots: set[int] = set()
        self._baseline = asyncio.Lock()
        self._is_start_green = False

    async def run(self, commands: list[str], commit: str | None, name: str, task_id: str = "", number: int = 0) -> None:
        """On exactly `commit`, or in the shared folder. Raises CheckFailed."""
        slot = next(slot for slot in count(self._settings.jobs) if slot not in self._slots)
        self._slots.add(slot)
        try:
            for _ in range(_TRIES):
                exit = await self._run_once(commands, commit, name, (task_id, number, slot))
                if exit.cause not in ("lost", "stopped"):
                    break
        except SetupFailed as error:
            raise CheckFailed(str(error), is_the_runs=True) from None
        finally:
            self._slots.remove(slot)
        if exit.code:
            command = commands[exit.step]
            raise CheckFailed(f"The check `{command}` {exit.describe()}", command == self._settings.verify)

    async def _run_once(self, commands: list[str], commit: str | None, name: str, who: tuple[str, int, int]) -> Exit:
        try:
            station = await self._hosts.lease(for_check=True)
            try:
                if commit:
                    await station.prepare(commit, None, name)
                place = station.place
                steps = [Step.shell(command, self._jobs.environment(place, *who)) for command in commands]
                log = str(Bus(Path(place.bus)).log(name, "check"))
                return await station.run(Job(self._local.chore_token(), steps, place.folder, log, self._timeout))
            finally:
                await station.release()
        except HostLost:
            return Exit("lost")

    async def require_green(self, tip: str) -> None:
        """At a run's first failed check: would it have failed without the change too?"""
        async with self._baseline:
            if self._is_start_green or not self._settings.verify:
                return
            try:
                await self.run([self._settings.verify], tip, "baseline")
            except CheckFailed as failure:
                raise ConductorError(
                    f"The starting tree is red: the check fails on {tip[:7]} without any task's change. The work is "
                    f"kept and no retry is spent. Commit a fix, or mend `verify`, and run again.\n{failure}"
                ) from None
            self._is_start_green = True

    async def commit(self, branch: Branch, tree: str, message: str, parent: str, name: str) -> str:
        """Commits as the user would. Hooks need a worktree; without any, none is used."""
        hooks = await off_loop(branch.commit_hooks)
        if not hooks:
            return await off_loop(branch.commit, tree, message, parent)
        station = await self._local.lease(for_check=True)
        try:
            await station.prepare(parent, None, name)
            await off_loop(station.tree.show, tree)
            command = ["git", "-c", f"core.hooksPath={hooks}", "-c", "gc.auto=0", "-c", "maintenance.auto=false"]
            step = Step([*command, "commit", "-q", "--cleanup=whitespace", "-m", message], {})
            log = str(self._local.bus.log(name, "check"))
            exit = await station.run(Job(self._local.chore_token(), [step], station.place.folder, log, self._timeout))
            if exit.cause in ("lost", "stopped") or (exit.code and "failed to write commit object" in exit.output):
                raise ConductorError(f"git could not make the commit. Mend that and run again.\n{exit.output}")
            if exit.code:
                raise CheckFailed(f"A commit hook refused the change: `git commit` {exit.describe()}")
            return await off_loop(station.tree.git.run, "rev-parse", "HEAD")
        finally:
            await station.release()
