"""Notices what changes in the user's checkout during a run, where a worker could have done it."""

import os
from pathlib import Path

from conductor.files import Json, read_json, write_json
from conductor.workspace.git import Git


class CheckoutChanges:
    """Keeps its first look in a file, so that it still has it after a crash."""

    def __init__(self, git: Git, memory: Path) -> None:
        self._git = git
        self._memory = memory

    def begin(self) -> None:
        if not self._memory.exists():
            write_json(self._memory, self._look())

    def end(self) -> list[str]:
        """The files that have changed since `begin`, whether or not that has been committed."""
        if not (before := read_json(self._memory)):
            return []
        now = self._look()
        changed = {
            path
            for path in {*before["files"], *now["files"]}
            if before["files"].get(path) != self._version(path)
        }
        if before["head"] != now["head"] and self._git.commit_of(before["head"]):
            committed = self._git.changed(before["head"], now["head"])
            changed.update(path for path in committed if path not in before["files"])
        self._memory.unlink()
        return sorted(changed)

    def _look(self) -> Json:
        """At the files that differ from HEAD, and the ignored ones outside ignored folders."""
        options = ("--no-renames", "--untracked-files=all", "--ignored=matching")
        status = self._git.entries("status", "--porcelain", "-z", *options)
        paths = [entry[3:] for entry in status if not entry.endswith("/")]
        files = {path: self._version(path) for path in paths}
        return {"head": self._git.commit_of("HEAD") or "HEAD", "files": files}

    def _version(self, path: str) -> str:
        try:
            status = os.lstat(self._git.folder / path)
        except OSError:
            return "absent"
        return f"{status.st_mode} {status.st_size} {status.st_mtime_ns}"
