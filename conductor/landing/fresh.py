"""Finds out whether the branch itself fails its check, and who has brought that about.

A warm folder can hide that, with what earlier checks have left in it. So these checks are fresh.
"""

import asyncio
from collections.abc import Callable

from conductor.config import Settings
from conductor.errors import ConductorError
from conductor.journal.entries import TaskReopened
from conductor.landing.checks import Check, CheckFailed
from conductor.landing.verifier import Verifier
from conductor.schedule import decide
from conductor.schedule.records import TaskRecord
from conductor.states import RestartCause
from conductor.track.events import restore_events
from conductor.track.outcomes import Restart
from conductor.track.store import TrackStore
from conductor.waiting import off_loop
from conductor.workspace.git import Git


class RedStart(ConductorError):
    """No change can land until a person acts, so the run stops."""


class FreshChecks:
    """Knows which trees have passed a fresh check, and whom to blame for one that does not."""

    def __init__(
        self,
        store: TrackStore,
        git: Git,
        settings: Settings,
        verifier: Verifier,
        advise: Callable[[str], str],
    ) -> None:
        """`advise` has a word on the output of a check that fails without any change."""
        self._store = store
        self._state = store.state
        self._git = git
        self._settings = settings
        self._verifier = verifier
        self._advise = advise
        self._tried: dict[tuple[str, ...], CheckFailed | None] = {}  # in this run
        self._blaming = asyncio.Lock()

    def _has_passed(self, tree: str | None, commands: list[str]) -> bool:
        passes = self._state.fresh_passes
        return all((tree, command, self._settings.setup) in passes for command in commands)

    async def failure_of(self, commit: str, commands: list[str]) -> CheckFailed | None:
        """None if it passes a fresh check, or has done so before."""
        if not commands or self._has_passed(await self._verifier.tree_of(commit), commands):
            return None
        return await self._try(commit, commands)

    async def _try(self, commit: str, commands: list[str]) -> CheckFailed | None:
        """Once in a run, whatever earlier runs found: the machine may have changed since."""
        key = (commit, *commands)
        if key not in self._tried:
            try:
                await self._verifier.verify(Check(commands, commit, "fresh", must_be_fresh=True))
            except CheckFailed as failure:
                self._tried[key] = failure
            else:
                self._tried[key] = None
        return self._tried[key]

    async def red_start(self, tip: str, failure: CheckFailed) -> RedStart | None:
        """A change on `tip` has failed the run's check. None if that is the change's own fault.

        Raises Restart if it is an earlier task's, which is then reopened.
        """
        verify, verifier = self._settings.verify, self._verifier
        if not verify:
            return None
        async with self._blaming:
            was_green = verifier.is_green  # a tip that has passed in this run is never called red
            may_hide_a_fault = failure.was_fresh and not self._has_passed(
                await verifier.tree_of(tip), [verify]
            )
            if not self._state.frontier.menders and (may_hide_a_fault or not was_green):
                if not (own_failure := await self._try(tip, [verify])):
                    verifier.is_green = True
                elif not await self.reopen_culprit(tip, own_failure) and not was_green:
                    return self._red_start(tip, own_failure)
        if menders := self._state.frontier.menders:
            reason = (
                f"Its check failed because of task {menders[0].id}, and not for a fault of its "
                "own. See that the work is still right on the mended tree."
            )
            raise Restart(RestartCause.BROKEN_TIP, reason)
        return None

    def _red_start(self, tip: str, failure: CheckFailed) -> RedStart:
        tests = "set `test_report` to the JUnit XML that `verify` writes"
        if self._settings.test_report:
            tests = "have `verify` run the whole suite and write its `test_report`"
        return RedStart(
            f"The starting tree is red: the check fails on {tip[:7]} without any task's change. "
            "The work is kept and no retry is spent. Commit a fix, or mend `verify`, and run "
            f"again. If some tests are known to fail, {tests}. If the plan is to make it pass, as "
            f"in a new project, run with --from-red.{self._advise(str(failure))}\n{failure}"
        )

    async def reopen_culprit(self, tip: str, failure: CheckFailed) -> bool:
        """`tip` fails a fresh check. False if no done task has brought that about."""
        commit: str | None = tip
        if failure.is_the_runs and (verify := self._settings.verify):
            commit = await self._first_to_fail(tip, [verify])
            failure = self._tried.get((commit or tip, verify)) or failure
        tasks = [task for task in self.tasks_of(commit) if task.is_done] if commit else []
        if not commit or not tasks:
            return False
        self._store.record(self._reopening(tasks, commit, failure))
        restore_events(self._store)
        return True

    def tasks_of(self, commit: str) -> list[TaskRecord]:
        return [task for task in self._state.tasks.values() if task.result.commit_sha == commit]

    async def _first_to_fail(self, tip: str, commands: list[str]) -> str | None:
        """Bisects the unmerged commits since the last that passed. None if that one fails too."""
        span = f"{self._state.branch.base}..{tip}"
        options = ("--first-parent", "--no-commit-header", "--format=%H %T")
        commits: list[str] = []
        for line in (await off_loop(self._git.run, "rev-list", *options, span)).splitlines():
            commit, tree = line.split()
            if self._has_passed(tree, commands):
                break
            commits.insert(0, commit)
        if not commits:
            return None
        first, last = 0, len(commits) - 1
        while first < last:
            middle = (first + last) // 2
            if await self._try(commits[middle], commands):
                last = middle
            else:
                first = middle + 1
        if first == 0:
            parent = await off_loop(self._git.run, "rev-parse", f"{commits[0]}^")
            if await self._try(parent, commands):
                return None
        return commits[first]

    def _reopening(
        self, tasks: list[TaskRecord], commit: str, failure: CheckFailed
    ) -> TaskReopened:
        attempt = tasks[0].history[-1]
        has_retry = tasks[0].failures < decide.retries_of(self._state, attempt)
        error = (
            f"Its change landed as {commit[:7]}, but passed only on files that earlier checks had "
            f"left behind. In an empty folder, after a fresh set-up, it fails.\n{failure}"
        )
        is_final = not (attempt.agent and has_retry)  # a command would only do its deed again
        return TaskReopened([task.id for task in tasks], error, is_final)
