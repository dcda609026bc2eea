"""Decides whether a tree passes its checks, and remembers that it has."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from conductor.config import Settings
from conductor.journal.entries import CheckPassed, TestsKnown
from conductor.journal.values import Flag, FlagKind
from conductor.junit import Report, Status
from conductor.landing import known_failures
from conductor.landing.checks import Check, CheckFailed, CheckRun, Checks
from conductor.landing.known_failures import SuiteRun
from conductor.landing.suite_runs import load_run, save_run
from conductor.text import count, one_line, some
from conductor.track.store import TrackStore
from conductor.waiting import cancel, off_loop
from conductor.workspace.git import Git


class StillRed(Exception):
    """A run that began from red ends before `verify` has passed."""


class Pass(NamedTuple):
    check: Check
    suite: SuiteRun | None
    flake: str | None  # how it had failed before, on the same tree
    output: str = ""  # its end, unless the pass is a remembered one
    seconds: float = 0.0  # likewise


def _fails_only_tests(run: CheckRun) -> bool:
    return run.report is not None and not known_failures.why_unusable(
        SuiteRun(run.exit, run.report)
    )


class Verifier:
    """With `test_report`, a tree is held against the last one that was accepted onto the branch."""

    def __init__(
        self, store: TrackStore, settings: Settings, checks: Checks, git: Git | None
    ) -> None:
        """A shared folder has no `git`, and so no tree to remember a pass by."""
        self.is_green = False  # has `verify` passed in this run, on what workers start from?
        self._store = store
        self._settings = settings
        self._checks = checks
        self._git = git
        self._accepted: SuiteRun | None = None
        self._accepted_commit: str | None = None
        self._at_start: SuiteRun | None = None
        self._start: asyncio.Future[None] | None = None
        self._trees: dict[str, str] = {}  # by commit
        self._failures: dict[tuple[str | None, ...], str] = {}  # by task and tree, in this run

    @property
    def is_from_red(self) -> bool:
        """Do changes still land unverified? Ask after `started`."""
        return self._settings.from_red and bool(self._settings.verify) and not self.is_green

    # The starting tree

    def start(self, tip: str | None) -> None:
        """Checks it in the background, where the run needs to know how it fares."""
        settings, state = self._settings, self._store.state
        known, unsettled = state.known_tests, [t for t in state.tasks.values() if not t.is_settled]
        if known and not (settings.verify and settings.test_report):
            self._store.record(TestsKnown(tip, None, None, []))
        if not settings.verify or not (settings.test_report or settings.from_red):
            return
        if not (unsettled or state.branch.unmerged or settings.from_red):
            return
        is_resumed = bool(state.branch.unmerged) or any(task.history for task in unsettled)
        is_known = known and (known.commit, known.verify) == (tip, settings.verify)
        if known and known.run and is_known and is_resumed and settings.test_report:
            self._accepted = self._at_start = load_run(self._store.bus, known.run)
            self._accepted_commit = tip
        if not self._accepted:
            self._start = asyncio.ensure_future(self._check_start(settings.verify, tip))
        elif settings.from_red:
            self.is_green = True

    async def _check_start(self, verify: str, tip: str | None) -> None:
        check = Check([verify], tip, "start", must_be_fresh=True, goes_past_failing_tests=True)
        run = await self._checks.run(check)
        suite = SuiteRun(run.exit, run.report) if run.report else None
        # What fails after changes have landed unverified is no old failure.
        if run.exit.code and (not _fails_only_tests(run) or self._has_landed_from_red()):
            if self._store.state.known_tests:
                self._store.record(TestsKnown(tip, None, None, []))
            return
        self._accept(tip, suite)
        self._at_start = self._accepted
        await self._remember(check, run, suite, flake=None)
        if suite and suite.failing:
            self._store.notice(
                f"Known failures, which a change need not mend: {some(suite.failing)}. "
                f"{count(len(suite.report.named(Status.PASSED)), 'other test')} must go on "
                "passing. "
                "A step of `verify` after the tests is sure to count only if it follows an `&&` "
                "in `verify` itself."
            )

    def _has_landed_from_red(self) -> bool:
        state = self._store.state
        landed = [task.result for task in state.tasks.values() if task.is_done and task.history]
        unmerged = [r for r in landed if not self._git or r.commit_sha in state.branch.unmerged]
        return self._settings.from_red and not all(result.verified for result in unmerged)

    async def rehearse(self, commit: str | None) -> str | None:
        """Raises CheckFailed if a run could not start from there. It records nothing.

        Returns what is amiss, where a run would bear that.
        """
        verify = self._settings.verify or ":"
        check = Check([verify], commit, "rehearsal", goes_past_failing_tests=True)
        run = await self._checks.run(check)
        if self._settings.from_red:
            return "it fails, which `from_red` allows for" if run.exit.code else None
        if not run.report or not _fails_only_tests(run):
            await self._judge(check, run)
            return None
        failing = run.report.named(Status.FAILED)
        if run.report.has_only_errors:
            raise CheckFailed(
                "No test could be run, so the check would vouch for nothing. If the plan is to "
                f"mend that, run with --from-red. The check `{verify}` {run.exit.describe()}"
            )
        return f"changes need not mend these known failures: {some(failing)}" if failing else None

    async def started(self) -> None:
        if self._start:
            await asyncio.shield(self._start)

    async def stop(self) -> None:
        if self._start:
            await cancel(self._start)

    # Checking

    async def verify(
        self, check: Check, is_for_worker: bool = False, on_doubt: Callable[[], None] = lambda: None
    ) -> Pass:
        """Raises CheckFailed. One that fails runs again, alone, before anybody pays for it."""
        await self.started()
        check = check._replace(
            goes_past_failing_tests=bool(self._accepted and self._accepted.failing)
        )
        tree = await self.tree_of(check.commit)
        if remembered := self._recall(check, tree):
            with suppress(CheckFailed):  # tests that it was excused for may since have been mended
                await self._judge_suite(check, remembered.suite, is_fresh=False)
                return remembered
        key = (check.attempt.lead.id if check.attempt else None, tree)
        flake, has_overlapped = self._failures.get(key) if tree else None, False
        retries = 0 if self.is_from_red else self._settings.check_retries
        for number in range(retries + 1):
            run = await self._checks.run(check, is_alone=number > 0)
            try:
                suite = await self._judge(check, run)
                break
            except CheckFailed as failure:
                flake = self._failures[key] = one_line(str(failure).partition("\n")[0]).rstrip(".")
                has_overlapped |= run.has_overlapped
                # A live worker pays nothing, and is best served by a quick answer.
                if number == retries or (is_for_worker and not run.has_overlapped):
                    raise
                on_doubt()
        if has_overlapped:
            self._take_turns()
        await self._remember(check, run, suite, flake)
        return Pass(check, suite, flake, run.exit.output[-4000:], run.seconds)

    async def tree_of(self, commit: str | None) -> str | None:
        if not self._git or not commit:
            return None
        if commit not in self._trees:
            self._trees[commit] = await off_loop(self._git.run, "rev-parse", f"{commit}^{{tree}}")
        return self._trees[commit]

    def _recall(self, check: Check, tree: str | None) -> Pass | None:
        """Only the same task's, since a check may go by the task's id."""
        for passed in reversed(check.attempt.lead.passes if check.attempt else []):
            is_same = (passed.tree, passed.commands, passed.setup) == (
                tree,
                check.commands,
                self._settings.setup,
            )
            if not is_same or (check.must_be_fresh and not passed.is_fresh):
                continue
            suite = load_run(self._store.bus, passed.run) if passed.run else None
            if bool(suite) == bool(self._settings.test_report and self._settings.verify):
                return Pass(check, suite, passed.flake)
        return None

    async def _remember(
        self, check: Check, run: CheckRun, suite: SuiteRun | None, flake: str | None
    ) -> None:
        if tree := await self.tree_of(check.commit):
            self._store.record(
                CheckPassed(
                    tree,
                    check.commands,
                    self._settings.setup,
                    run.is_fresh,
                    worker_id=check.attempt.worker_id if check.attempt else None,
                    run=save_run(self._store.bus, suite) if suite else None,
                    flake=flake,
                )
            )

    def _take_turns(self) -> None:
        self._checks.turns.limit = 1
        self._store.notice(
            "A check failed beside another and passed alone, so checks now take turns. If they "
            "share a port or a database, derive it from $CONDUCTOR_SLOT, or set `check_jobs = 1`."
        )

    async def _judge(self, check: Check, run: CheckRun) -> SuiteRun | None:
        if run.setup_error:
            raise CheckFailed(run.setup_error, is_the_runs=True, was_fresh=run.is_fresh)
        if run.report:
            suite = SuiteRun(run.exit, run.report)
            await self._judge_suite(check, suite, run.is_fresh)
            return suite
        if run.exit.code:
            command = check.commands[run.exit.step]
            message = f"The check `{command}` {run.exit.describe()}"
            raise CheckFailed(message, command == self._settings.verify, run.is_fresh)
        return None

    async def _judge_suite(self, check: Check, suite: SuiteRun | None, is_fresh: bool) -> None:
        if not suite:
            return
        accepted, diff = self._accepted, ""
        if self._git and check.commit and self._accepted_commit and suite.exit.code:
            commits = (self._accepted_commit, check.commit)
            if not check.attempt and await self._is_older(check.commit):
                accepted = self._known_at_start()
            diff = await off_loop(self._git.run, "diff-tree", "-p", "-U0", "--no-renames", *commits)
        is_removed = partial(known_failures.is_removed_by, diff)
        if why := known_failures.why_refused(suite, accepted, is_removed):
            raise CheckFailed(f"The check `{self._settings.verify}` {why}", True, is_fresh)

    async def _is_older(self, commit: str) -> bool:
        assert self._git and self._accepted_commit
        is_same = commit == self._accepted_commit
        return not is_same and await off_loop(self._git.is_ancestor, commit, self._accepted_commit)

    def _known_at_start(self) -> SuiteRun | None:
        """For an older commit, which lacks the tests and the fixes that came after it."""
        start = self._at_start
        return start and replace(start, report=Report(dict.fromkeys(start.failing, Status.FAILED)))

    # Landing

    async def flags_of(self, passed: Pass) -> list[Flag]:
        """Raises CheckFailed if it fails a test that has begun to pass since it was checked."""
        flags = [Flag(FlagKind.FLAKY, passed.flake)] if passed.flake else []
        if passed.suite:
            await self._judge_suite(passed.check, passed.suite, is_fresh=False)
            flags += known_failures.flags_for(passed.suite, self._accepted)
        return flags

    def accept(self, passed: Pass) -> None:
        """Its tree is what later changes are held against."""
        if self._settings.verify in passed.check.commands:
            self._accept(passed.check.commit, passed.suite)

    def _accept(self, commit: str | None, suite: SuiteRun | None) -> None:
        self.is_green = True
        if not suite:
            return
        if suite.report.problem:
            self._store.notice(
                f"`verify` passed, but {suite.report.problem}, so it is judged by its exit code "
                "alone. Have it write one, or mend `test_report`."
            )
        self._accepted, self._accepted_commit = suite, commit
        name = save_run(self._store.bus, suite)
        self._store.record(TestsKnown(commit, self._settings.verify, name, suite.failing))
