"""Keeps `metadata.json` and `tracks.md` current, so that the project's own tools see the truth."""

from conductor.files import replace_user_file
from conductor.plan.metadata import Metadata, TrackProgress
from conductor.plan.registry import Registry
from conductor.project import Track
from conductor.schedule.state import State
from conductor.states import Outcome


def progress_of(state: State) -> TrackProgress:
    tasks = state.tasks.values()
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
    done = [task.id for task in tasks if task.is_done]
    progress = TrackProgress(None, any(t.has_failed for t in tasks), done, len(tasks), counters)
    if all(task.is_settled for task in tasks):
        return progress._replace(status="completed")
    return progress._replace(status="in_progress") if state.attempts or done else progress


def write_metadata(track: Track, state: State, progress: TrackProgress) -> None:
    while path := track.metadata:
        data = path.read_bytes()
        metadata = Metadata(data, path.name)
        foreign = [name for name in metadata.completed_tasks if name not in state.tasks]
        whole = progress._replace(completed_tasks=[*foreign, *progress.completed_tasks])
        new = metadata.encode(metadata.with_progress(whole))
        if new == data or replace_user_file(path, new, data):
            return


def write_registry(track: Track, progress: TrackProgress) -> None:
    if not (path := track.registry) or not progress.status:
        return
    sign = "x" if progress.status == "completed" else "~"
    while True:
        data = path.read_bytes()
        new = Registry(data, path.name).with_mark(track.name, sign)
        if new == data or replace_user_file(path, new, data):
            return
