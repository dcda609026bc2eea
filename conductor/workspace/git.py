"""Calls the `git` program."""

import os
import re
import subprocess
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from conductor.errors import ConductorError
from conductor.processes import GIT_LOCATION, OWNER

OLDEST_GIT = (2, 38)  # `merge-tree --write-tree`
_BUSY = re.compile(
    r"\.lock': File exists|could not lock config|failed to read .*commondir|Unable to write index"
)
BUSY_PATIENCE = 15.0
_TIMEOUT = 1800
# Nothing is to outlive the call, or to reach into a submodule or a cache unasked.
_SETTINGS = (
    "gc.auto=0",
    "maintenance.auto=false",
    "core.fsmonitor=false",
    "submodule.recurse=false",
)


class GitError(ConductorError):
    pass


class DiskFull(GitError):
    pass


class Result(NamedTuple):
    code: int
    output: str
    errors: str


class Merge(NamedTuple):
    tree: str  # holds conflict markers where there are conflicts
    conflicts: list[str]


def _lines(items: Iterable[str]) -> str:
    return "".join(f"{item}\n" for item in items)


class Git:
    """Runs git in one folder. `owner` marks its processes."""

    def __init__(self, folder: Path, owner: str = "") -> None:
        self.folder = folder
        self.owner = owner

    def at(self, folder: Path) -> "Git":
        return Git(folder, self.owner)

    def attempt(self, *args: str, stdin: str = "", env: dict[str, str] | None = None) -> Result:
        """Runs git, waiting out another process's lock.

        Text is bytes in disguise, so nothing is altered.
        """
        environment = {
            name: value for name, value in os.environ.items() if name not in GIT_LOCATION
        }
        environment |= {
            "GIT_OPTIONAL_LOCKS": "0",
            "GIT_TERMINAL_PROMPT": "0",
            "LANGUAGE": "en",
            **(env or {}),
        }
        environment |= {"GIT_CEILING_DIRECTORIES": str(self.folder.parent), OWNER: self.owner}
        command = [
            "git",
            "-C",
            str(self.folder),
            *(word for s in _SETTINGS for word in ("-c", s)),
            *args,
        ]
        deadline = time.monotonic() + BUSY_PATIENCE
        while True:
            try:
                done = subprocess.run(
                    command,
                    input=os.fsencode(stdin),
                    capture_output=True,
                    env=environment,
                    timeout=_TIMEOUT,
                    start_new_session=True,  # Ctrl-C must not cut it short
                )
            except FileNotFoundError:
                raise GitError(
                    "git is not installed. Install it, or use --isolation shared."
                ) from None
            except subprocess.TimeoutExpired:
                raise GitError(
                    f"`git {args[0]}` hung in {self.folder}. Check the repository's hooks."
                ) from None
            result = Result(
                done.returncode, os.fsdecode(done.stdout), os.fsdecode(done.stderr).strip()
            )
            if not result.code or not _BUSY.search(result.errors) or time.monotonic() > deadline:
                return result
            time.sleep(0.1)

    def run(self, *args: str, stdin: str = "", env: dict[str, str] | None = None) -> str:
        result = self.attempt(*args, stdin=stdin, env=env)
        if result.code:
            raise self.error(args[0], result)
        return result.output.removesuffix("\n")

    def error(self, command: str, result: Result) -> GitError:
        is_full = bool(re.search("No space left|File too large|quota exceeded", result.errors))
        remedy = "The disk is full. Free some space" if is_full else "Mend that"
        detail = result.errors[-2000:] or f"exit code {result.code}"
        kind = DiskFull if is_full else GitError
        return kind(
            f"`git {command}` failed in {self.folder}: {detail}\n"
            f"{remedy} and run the same command again."
        )

    def ask(self, *args: str) -> str | None:
        """The answer to a question that may have none."""
        result = self.attempt(*args)
        return None if result.code else result.output.removesuffix("\n")

    def entries(self, *args: str) -> list[str]:
        """For a command with `-z`."""
        return [entry for entry in self.run(*args).split("\0") if entry]

    def on_paths(self, paths: Iterable[str], *args: str, env: dict[str, str] | None = None) -> None:
        if listing := "\0".join(paths):
            self.run(
                "--literal-pathspecs",
                *args,
                "--pathspec-from-file=-",
                "--pathspec-file-nul",
                stdin=listing,
                env=env,
            )

    def require_version(self) -> None:
        version = self.run("--version")
        if tuple(map(int, re.findall(r"\d+", version)[:2])) < OLDEST_GIT:
            wanted = ".".join(map(str, OLDEST_GIT))
            raise GitError(
                f"{version} is too old: worktrees need {wanted}. "
                "Upgrade git, or use --isolation shared."
            )

    def commit_of(self, name: str) -> str | None:
        return self.ask("rev-parse", "--verify", "--quiet", f"{name}^{{commit}}")

    def is_ancestor(self, older: str, newer: str) -> bool:
        return self.ask("merge-base", "--is-ancestor", older, newer) is not None

    def not_held(self, commits: set[str], *holders: str) -> set[str]:
        """Those of the commits that none of `holders` leads to, or that are gone altogether."""
        if not commits:
            return set()
        asked = list(commits)
        kinds = self.run(
            "cat-file", "--batch-check=%(objecttype)", stdin=_lines(asked)
        ).splitlines()
        present = {commit for commit, kind in zip(asked, kinds, strict=True) if kind == "commit"}
        beyond = self.run("rev-list", "--stdin", "--not", *holders, stdin=_lines(present))
        return commits - (present - set(beyond.split()))

    def path_of(self, name: str) -> Path:
        """Where git keeps a file of its own for this worktree."""
        return Path(self.run("rev-parse", "--path-format=absolute", "--git-path", name))

    def worktrees(self) -> dict[Path, list[str]]:
        """Each worktree with git's facts about it, such as `branch refs/heads/main`."""
        records = self.run("worktree", "list", "--porcelain", "-z").split("\0\0")
        listed = (record.removeprefix("worktree ").split("\0") for record in records if record)
        return {Path(path): facts for path, *facts in listed}

    def changed(self, before: str, after: str) -> list[str]:
        return self.entries("diff-tree", "-r", "-z", "--name-only", "--no-renames", before, after)

    def blob(self, tree: str, path: str) -> str:
        """The id of a file's content; empty if there is no such file."""
        return self.ask("rev-parse", "--verify", "--quiet", f"{tree}:{path}") or ""

    def content(self, tree: str, path: str) -> bytes | None:
        """A file as a checkout would write it."""
        result = self.attempt("cat-file", "--filters", f"{tree}:{path}")
        return None if result.code else os.fsencode(result.output)

    def merge(self, ours: str, theirs: str) -> Merge:
        """Merges two commits without touching any worktree."""
        result = self.attempt("merge-tree", "--write-tree", "-z", "--name-only", ours, theirs)
        tree, *paths = result.output.partition("\0\0")[0].split("\0")
        if result.code not in (0, 1) or not tree:
            raise self.error("merge-tree", result)
        return Merge(
            tree, ([path for path in dict.fromkeys(paths) if path] or ["."]) if result.code else []
        )

    def apply(self, work: str, onto: str) -> Merge:
        """Merges just the change that `work` makes to its parent, which `onto` may no longer
        descend from.
        """
        return self.merge(self.private_commit(f"{onto}^{{tree}}", f"{work}^"), work)

    def private_commit(self, tree: str, parent: str) -> str:
        """A commit that only carries work about. It never becomes history, so it is not signed."""
        identity = ("-c", "user.name=Conductor", "-c", "user.email=conductor@localhost")
        return self.run(
            *identity,
            "commit-tree",
            "--no-gpg-sign",
            "-p",
            parent,
            "-m",
            "Work that has not landed",
            tree,
        )
