"""Keeps the files that mirror the state current: marks, metadata.json and worker-status.json."""

import time
from contextlib import suppress

from conductor.errors import ConductorError, PlanError
from conductor.files import replace_user_file
from conductor.journal import entries
from conductor.journal.message import Entry, Message
from conductor.plan.metadata import Metadata
from conductor.plan.model import Plan
from conductor.states import Outcome
from conductor.track.marks import PlanMarks
from conductor.track.store import TrackStore
from conductor.track.worker_status import WorkerStatus

# Rewriting a long plan for each of many short tasks would cost more than the tasks.
_SHARE_OF_TIME, _BURST = 0.03, 0.1
_CHANGES_A_MIRROR = (
    entries.WorkerDispatched,
    entries.TaskComplete,
    entries.TaskRetry,
    entries.TaskFailed,
    entries.TaskRequeued,
    entries.TaskWaiting,
    entries.TaskReopened,
    entries.Approved,
    entries.Rejected,
)


class Mirrors:
    """Any of them can be rebuilt from the journal, so they may lag behind it for a moment."""

    def __init__(self, store: TrackStore, plan: Plan | None = None) -> None:
        """`plan` saves reading the file again, where the caller has it."""
        self._store = store
        self._marks = PlanMarks(store, plan)
        self._workers = WorkerStatus(store)
        self._is_due = True
        self._allowance, self._last_look = _BURST, time.monotonic()
        store.listeners.append(self._hear)

    @property
    def plan_source(self) -> bytes:
        """The plan as it should be on disk, unless somebody has saved it."""
        return self._marks.source

    def follow(self, plan: Plan) -> None:
        """From now on the marks go into this version."""
        self._marks.follow(plan)
        self.refresh()

    def refresh(self) -> None:
        self._is_due = True

    def _hear(self, entry: Entry, _: Message) -> None:
        if isinstance(entry, _CHANGES_A_MIRROR):
            self._is_due = True

    def update_if_due(self) -> None:
        now = time.monotonic()
        self._allowance = min(self._allowance + (now - self._last_look) * _SHARE_OF_TIME, _BURST)
        self._last_look = now
        self._workers.write_heartbeats_if_due()
        if self._allowance > 0 and self._is_due:
            self.update()
            self._allowance -= time.monotonic() - now

    def update(self, is_final: bool = False, reports_ticks: bool = True) -> None:
        """After the final update no task is marked as running."""
        self._is_due = False
        self._workers.write()
        try:
            undone = self._marks.write(is_final)
        except (ConductorError, FileNotFoundError) as error:
            if is_final:  # until then, the run warns of it
                place = f"line {error.line}: " if isinstance(error, PlanError) else ""
                self._store.notice(
                    f"The plan cannot be read just now ({place}{error}); its marks will follow."
                )
        else:
            for name in undone if reports_ticks else []:
                self._store.notice(
                    f"Task {name} was ticked by somebody else during the run; the tick is undone."
                )
        with suppress(ConductorError):  # a broken file has had its warning
            self._write_metadata()

    def _write_metadata(self) -> None:
        if not (path := self._store.track.metadata):
            return
        state, data = self._store.state, path.read_bytes()
        metadata = Metadata(data, path.name)
        done = [task.id for task in state.tasks.values() if task.is_done]
        foreign = [name for name in metadata.completed_tasks if name not in state.tasks]
        outcomes = [attempt.outcome for attempt in state.attempts]
        counters = {
            "total_workers_spawned": len(outcomes),
            "completed_workers": outcomes.count(Outcome.DONE),
            "failed_workers": outcomes.count(Outcome.RETRIED) + outcomes.count(Outcome.FAILED),
            "parallel_groups_completed": [
                group
                for group, names in state.groups.items()
                if all(state.tasks[name].is_settled for name in names)
            ],
        }
        new = metadata.encode(metadata.with_progress([*foreign, *done], counters))
        if new != data and not replace_user_file(path, new, data):
            self._write_metadata()
