"""The user's own checkout.

It is read freely, and changed only by one fast-forward at the end of a run.
"""

import os
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from conductor.errors import ConductorError
from conductor.journal.entries import MergeStarted
from conductor.workspace.git import BUSY_PATIENCE, Git

_OPERATIONS = {
    "MERGE_HEAD": "merge",
    "CHERRY_PICK_HEAD": "cherry-pick",
    "REVERT_HEAD": "revert",
}


class Checkout:
    """`git` runs at the top of it."""

    def __init__(self, git: Git) -> None:
        self.git = git

    def require_repository(self) -> None:
        git = self.git
        if not (git.folder / ".git").exists():
            raise ConductorError(
                f"{git.folder} is not a git repository. Run `git init`, or use --isolation shared."
            )
        git.require_version()

    def require_ready(self) -> None:
        git = self.git
        if not git.commit_of("HEAD"):
            raise ConductorError(
                "The repository has no commit yet, and workers start from one. "
                "Make it with `git add -A && git commit -m Start`, or use --isolation shared."
            )
        if not (git.ask("var", "GIT_AUTHOR_IDENT") and git.ask("var", "GIT_COMMITTER_IDENT")):
            raise ConductorError(
                "git has no identity to commit with. Set one: "
                "git config user.name 'Your Name' && git config user.email you@example.com"
            )
        if operation := self.operation_in_progress():
            raise ConductorError(
                f"A {operation} is in progress. Finish it, or run `git {operation} --abort`."
            )

    def operation_in_progress(self) -> str | None:
        folder = self.git.path_of("HEAD").parent
        if (folder / "rebase-merge").exists() or (folder / "rebase-apply").exists():
            return "rebase"
        return next((name for ref, name in _OPERATIONS.items() if self._has_ref(ref)), None)

    def _has_ref(self, name: str) -> bool:
        return self.git.ask("rev-parse", "--verify", "--quiet", name) is not None

    def current_branch(self) -> str:
        """Its full ref, or `HEAD` when detached."""
        return self.git.ask("symbolic-ref", "--quiet", "HEAD") or "HEAD"

    def uncommitted(self, untracked: str = "all") -> list[str]:
        status = self.git.entries(
            "status", "--porcelain", "-z", "--no-renames", f"--untracked-files={untracked}"
        )
        return [entry[3:] for entry in status]

    def is_staged(self, path: str) -> bool:
        return self.git.blob("HEAD", path) != self.git.blob(":0", path)

    def tree_with(self, commit: str, paths: Iterable[str]) -> str:
        """The commit's tree with the checkout's version of `paths`."""
        with tempfile.TemporaryDirectory() as folder:
            env = {"GIT_INDEX_FILE": f"{folder}/index"}
            self.git.run("read-tree", commit, env=env)
            self.git.run("update-index", "--", *paths, env=env)
            return self.git.run("write-tree", env=env)

    def in_the_way(self, old: str, new: str, own: list[str]) -> list[str]:
        """The uncommitted or ignored files that moving from `old` to `new` would touch."""
        added = self.git.entries(
            "diff-tree", "-r", "-z", "--name-only", "--no-renames", "--diff-filter=A", old, new
        )
        present = {
            path
            for path in added
            if os.path.lexists(self.git.folder / path) and not (self.git.folder / path).is_dir()
        }
        return sorted(
            (set(self.git.changed(old, new)) & {*self.uncommitted("no"), *present}) - set(own)
        )

    def _merge_locks(self, target: str) -> list[Path]:
        own = [self.git.path_of(f"{name}.lock") for name in ("index", "HEAD", "ORIG_HEAD")]
        return [*own, self.git.common_folder() / f"{target}.lock"]

    def lasting_lock(self, target: str) -> Path | None:
        """Waits for other git processes, so that a lock found after a crash is known to be
        Conductor's.
        """
        locks, deadline = self._merge_locks(target), time.monotonic() + BUSY_PATIENCE
        while (held := next(filter(Path.exists, locks), None)) and time.monotonic() < deadline:
            time.sleep(0.05)
        return held

    def fast_forward(self, new: str, own: list[str]) -> str | None:
        """`own` are changed files whose content `new` already holds.

        Returns git's refusal, if any.
        """
        if own and (staged := self.git.attempt("update-index", "--", *own)).code:
            return staged.errors
        options = (
            "--ff-only",
            "--no-squash",
            "--no-autostash",
            "--no-overwrite-ignore",
            "--no-verify-signatures",
        )
        merged = self.git.attempt("merge", "-q", *options, new)
        if merged.code and self.git.commit_of("HEAD") != new:
            self.git.on_paths(own, "reset", "-q")
            return merged.errors
        return None

    def finish_cut_short(self, merge: MergeStarted, began: float) -> bool:
        """Completes a fast-forward whose git process died. False if the user has moved on since."""
        git, target, old, new, own = self.git, merge.target, merge.old, merge.new, merge.own
        self._clear_stale(self._merge_locks(target), since=began)  # there was none when it began
        if git.is_ancestor(new, target):
            return True
        if self.current_branch() != target or git.commit_of("HEAD") != old:
            return False
        paths = [path for path in git.changed(old, new) if path not in own]
        if not all(self._is_between(path, old, new) for path in paths) or self._crowded(paths):
            git.on_paths(own, "reset", "-q")
            return False
        git.on_paths(paths, "reset", "-q", old)
        git.on_paths(paths, "restore", f"--source={new}", "--staged", "--worktree")
        git.on_paths(own, "reset", "-q", new)
        git.run("update-ref", "-m", "conductor: finish the merge", "HEAD", new, old)
        return True

    def _is_between(self, path: str, old: str, new: str) -> bool:
        """Is the file the old one, the new one, or the new one half written?

        Else a person has edited it.
        """
        file = self.git.folder / path
        if not (file.is_symlink() or file.is_file()):
            return True
        data = os.fsencode(os.readlink(file)) if file.is_symlink() else file.read_bytes()
        return data == self.git.content(old, path) or (
            self.git.content(new, path) or b""
        ).startswith(data)

    def _crowded(self, paths: list[str]) -> bool:
        """Has a person put a folder in the place of one of these, or a file in a parent's?"""
        top, listed = self.git.folder, set(paths)
        for path in map(top.joinpath, paths):
            others = [top / parent for parent in path.relative_to(top).parents]
            if path.is_dir() and not path.is_symlink() and not (path / ".git").exists():
                others += path.rglob("*")
            files = (other for other in others if other.is_symlink() or other.is_file())
            if any(str(file.relative_to(top)) not in listed for file in files):
                return True
        return False

    def clear_locks_on_all_refs(self, since: float) -> None:
        """Those that git takes to change any ref, which a run that crashed may have left."""
        names = ("packed-refs.lock", "packed-refs.new", "reftable/tables.list.lock")
        self._clear_stale([self.git.common_folder() / name for name in names], since)

    def _clear_stale(self, locks: list[Path], since: float) -> None:
        """Only those from after that time, and only with no git running that could hold one."""
        if any(map(Path.exists, locks)) and not self._has_live_git():
            for lock in locks:
                with suppress(FileNotFoundError, NotADirectoryError):
                    if since - 1 <= lock.stat().st_mtime:
                        lock.unlink()

    def _has_live_git(self) -> bool:
        import psutil

        return any(
            process.info["name"] == "git"
            and Path(process.info["cwd"] or "/").is_relative_to(self.git.folder)
            for process in psutil.process_iter(["name", "cwd"])
        )
