"""Turns whatever a worker left in its worktree into one commit."""

import re
import shutil
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path

from conductor.journal.values import Snapshot
from conductor.workspace.git import Git

START = "conductor: start"  # in the reflog, where a worker's own moves begin
_NESTED = re.compile("embedded git repository|does not have a commit checked out")
_UNDERLINED_HEADINGS = (".md", ".rst", ".adoc")


def take_snapshot(
    git: Git, git_folder: Path, start: str, never_lands: Iterable[str], conflicts: dict[str, str]
) -> Snapshot:
    """Works on a copy of the index. `never_lands` are files and folders."""
    base, index = _base(git, start), git_folder / "conductor-index"
    index.with_suffix(".lock").unlink(missing_ok=True)
    shutil.copy2(git_folder / "index", index)
    env = {"GIT_INDEX_FILE": str(index)}
    unmerged = [entry.partition("\t")[2] for entry in git.entries("ls-files", "-zu")]
    _add_all(git, env)
    tree = git.run("write-tree", env=env)
    files = git.changed(base, tree)
    exact = set(never_lands)
    folders = tuple(path.rstrip("/") + "/" for path in exact)
    if dropped := [path for path in files if path in exact or path.startswith(folders)]:
        git.on_paths(dropped, "reset", "-q", base, env=env)
        tree = git.run("write-tree", env=env)
        files = git.changed(base, tree)
    # Only files that have been in a conflict: a task may well write about markers.
    moved = ("diff-tree", "-r", "-z", "--name-only", "-G^(<{7}|>{7}) [0-9a-f]{40}", base, tree)
    suspects = dict.fromkeys([*conflicts, *unmerged, *(git.entries(*moved) if conflicts else [])])
    return Snapshot(
        base,
        git.private_commit(tree, base) if files else None,
        files,
        marked=[path for path in suspects if _markers(git, tree, path) > _markers(git, base, path)],
        untouched=[path for path, blob in conflicts.items() if git.blob(tree, path) == blob],
    )


def _base(git: Git, start: str) -> str:
    """A worker that amended or reset means its tree.

    One that checked out an older commit has undone nothing.
    """
    fork = git.ask("merge-base", "HEAD", start) or start
    if fork == start:
        return start
    moves = (git.ask("reflog", "-200", "--format=%gs", "HEAD") or "").splitlines()
    return (
        fork
        if any(move.startswith("checkout:") for move in takewhile(lambda m: m != START, moves))
        else start
    )


def _add_all(git: Git, env: dict[str, str]) -> None:
    """A repository that a scaffolding tool made inside would land as an empty link, so it is
    dissolved.
    """
    result = git.attempt("-c", "core.safecrlf=false", "add", "-A", env=env)
    if _NESTED.search(result.errors):
        modules = git.ask("config", "-f", ".gitmodules", "--get-regexp", r"\.path$") or ""
        for folder in git.entries("ls-files", "-zo", "--exclude-standard"):
            if folder.endswith("/") and f".path {folder[:-1]}\n" not in modules + "\n":
                git.on_paths([folder[:-1]], "rm", "-qf", "--cached", "--ignore-unmatch", env=env)
                shutil.rmtree(git.folder / folder / ".git", ignore_errors=True)
        result = git.attempt("-c", "core.safecrlf=false", "add", "-A", env=env)
    if result.code:
        raise git.error("add", result)


def _markers(git: Git, tree: str, path: str) -> int:
    divider = b"" if path.endswith(_UNDERLINED_HEADINGS) else rb"|^={7}\r?$"
    return len(
        re.findall(rb"(?m)^(?:<{7}|>{7}|\|{7})(?: |\r?$)" + divider, git.content(tree, path) or b"")
    )
