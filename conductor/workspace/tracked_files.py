"""A folder's files, read and written through the source repository with an index of our own.

So the source's filters and attributes apply, and nothing in the folder's `.git` can hide an edit.
"""

import os
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from conductor.files import remove_folder
from conductor.workspace.git import Git
from conductor.workspace.private_repository import Hints
from conductor.workspace.source import Source

# A worktree is the whole tree, and its index is one plain file that hides nothing.
_SETTINGS = (
    *("core.sparseCheckout=false", "index.sparse=false", "core.splitIndex=false"),
    *("core.ignoreStat=false", "core.untrackedCache=false", "core.safecrlf=false"),
    "core.bare=false",
)
_NESTED = re.compile("embedded git repository|does not have a commit checked out")


class TrackedFiles:
    def __init__(self, source: Source, folder: Path, index: Path) -> None:
        self.folder = folder
        self.index = index
        place = {"GIT_DIR": source.git_folder, "GIT_WORK_TREE": folder, "GIT_INDEX_FILE": index}
        env = {name: str(path) for name, path in place.items()}
        self.git = Git(folder, source.git.owner, env, [*_SETTINGS, *source.without_hooks])

    def _unlock(self) -> None:
        """One caller at a time has the folder, so a lock is one that a crash has left."""
        self.index.parent.mkdir(parents=True, exist_ok=True)
        self.index.with_name(f"{self.index.name}.lock").unlink(missing_ok=True)

    def check_out(self, tree: str) -> None:
        """Leaves alone the files that neither `tree` nor the index has."""
        self._unlock()
        self.folder.mkdir(parents=True, exist_ok=True)
        self.git.run("read-tree", "-u", "--reset", tree)

    def remove_untracked(self, keep: Iterable[str] = ()) -> None:
        """Ignored files stay."""
        self.git.run("clean", "-ffdq", *(f"--exclude=/{_escaped(path)}" for path in keep))

    def remove_repositories(self, tree: str) -> None:
        """Those that were made in a tracked folder, where `git clean` does not see them."""
        for entry in self.git.entries("ls-tree", "-rdz", tree):
            facts, _, path = entry.partition("\t")
            if " tree " in facts and self._exists(f"{path}/.git"):
                remove_folder(self.folder / path / ".git")

    def has_untracked(self) -> bool:
        """Ignored files count."""
        return bool(self.git.run("ls-files", "-zo", "--directory"))

    def tracked(self) -> set[str]:
        return set(self.git.entries("ls-files", "-z"))

    def tracked_though_ignored(self) -> set[str]:
        return set(self.git.entries("ls-files", "-zci", "--exclude-standard"))

    def write_tree(self, base: str, hints: Hints | None, not_forced: Collection[str] = ()) -> str:
        """The files as they are. `not_forced` are in the worker's index without its doing."""
        self._unlock()
        if not self.index.exists():  # the folder is one that an earlier release made
            self.git.run("read-tree", base)
        self._add_all()
        if hints:
            ignored = self.tracked_though_ignored()
            untracked = ignored - hints.tracked.difference(not_forced)
            forced = hints.tracked_though_ignored.difference(ignored, not_forced)
            self.forget(untracked)
            self.git.on_paths(filter(self._exists, forced), "add", "-f")
            absent = [path for path in hints.not_checked_out if not self._exists(path)]
            self.git.on_paths(absent, "reset", "-q", base)
        return self.git.run("write-tree")

    def forget(self, paths: Iterable[str]) -> None:
        """Takes them out of the index, so that whatever is there now is read as new."""
        if listing := "\0".join(paths):
            self._unlock()
            # `git rm` refuses a submodule once `.gitmodules` has been edited.
            self.git.run("update-index", "--force-remove", "-z", "--stdin", stdin=listing)

    def _exists(self, path: str) -> bool:
        return os.path.lexists(self.folder / path)

    def _add_all(self) -> None:
        """A repository that a tool made inside would land as an empty link, so it is dissolved."""
        git = self.git
        result = git.attempt("add", "-A")
        if _NESTED.search(result.errors):
            modules = git.ask("config", "-f", ".gitmodules", "--get-regexp", r"\.path$") or ""
            links = [
                entry.partition("\t")[2]
                for entry in git.entries("ls-files", "-zs")
                if entry.startswith("160000")
            ]
            untracked = git.entries("ls-files", "-zo", "--exclude-standard")
            for folder in [*links, *(path[:-1] for path in untracked if path.endswith("/"))]:
                is_repository = (self.folder / folder / ".git").exists()
                if is_repository and f".path {folder}\n" not in f"{modules}\n":
                    self.forget([folder])
                    remove_folder(self.folder / folder / ".git")
            result = git.attempt("add", "-A")
        if result.code:
            raise git.error("add", result)


def _escaped(path: str) -> str:
    return "".join(f"\\{character}" if character in "*?[\\ " else character for character in path)
