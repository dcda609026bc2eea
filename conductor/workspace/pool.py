"""A track's worktrees. Reusing one costs a fraction of making it and setting it up."""

import os
from itertools import count
from pathlib import Path
from typing import Literal

from conductor.files import remove_folder
from conductor.workspace.source import Source
from conductor.workspace.worktree import Worktree

Purpose = Literal["work", "check", "review"]


class WorktreePool:
    def __init__(self, source: Source, folder: Path) -> None:
        self.source = source
        self.folder = folder
        self._leased: set[Path] = set()

    def lease(self, path: Path | None = None, purpose: Purpose = "work") -> Worktree:
        """The lowest-numbered free one, which is the likeliest to be warm; or the one at `path`.

        Checks have their own, so that none passes on an ignored file that a worker left.
        """
        prefix = "conductor" if purpose == "work" else f"conductor-{purpose}"
        names = (self.folder / f"{prefix}-{number}" for number in count(1))
        path = path or next(name for name in names if name not in self._leased)
        self._leased.add(path)
        return Worktree(self.source, path)

    def release(self, worktree: Worktree) -> None:
        self._leased.discard(worktree.path)

    def _idle(self) -> list[Worktree]:
        paths = (path for path in self.folder.glob("conductor-*") if not path.suffix)
        return [Worktree(self.source, path) for path in paths if path not in self._leased]

    def remove_copies(self) -> None:
        for worktree in self._idle():
            worktree.copy_in(self.folder, [])

    def remove_linked(self) -> None:
        """Those that an earlier release made, which git lists among the user's worktrees."""
        for worktree in self._idle():
            if worktree.repository.path.is_file():
                worktree.remove()

    def remove_all(self) -> int:
        number, git = len(self._idle()), self.source.git
        remove_folder(self.folder)
        # One by one: `git worktree prune` would also drop a user's worktree on an absent disk.
        for path in git.worktrees():
            if path.parent == self.folder:
                git.run("worktree", "remove", "-ff", str(path))
        return number

    def bytes_on_disk(self) -> int:
        blocks = {}  # by inode, since package managers link one file into many folders
        for parent, _, names in os.walk(self.folder):
            for name in names:
                status = os.lstat(os.path.join(parent, name))
                blocks[status.st_ino] = status.st_blocks
        return 512 * sum(blocks.values())
