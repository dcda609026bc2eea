"""Keeps the files that mirror the state current: marks, the project's and worker-status.json."""

import time
from contextlib import suppress

from conductor.errors import ConductorError, PlanError, explain
from conductor.journal import entries
from conductor.journal.message import Entry, Message
from conductor.plan.model import Plan
from conductor.track.marks import PlanMarks
from conductor.track.project_files import progress_of, write_metadata, write_registry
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
        self._status_in_registry: str | None = None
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
        self._write_project_files(is_final)

    def _write_project_files(self, is_final: bool) -> None:
        track, state = self._store.track, self._store.state
        if not (track.metadata or track.registry):
            return
        progress = progress_of(state)
        with suppress(ConductorError):  # a broken file has had its warning
            write_metadata(track, state, progress)
        if is_final or progress.status != self._status_in_registry:
            self._status_in_registry = progress.status
            try:
                write_registry(track, progress)
            except (ConductorError, PermissionError) as error:
                self._store.notice(f"tracks.md is left as it is. {explain(error)}")
