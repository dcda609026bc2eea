"""An attempt's work, from its worker's end to its result. The same in either isolation."""

from dataclasses import dataclass

from conductor.journal.entries import CheckEnded, CheckStarted, WorkerExited
from conductor.journal.values import Flag, FlagKind, Result
from conductor.landing.checks import Check, Checks
from conductor.lock_names import covers
from conductor.plan.model import Task
from conductor.schedule.records import Attempt
from conductor.track.flags import bounded
from conductor.track.store import TrackStore


@dataclass(frozen=True)
class FinishedWork:
    attempt: Attempt
    exited: WorkerExited
    tasks: list[Task]
    check_commands: list[str]

    @property
    def summary(self) -> str:
        exit = self.exited.exit
        last_words = exit.output[-500:] if self.attempt.agent else ""
        return (exit.verdict.text if exit.verdict else "") or exit.summary or last_words

    async def check(self, store: TrackStore, checks: Checks, commit: str | None) -> bool:
        """Returns whether a fresh check has passed. Raises CheckFailed."""
        if not self.check_commands:
            return False
        attempt, task = self.attempt, self.attempt.lead
        # What has passed on leftovers once would do so again.
        check = Check(self.check_commands, commit, attempt.worker_id, attempt, task.must_mend)
        store.record(CheckStarted(attempt.worker_id, task.id, commit))
        try:
            return await checks.run(check)
        finally:
            store.record(CheckEnded(attempt.worker_id, task.id))

    def result(self, commit: str | None, files: list[str], flags: list[Flag]) -> Result:
        """For work that has passed its checks."""
        undeclared = self._undeclared(files)
        flags = [*flags, *(Flag(FlagKind.UNDECLARED, path) for path in undeclared)]
        is_verified = bool(self.check_commands)
        return Result(commit, files, undeclared, is_verified, self.summary, bounded(flags))

    def _undeclared(self, files: list[str]) -> list[str]:
        """Those neither declared nor locked. A task that declares nothing has made no promise."""
        if not any(task.files for task in self.tasks):
            return []
        locks = {lock for attempt in self.attempt.lead.history for lock in attempt.all_locks}
        locks.update(name for task in self.tasks for name in task.files)
        return [path for path in files if not any(covers(lock, path) for lock in locks)]
