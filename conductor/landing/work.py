"""An attempt's work, from its worker's end to its result. The same in either isolation."""

from dataclasses import dataclass

from conductor.journal.entries import CheckEnded, CheckStarted, WorkerExited
from conductor.journal.values import Result
from conductor.landing.checks import Checks
from conductor.lock_names import any_overlap
from conductor.plan.model import Task
from conductor.schedule.records import Attempt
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

    async def check(self, store: TrackStore, checks: Checks, commit: str | None) -> None:
        """Raises CheckFailed."""
        if not self.check_commands:
            return
        worker_id, task_id = self.attempt.worker_id, self.attempt.lead.id
        store.record(CheckStarted(worker_id, task_id, commit))
        try:
            await checks.run(self.check_commands, commit, worker_id, self.attempt)
        finally:
            store.record(CheckEnded(worker_id, task_id))

    def result(self, commit: str | None, files: list[str]) -> Result:
        """For work that has passed its checks."""
        declared = [lock for task in self.tasks for lock in task.files]
        undeclared = [path for path in files if declared and not any_overlap([path], declared)]
        return Result(commit, files, undeclared, bool(self.check_commands), self.summary)
