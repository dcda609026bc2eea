"""Turns whatever a worker left in its worktree into one commit."""

import re
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from conductor.workspace.git import Git

_NESTED = re.compile("embedded git repository|does not have a commit checked out")
_UNDERLINED_HEADINGS = (".md", ".rst", ".adoc")


class Snapshot(NamedTuple):
    base: str
    commit: str | None  # None if nothing changed
    files: list[str]
    marked: list[str]  # conflicted files that still hold markers
    untouched: list[str]  # conflicted files that are as they were handed over
    refusal: str | None = None  # why it can never land


def take_snapshot(
    git: Git, git_folder: Path, start: str, never_lands: Iterable[str], furniture: list[str], conflicts: dict[str, str]
) -> Snapshot:
    # A worker that checked out an older branch has not undone what that branch lacks.
    base = git.ask("merge-base", "HEAD", start) or start
    index = git_folder / "conductor-index"
    index.with_suffix(".lock").unlink(missing_ok=True)
    shutil.copy2(git_folder / "index", index)
    env = {"GIT_INDEX_FILE": str(index)}
    _add_all(git, env)
    tree = git.run("write-tree", env=env)
    files = git.changed(base, tree)
    is_dropped = _covers([*never_lands, *(path for path in furniture if path in files or path.endswith("/"))])
    dropped = [path for path in files if is_dropped(path)]
    # Furniture that a task has since put under version control is an ordinary file.
    dropped = [path for path in dropped if path not in furniture or not git.blob(base, path)]
    if dropped:
        git.on_paths(dropped, "reset", "-q", base, env=env)
        tree = git.run("write-tree", env=env)
        files = git.changed(base, tree)
    return Snapshot(
        base,
        git.private_commit(tree, base) if files else None,
        files,
        marked=[path for path in conflicts if _markers(git, tree, path) > _markers(git, base, path)],
        untouched=[path for path, blob in conflicts.items() if git.blob(tree, path) == blob],
    )


def _covers(paths: list[str]) -> Callable[[str], bool]:
    exact, folders = set(paths), tuple(path.rstrip("/") + "/" for path in paths)
    return lambda path: path in exact or path.startswith(folders)


def _add_all(git: Git, env: dict[str, str]) -> None:
    """A repository that a scaffolding tool made inside would land as an empty link, so it is dissolved."""
    result = git.attempt("add", "-A", env=env)
    if _NESTED.search(result.errors):
        modules = git.ask("config", "-f", ".gitmodules", "--get-regexp", r"\.path$") or ""
        for folder in git.entries("ls-files", "-zo", "--exclude-standard"):
            if folder.endswith("/") and f".path {folder[:-1]}\n" not in modules + "\n":
                git.on_paths([folder[:-1]], "rm", "-qf", "--cached", "--ignore-unmatch", env=env)
                shutil.rmtree(git.folder / folder / ".git", ignore_errors=True)
        result = git.attempt("add", "-A", env=env)
    if result.code:
        raise git.error("add", result)


def _markers(git: Git, tree: str, path: str) -> int:
    divider = b"" if path.endswith(_UNDERLINED_HEADINGS) else rb"|^={7}\r?$"
    return len(re.findall(rb"(?m)^(?:<{7}|>{7}|\|{7})(?: |\r?$)" + divider, git.content(tree, path) or b""))
