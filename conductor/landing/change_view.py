"""A change as a reviewer is shown it."""

import re

from msgspec import Struct

from conductor.journal.values import Flag
from conductor.workspace.git import Git

_LONGEST_DIFF = 120_000
_LEAST_OF_A_FILE = 400
_MOST_PATHS = 2000


class Change(Struct, frozen=True):
    """In a shared folder it has no commits, and so no diff."""

    files: list[str] = []
    diff: str | None = None
    flags: list[Flag] = []
    base: str = ""  # what the reviewer's folder is a checkout of
    commit: str | None = None  # what is laid over that


def bounded_diff(git: Git, before: str, after: str, paths: list[str]) -> str:
    """Small files are whole, and large ones share the rest, so that none crowds the others out."""
    only = paths if len(paths) <= _MOST_PATHS else []
    whole = git.run("--literal-pathspecs", "diff-tree", "-p", "-M", before, after, "--", *only)
    parts = [part for part in re.split(r"(?m)^(?=diff --git )", whole) if part]
    most = _LONGEST_DIFF // _LEAST_OF_A_FILE
    shown, room = parts[:most], _LONGEST_DIFF
    by_size = sorted(range(len(shown)), key=lambda index: len(shown[index]))
    for done, index in enumerate(by_size):
        shown[index] = _cut(shown[index], room // (len(shown) - done))
        room -= len(shown[index])
    rest = f"[{len(parts) - most:,} more files are left out]\n" if len(parts) > most else ""
    return "".join(shown) + rest


def _cut(part: str, limit: int) -> str:
    if len(part) <= limit:
        return part
    kept = part[:limit].rpartition("\n")[0]
    return f"{kept}\n[{len(part) - len(kept):,} more characters of this file's diff are left out]\n"
