"""A track's worktrees. Reusing one costs a fraction of making it and setting it up."""

import shutil
from itertools import count
from pathlib import Path

from conductor.workspace.git import Git
from conductor.workspace.worktree import Worktree


class WorktreePool:
    def __init__(self, repository: Git, folder: Path) -> None:
        self._repository = repository
        self._folder = folder
        self._leased: set[Path] = set()

    def lease(self, path: Path | None = None, for_check: bool = False) -> Worktree:
        """The lowest-numbered free one, which is the likeliest to be warm; or the one at `path`.

        Checks have their own, so that none passes on an ignored file that a worker left.
        """
        names = (self._folder / f"conductor-{'check-' * for_check}{number}" for number in count(1))
        path = path or next(name for name in names if name not in self._leased)
        self._leased.add(path)
        return Worktree(self._repository, path)

    def release(self, tree: Worktree) -> None:
        self._leased.discard(tree.path)

    def remove_copies(self) -> None:
        for tree in self._folder.glob("*/.git"):
            if tree.parent not in self._leased:
                Worktree(self._repository, tree.parent).copy_in(self._folder, [])

    def remove_all(self) -> int:
        """Only this pool's: `git worktree prune` would also drop a user's worktree on an absent
        disk.
        """
        ours = [path for path in self._repository.worktrees() if path.parent == self._folder]
        shutil.rmtree(self._folder, ignore_errors=True)
        for path in ours:
            self._repository.run("worktree", "remove", "-ff", str(path))
        return len(ours)
