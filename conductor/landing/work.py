"""An attempt's work, as its checks and its result see it. The same in either isolation."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from msgspec.structs import replace

from conductor.agents.known import adapter_named
from conductor.journal.entries import CheckEnded, CheckStarted
from conductor.journal.values import Flag, FlagKind, Result, Snapshot
from conductor.landing.check_files import is_test_file
from conductor.landing.checks import Check, CheckFailed
from conductor.landing.verifier import Pass, Verifier
from conductor.lock_names import covers
from conductor.plan.model import Task
from conductor.schedule.records import Attempt
from conductor.track.flags import bounded
from conductor.track.outcomes import Failed, superseded
from conductor.track.store import TrackStore


@dataclass(frozen=True)
class Work:
    """What a worker has done: in the end, or so far, when it asks for a check."""

    attempt: Attempt
    tasks: list[Task]
    check_commands: list[str]
    until_edits_are_decided: Callable[[Attempt], Awaitable[None]]
    snapshot: Snapshot | None = None  # None in a shared folder

    @property
    def summary(self) -> str:
        if not self.attempt.exited:
            return ""
        exit = self.attempt.exited.exit
        last_words = exit.output[-500:] if self.attempt.agent else ""
        return (exit.verdict.text if exit.verdict else "") or exit.summary or last_words

    async def require_still_wanted(self, store: TrackStore) -> None:
        """The last step before it lands: the old version must not land under new words."""
        await self.until_edits_are_decided(self.attempt)
        store.catch_up()
        if self.attempt.is_superseded:
            raise superseded(self.attempt)

    def check_of(self, commit: str | None) -> Check:
        attempt = self.attempt
        # What has passed on leftovers once would do so again.
        return Check(
            self.check_commands, commit, attempt.worker_id, attempt, attempt.lead.must_mend
        )

    async def verify(
        self,
        store: TrackStore,
        verifier: Verifier,
        commit: str | None,
        on_doubt: Callable[[], None] = lambda: None,
    ) -> Pass | None:
        """None if there is no check, or it is one that does not pass yet. Raises CheckFailed."""
        if not self.check_commands:
            return None
        worker_id, task_id = self.attempt.worker_id, self.attempt.lead.id
        store.record(CheckStarted(worker_id, task_id, commit))
        passed = None
        try:
            passed = await verifier.verify(self.check_of(commit), on_doubt=on_doubt)
        except CheckFailed as failure:
            if not (failure.is_the_runs and verifier.is_from_red):
                raise
        finally:
            store.record(CheckEnded(worker_id, task_id, passed.seconds if passed else None))
        return passed

    def failure(self, failure: CheckFailed, files: list[str]) -> Failed:
        return Failed(self.describe(failure, files))

    def describe(self, failure: CheckFailed, files: list[str]) -> str:
        cause, newline, evidence = str(failure).partition("\n")
        if failure.is_the_runs and files and all(map(is_test_file, files)):
            cause += (
                " The change holds only tests. If they are meant to fail until a later task, a "
                "person can join the two with `<!-- lands_with: ID -->`."
            )
        return cause + newline + evidence

    def result(
        self, commit: str | None, files: list[str], flags: list[Flag], is_verified: bool
    ) -> Result:
        attempt, flags = self.attempt, self.all_flags(files, flags)
        result = Result(commit, files, self.undeclared(files), is_verified, self.summary, flags)
        worked = [past for past in attempt.lead.history if not past.was_accepted]
        if attempt.was_accepted and worked[-1].reviews:
            return replace(result, review="overruled")
        has_passed = attempt.judgement is not None and attempt.judgement.verdict == "pass"
        return replace(result, review="passed") if has_passed else result

    def all_flags(self, files: list[str], of_its_content: list[Flag]) -> list[Flag]:
        undeclared = [Flag(FlagKind.UNDECLARED, path) for path in self.undeclared(files)]
        return bounded([*of_its_content, *undeclared, *self._flags_of_exits()])

    def _flags_of_exits(self) -> list[Flag]:
        """Also of earlier attempts, whose work this one has carried on."""
        flags = []
        for attempt in self.attempt.lead.history:
            if exited := attempt.exited:
                how = adapter_named(attempt.agent).how_to_allow
                flags += [
                    Flag(FlagKind.DENIED, f"{use} ({how(use)})") for use in exited.exit.denied
                ]
                flags += [Flag(FlagKind.LEFT_RUNNING, name) for name in exited.exit.left_running]
        return list(dict.fromkeys(flags))

    def undeclared(self, files: list[str]) -> list[str]:
        """Those neither declared nor locked. A task that declares nothing has made no promise."""
        if not any(task.files for task in self.tasks):
            return []
        locks = {lock for attempt in self.attempt.lead.history for lock in attempt.all_locks}
        locks.update(name for task in self.tasks for name in task.files)
        return [path for path in files if not any(covers(lock, path) for lock in locks)]
