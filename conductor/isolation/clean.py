"""`conductor clean`: removes what worktree isolation has kept."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from conductor.config import Settings
from conductor.isolation.worktrees import Worktrees
from conductor.journal.entries import WorkDropped
from conductor.project import Track, git_top, list_tracks
from conductor.state_folder import PLAN_NOTE, noted_plans, state_folder
from conductor.track.exclusive import AlreadyRunning
from conductor.track.store import TrackStore
from conductor.workers.pool import Supervisors
from conductor.workspace.git import Git


class Cleaned(NamedTuple):
    track: str
    worktrees_removed: int
    dropped: list[str]
    kept: list[str]


def tracks_with_leftovers(root: Path) -> list[Track]:
    if not (top := git_top(root)):
        return []
    noted = [
        Track(its_root, plan)
        for its_root, plan in noted_plans(state_folder(Git(top).common_folder()))
        if git_top(its_root) == top and its_root.is_relative_to(root)
    ]
    begun = [track for track in list_tracks(root) if track.bus.exists()]
    return list(dict.fromkeys([*noted, *begun]))


def clean(track: Track, may_drop: Callable[[list[str]], bool]) -> Cleaned:
    """Removes a track's worktrees. Work that did not land goes only if `may_drop` agrees."""
    store = TrackStore(track)
    if store.orchestrator() or store.state.has_live_jobs:
        raise AlreadyRunning(
            f"{track.name} is running, or its workers may be. "
            f"Run `conductor stop {track.argument}` first."
        )
    if not git_top(track.root):
        return Cleaned(track.name, 0, dropped=[], kept=[])
    worktrees = Worktrees(store, Settings(), Supervisors())
    with worktrees.occupied():
        removed = worktrees.pool.remove_all()
        saved = worktrees.branch.saved_refs()
        if saved and not may_drop(saved):
            return Cleaned(track.name, removed, dropped=[], kept=saved)
        if saved and store.state.tasks:
            with store.writing("clean"):
                store.record(WorkDropped())
        worktrees.branch.drop(saved)
        (worktrees.state_folder / PLAN_NOTE).unlink()
    return Cleaned(track.name, removed, dropped=saved, kept=[])
