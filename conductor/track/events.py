"""Keeps the bus's event files, mailboxes and locks in line with the journal."""

from collections.abc import Collection

from conductor.bus.locks import Locks
from conductor.files import Json
from conductor.journal.entries import DepReady, TaskBlocked
from conductor.schedule.records import TaskRecord
from conductor.states import Outcome
from conductor.track.store import TrackStore


def dep_ready(task: TaskRecord) -> DepReady:
    return DepReady(task.id, task.spec.depends_on[:100])


def announce(store: TrackStore) -> None:
    """Records what follows from the state and has not been said: who is blocked, who is ready."""
    frontier, tasks = store.state.frontier, store.state.tasks.values()
    blocked = [
        TaskBlocked(task.id, task.blocked_by, reason=f"{task.blocked_by} failed")
        for task in tasks
        if task.blocked_by and TaskBlocked not in task.events
    ]
    ready = [
        dep_ready(task)
        for task in tasks
        if task.is_open and task.spec.depends_on
        if frontier.has_reached(task) and DepReady not in task.events
    ]
    store.record(*blocked, *ready)


def restore_events(store: TrackStore) -> None:
    announce(store)
    store.bus.restore_task_events(store.state.true_events())


def tidy_bus(store: TrackStore, keep: Collection[str]) -> None:
    """Rebuilds the event files, and drops what all attempts but those in `keep` have left."""
    bus = store.bus
    restore_events(store)
    bus.remove_mailboxes({*keep, *store.state.reviewing})
    Locks(bus).release_attempts(keep)
    table = bus.worker_status()
    busy = {name for name, row in table.items() if row.get("status") in ("RUNNING", "BLOCKED")}
    ended: dict[str, Json] = {}
    for attempt in store.state.attempts:
        if attempt.worker_id in busy and attempt.worker_id not in keep:
            went_well = attempt.outcome in (Outcome.DONE, None)
            ended[attempt.worker_id] = {"status": "COMPLETE" if went_well else "FAILED"}
    if ended:
        bus.update_workers(ended, {})
