"""Calls the `git` program."""

import os
import re
import subprocess
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, Self

from conductor.errors import ConductorError
from conductor.processes import GIT_LOCATION, OWNER

OLDEST_GIT = (2, 38)  # `merge-tree --write-tree`
_BUSY = re.compile(
    r"\.lock': File exists|could not lock config|cannot lock references|Unable to write index"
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


class ChangedFile(NamedTuple):
    path: str
    old: str  # the id of its content; empty where there is no such file
    new: str

    @property
    def is_added(self) -> bool:
        return not self.old


class Git:
    """Runs git in one folder. `owner` marks its processes."""

    def __init__(
        self,
        folder: Path,
        owner: str = "",
        env: dict[str, str] | None = None,
        settings: Iterable[str] = (),
    ) -> None:
        self.folder = folder
        self.owner = owner
        self._env = {
            "GIT_OPTIONAL_LOCKS": "0",
            "GIT_TERMINAL_PROMPT": "0",
            "GIT_CEILING_DIRECTORIES": str(folder.parent),
            "LANGUAGE": "en",
            OWNER: owner,
            **(env or {}),
        }
        self._options = [word for setting in (*_SETTINGS, *settings) for word in ("-c", setting)]

    @classmethod
    def bare(cls, folder: Path, owner: str) -> Self:
        """Named outright, as `safe.bareRepository=explicit` demands."""
        return cls(folder, owner, {"GIT_DIR": str(folder)})

    def at(self, folder: Path) -> "Git":
        return Git(folder, self.owner)

    def attempt(self, *args: str, stdin: str = "", env: dict[str, str] | None = None) -> Result:
        """Runs git, waiting out another process's lock.

        Text is bytes in disguise, so nothing is altered.
        """
        inherited = {name: value for name, value in os.environ.items() if name not in GIT_LOCATION}
        environment = inherited | self._env | (env or {})
        command = ["git", "-C", str(self.folder), *self._options, *args]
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
            raise self.error(
                next(word for word in args if word[0].isalpha() and "=" not in word), result
            )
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

    def on_paths(self, paths: Iterable[str], *args: str) -> None:
        if listing := "\0".join(paths):
            from_stdin = ("--pathspec-from-file=-", "--pathspec-file-nul")
            self.run("--literal-pathspecs", *args, *from_stdin, stdin=listing)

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

    def sizes(self, objects: Iterable[str]) -> dict[str, int]:
        """Of those that exist."""
        if not (asked := _lines(objects)):
            return {}
        listing = self.run("cat-file", "--batch-check=%(objectname) %(objectsize)", stdin=asked)
        answers = (line.split() for line in listing.splitlines())
        return {name: int(size) for name, size in answers if size != "missing"}

    def not_held(self, commits: set[str], *holders: str) -> set[str]:
        """Those of the commits that none of `holders` leads to, or that are gone altogether."""
        if not (present := set(self.sizes(commits))):
            return commits
        beyond = self.run("rev-list", "--stdin", "--not", *holders, stdin=_lines(present))
        return commits - (present - set(beyond.split()))

    def common_folder(self) -> Path:
        """The `.git` that a repository's linked worktrees share."""
        return Path(self.run("rev-parse", "--path-format=absolute", "--git-common-dir"))

    def path_of(self, name: str) -> Path:
        """Where git keeps a file of its own for this worktree."""
        return Path(self.run("rev-parse", "--path-format=absolute", "--git-path", name))

    def worktrees(self) -> dict[Path, list[str]]:
        """Each worktree with git's facts about it, such as `branch refs/heads/main`."""
        records = self.run("worktree", "list", "--porcelain", "-z").split("\0\0")
        listed = (record.removeprefix("worktree ").split("\0") for record in records if record)
        return {Path(path): facts for path, *facts in listed}

    def changed(self, before: str, after: str, *options: str) -> list[str]:
        options = ("-r", "-z", "--name-only", "--no-renames", *options)
        return self.entries("diff-tree", *options, before, after)

    def changed_files(self, before: str, after: str) -> list[ChangedFile]:
        entries = self.entries("diff-tree", "-r", "-z", "--raw", "--no-renames", before, after)
        files = []
        for facts, path in zip(entries[::2], entries[1::2], strict=True):
            old, new = (name if name.strip("0") else "" for name in facts.split()[2:4])
            files.append(ChangedFile(path, old, new))
        return files

    def read(self, blob: str) -> bytes:
        """As it is stored. Empty if there is no such content."""
        return os.fsencode(self.attempt("cat-file", "blob", blob).output) if blob else b""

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
        """Merges just the change that `work` makes to its parent, which `onto` may lack."""
        return self.merge(self.private_commit(f"{onto}^{{tree}}", f"{work}^"), work)

    def private_commit(self, tree: str, parent: str, date: float | None = None) -> str:
        """A commit that only carries work about. It never becomes history, so it is not signed."""
        facts = {"NAME": "Conductor", "EMAIL": "conductor@localhost"}
        facts["DATE"] = f"@{int(date or time.time())} +0000"
        env = {
            f"GIT_{role}_{key}": value
            for role in ("AUTHOR", "COMMITTER")
            for key, value in facts.items()
        }
        options = ("--no-gpg-sign", "-p", parent, "-m", "Work that has not landed")
        return self.run("commit-tree", *options, tree, env=env)
