"""The tasks that `reject` and `approve` have written into the plan."""

from contextlib import suppress

from conductor.errors import ConductorError
from conductor.plan.adding import with_task
from conductor.plan.model import NewTask
from conductor.track.store import TrackStore


def with_added_tasks(store: TrackStore, source: bytes, only_open: bool = False) -> bytes:
    """A version of the plan, with each of those that it lacks."""
    track = store.track
    for added in store.state.added:
        task = store.state.tasks.get(added.task_id)
        if task and not (only_open and task.is_settled):
            new, name = NewTask(task.id, added.title, added.details), track.relative(track.plan)
            with suppress(ConductorError):  # it is there, or its gate is not
                source, _ = with_task(source, name, track.root, new, added.before)
    return source
