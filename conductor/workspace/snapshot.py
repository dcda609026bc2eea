"""Turns whatever a worker left in its worktree into one commit."""

import glob
import os
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

from conductor.journal.values import Snapshot
from conductor.lock_names import RESOURCE
from conductor.workspace.git import Git
from conductor.workspace.private_repository import PrivateRepository
from conductor.workspace.tracked_files import TrackedFiles

_UNDERLINED_HEADINGS = (".md", ".rst", ".adoc")
_NEVER_WORK = {"node_modules", "__pycache__", ".venv", ".git"}
_MOST_IGNORED = 1000


class Start(NamedTuple):
    """What the worker was handed."""

    commit: str
    time: float  # also the date of its snapshots, so one taken again after a crash is the same
    carried: Collection[str]  # new files of its earlier work that git did not ignore


def take_snapshot(
    files: TrackedFiles,
    repository: PrivateRepository,
    start: Start,
    never_lands: Iterable[str],
    conflicts: dict[str, str],
) -> Snapshot:
    """`never_lands` are files and folders. The worker's own index and HEAD are only read."""
    git = files.git
    base = repository.base(start.commit)
    hints = repository.hints() if base else None
    base = base or start.commit
    if hints:
        repository.bring_back(hints.not_checked_out, base)
    tree = files.write_tree(base, hints, start.carried)
    changed = git.changed(base, tree)
    if dropped := _among(changed, never_lands):
        git.on_paths(dropped, "reset", "-q", base)
        tree = git.run("write-tree")
        changed = git.changed(base, tree)

    # Only files that have been in a conflict: a task may well write about markers.
    suspects = [*conflicts, *(hints.unmerged if hints else [])]
    if conflicts:  # a file may have been renamed with its markers in it
        marker = "-G^(<{7}|>{7}) [0-9a-f]{40}"
        suspects += git.changed(base, tree, marker)
    return Snapshot(
        base,
        git.private_commit(tree, base, start.time) if changed else None,
        changed,
        marked=[
            path
            for path in dict.fromkeys(suspects)
            if _markers(git, tree, path) > _markers(git, base, path)
        ],
        untouched=[path for path, blob in conflicts.items() if git.blob(tree, path) == blob],
    )


def _among(paths: Iterable[str], files_and_folders: Iterable[str]) -> list[str]:
    exact = set(files_and_folders)
    folders = tuple(path.rstrip("/") + "/" for path in exact)
    return [path for path in paths if path in exact or path.startswith(folders)]


def _markers(git: Git, tree: str, path: str) -> int:
    divider = b"" if path.endswith(_UNDERLINED_HEADINGS) else rb"|^={7}\r?$"
    marker = rb"(?m)^(?:<{7}|>{7}|\|{7})(?: |\r?$)" + divider
    return len(re.findall(marker, git.content(tree, path) or b""))


def keep_ignored(
    files: TrackedFiles, start: Start, declared: Iterable[str], never_lands: Iterable[str]
) -> tuple[list[str], str | None]:
    """The files that the task names and the worker wrote, but git ignores; and a commit of them."""
    git = files.git
    named = {path for name in declared for path in _named_by(files.folder, name)}
    listing = (
        git.attempt("check-ignore", "-z", "--stdin", stdin="\0".join(named)) if named else None
    )
    ignored = filter(None, listing.output.split("\0")) if listing else ()
    written = {
        path
        for name in ignored
        for path in _files_under(files.folder, name)
        if os.lstat(files.folder / path).st_ctime > start.time
    }
    paths = sorted(written.difference(_among(written, never_lands)))[:_MOST_IGNORED]
    if not paths:
        return [], None
    before = git.run("write-tree")
    git.on_paths(paths, "add", "-f")
    commit = git.private_commit(git.run("write-tree"), start.commit, start.time)
    git.run("read-tree", "--reset", before)
    return paths, commit


def _named_by(folder: Path, name: str) -> list[str]:
    """A folder or `dir/**` names itself, and not the caches inside it."""
    name = name.removesuffix("/**")
    if name.startswith(RESOURCE):
        return []
    if os.path.lexists(folder / name):
        return [name]
    return [
        path
        for path in glob.iglob(name, root_dir=folder, recursive=True)
        if _NEVER_WORK.isdisjoint(path.split("/"))
    ]


def _files_under(folder: Path, name: str) -> list[str]:
    path = folder / name
    if path.is_symlink() or not path.is_dir():
        return [name]
    found = (str(file.relative_to(folder)) for file in path.rglob("*") if not file.is_dir())
    return [file for file in found if _NEVER_WORK.isdisjoint(file.split("/"))]
