"""Picks a run's isolation."""

from conductor.config import Settings
from conductor.isolation.base import Isolation
from conductor.isolation.shared import SharedFolder
from conductor.isolation.worktrees import Worktrees
from conductor.project import git_top
from conductor.track.store import TrackStore
from conductor.workers.pool import Supervisors


def isolation_for(store: TrackStore, settings: Settings, supervisors: Supervisors) -> Isolation:
    could_use_git = settings.cluster or git_top(store.track.root)
    name = settings.isolation or (Worktrees.name if could_use_git else SharedFolder.name)
    kind = Worktrees if name == Worktrees.name else SharedFolder
    return kind(store, settings, supervisors)
