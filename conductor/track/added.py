"""The tasks that `reject` and `approve` have written into the plan."""

from contextlib import suppress

from conductor.errors import ConductorError
from conductor.files import decode
from conductor.plan.adding import with_task
from conductor.plan.model import NewTask
from conductor.plan.reader import read_plan
from conductor.track.store import TrackStore


def with_added_tasks(store: TrackStore, source: bytes, only_open: bool = False) -> bytes:
    """A version of the plan, with each of those that it lacks."""
    track, name = store.track, store.track.relative(store.track.plan)
    for added in store.state.added:
        task = store.state.tasks.get(added.task_id)
        if not task or (only_open and task.is_settled):
            continue
        with suppress(ConductorError):  # this version cannot be read, or lacks the task's gate
            if task.id not in read_plan(decode(source, name).text, name, track.root).tasks:
                new = NewTask(task.id, added.title, added.details)
                source, _ = with_task(source, name, track.root, new, added.before)
    return source
