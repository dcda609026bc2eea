"""The orchestrator's part of `worker-status.json`. Workers write their own progress there."""

import time
from contextlib import suppress

from conductor.files import Json
from conductor.journal.entries import WorkerDispatched
from conductor.journal.message import Entry, Message, timestamp
from conductor.states import Outcome
from conductor.track.store import TrackStore

_HEARTBEAT_INTERVAL = 5.0


class WorkerStatus:
    """Gives each attempt a row when it begins, and its last status when it ends."""

    def __init__(self, store: TrackStore) -> None:
        self._state = store.state
        self._bus = store.bus
        self._unfinished = dict(store.state.in_flight)  # whose last status is still to be written
        self._has_row: set[str] = set()
        self._last_heartbeat = time.monotonic()
        store.listeners.append(self._hear)

    def _hear(self, entry: Entry, _: Message) -> None:
        if isinstance(entry, WorkerDispatched):
            self._unfinished[entry.worker_id] = self._state.in_flight[entry.worker_id]

    def write(self) -> None:
        changes: dict[str, Json] = {}
        defaults: dict[str, Json] = {}
        for name, attempt in list(self._unfinished.items()):
            if name in self._has_row and not attempt.outcome:
                continue
            began = timestamp(attempt.began)
            defaults[name] = {
                "task_id": attempt.lead.id,
                "status": "RUNNING",
                "progress_pct": 0,
                "started_at": began,
                "last_heartbeat": began,
            }
            self._has_row.add(name)
            if attempt.outcome is Outcome.DONE:
                changes[name] = {"status": "COMPLETE", "progress_pct": 100}
            elif attempt.outcome:
                changes[name] = {"status": "FAILED"}
        for name in changes:
            del self._unfinished[name]
        if defaults:
            self._bus.update_workers(changes, defaults)

    def write_heartbeats_if_due(self) -> None:
        """Output is a sign of life too, and only the log shows it."""
        if time.monotonic() - self._last_heartbeat < _HEARTBEAT_INTERVAL:
            return
        self._last_heartbeat = time.monotonic()
        bus, in_flight = self._bus, self._state.in_flight
        rows = bus.worker_status() if in_flight else {}
        changes: dict[str, Json] = {}
        for name in rows.keys() & in_flight.keys():
            with suppress(FileNotFoundError):
                last_output = bus.log(name).stat().st_mtime
                latest = timestamp(max(last_output, bus.mailbox(name).last_beat() / 1e9))
                if latest > str(rows[name].get("last_heartbeat")):
                    changes[name] = {"last_heartbeat": latest}
        if changes:
            bus.update_workers(changes, {})
