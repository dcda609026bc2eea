"""What a lock's name covers: a path, folder, glob or `resource:NAME`, whether or not it exists."""

import os
import posixpath
import re
import sys
from collections.abc import Iterable
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import takewhile

from conductor.errors import ConductorError

RESOURCE = "resource:"
_WILDCARD = re.compile(r"[*?]|\[[^\]]+\]")
_BRACES = re.compile(r"\{([^{}]*,[^{}]*)\}")
_EXTENSION = re.compile(
    r".\.(?!d$)[a-z][a-z0-9]{0,5}$"
)  # `conf.d`, `Shop.Api` and `v1.2` are folders


def normalize(lock: str, *roots: str) -> str:
    """The lock's one spelling, relative to the project.

    An absolute path may lie under any of `roots`.
    """
    text = lock.strip()
    if text.lower().startswith(RESOURCE):
        return RESOURCE + text[len(RESOURCE) :].strip()
    if not text or len(text) > 1024 or "\0" in text or text.count("{") > 4:
        raise ConductorError(
            f"'{lock[:80]}' is not a path. Name a file, folder, glob or resource:NAME."
        )
    path = posixpath.normpath(text.replace("\\", "/"))
    if path.startswith("/"):
        real = os.path.realpath(path)
        inside = (os.path.relpath(real, os.path.realpath(root)) for root in roots)
        path = next((p for p in inside if p.split("/")[0] != ".."), path)
    if path.split("/")[0] in ("", "..", "~") or re.match(r"[A-Za-z]:/", path):
        raise ConductorError(
            f"'{lock}' is outside the project. Give a path below the project's root."
        )
    return path


def any_overlap(ours: Iterable[str], theirs: Iterable[str]) -> bool:
    others = list(theirs)
    return any(overlap(one, other) for one in ours for other in others)


@lru_cache(maxsize=65536)
def overlap(one: str, other: str) -> bool:
    """Could a single file fall under both locks?"""
    if one.startswith(RESOURCE) or other.startswith(RESOURCE):
        return one == other
    if sys.platform == "darwin":
        one, other = one.casefold(), other.casefold()
    return any(_paths_meet(a, b) for a in _alternatives(one) for b in _alternatives(other))


def covers(lock: str, path: str) -> bool:
    """Does this very file fall under the lock? Unlike `overlap`, it takes `path` as it stands."""
    if lock.startswith(RESOURCE):
        return False
    if sys.platform == "darwin":
        lock, path = lock.casefold(), path.casefold()
    return any(_leads_to(pattern, path.split("/")) for pattern in _alternatives(lock))


def _leads_to(pattern: list[str], parts: list[str]) -> bool:
    reached = {0}  # how many of the parts the pattern so far can have taken
    for segment in pattern:
        if segment == "**":
            reached = set(range(min(reached, default=len(parts) + 1), len(parts) + 1))
        else:
            reached = {
                taken + 1
                for taken in reached
                if taken < len(parts)
                if parts[taken] == segment or fnmatchcase(parts[taken], segment)
            }
    return bool(reached)


def _alternatives(lock: str) -> list[list[str]]:
    braces = _BRACES.search(lock)
    if not braces:
        return [[] if lock == "." else lock.split("/")]
    before, after = lock[: braces.start()], lock[braces.end() :]
    return [
        path for choice in braces[1].split(",") for path in _alternatives(before + choice + after)
    ]


def _paths_meet(a: list[str], b: list[str]) -> bool:
    """Walks both paths a segment at a time. One that ends first is a folder holding the other."""
    todo, seen = [(0, 0, False)], set()
    while todo:
        step = i, j, stretched = todo.pop()
        if step in seen:
            continue
        seen.add(step)
        if i == len(a) or j == len(b):
            ended, rest = (a, b[j:]) if i == len(a) else (b, a[i:])
            # Otherwise `**/*.py` would meet `README.md`, taken for a folder.
            if not (stretched and _EXTENSION.search(ended[-1])) or set(rest) <= {"**"}:
                return True
        elif "**" in (a[i], b[j]):
            todo += [(i + 1, j, True), (i, j + 1, True)]
        elif _names_meet(a[i], b[j]):
            todo.append((i + 1, j + 1, stretched))
    return False


def _names_meet(a: str, b: str) -> bool:
    if a == b:
        return True
    fixed_a, fixed_b = _WILDCARD.split(a), _WILDCARD.split(b)
    if len(fixed_a) == 1:
        return len(fixed_b) > 1 and fnmatchcase(a, b)
    if len(fixed_b) == 1:
        return fnmatchcase(b, a)
    starts_agree = fixed_a[0].startswith(fixed_b[0]) or fixed_b[0].startswith(fixed_a[0])
    return starts_agree and (fixed_a[-1].endswith(fixed_b[-1]) or fixed_b[-1].endswith(fixed_a[-1]))


def fixed_part(lock: str) -> tuple[str, ...]:
    """The leading segments that hold no wildcard."""
    segments = [] if lock == "." else lock.split("/")
    return tuple(takewhile(lambda segment: not re.search(r"[*?\[{]", segment), segments))
