"""Compares two versions of a plan as text, since the later one may not be readable."""

import re
from collections import Counter

from conductor.errors import ConductorError
from conductor.files import decode

_MARK = re.compile(
    r"\[[ xX~/!?-]\] ?| <!-- [0-9a-f]{7,12} -->"
    r"""|(?:, )?"(?:status|passes)": ?(?:"[\w -]*+"|true|false)"""  # JSON
    r"""|(?<=[ {])status: ["']?[a-z_-]++["']?| status="[\w-]*+\""""  # front matter, an element
)
_BEGINS_TASK = re.compile(r"""\[[ ~/!?]\]|^#+ +Task\b|^[\s{-]*["']?id["']? *:|<task\b""", re.I)


def _text_of(source: bytes) -> str:
    try:
        return decode(source, "").text
    except ConductorError:
        return source.decode(errors="ignore").replace("\0", "")


def _unmarked(source: bytes) -> str:
    return _MARK.sub("", _text_of(source))


def differ_only_in_marks(old: bytes, new: bytes) -> bool:
    return _unmarked(old) == _unmarked(new)


def is_beginning_of(old: bytes, new: bytes) -> bool:
    """Is `new` what a save of `old` leaves if it stops half-way?"""
    whole, part = _unmarked(old), re.sub(r"\[.?$", "", _unmarked(new))
    return whole.startswith(part) and bool(whole[len(part) :].strip())


def ends_in_mid_line(source: bytes) -> bool:
    return not _text_of(source).endswith(("\n", "\r"))


def has_new_task_line(old: bytes, new: bytes) -> bool:
    """Does it have an open box, a task's heading or an id that `old` lacks?"""
    known = Counter(line.strip() for line in _unmarked(old).splitlines())
    lines = (line for line in _text_of(new).splitlines() if _BEGINS_TASK.search(line))
    return not is_beginning_of(old, new) and bool(
        Counter(_MARK.sub("", line).strip() for line in lines) - known
    )
