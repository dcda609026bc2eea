"""Faults that a person can mend. Each becomes one message and exit code 2."""

import errno
from collections.abc import Iterable


class ConductorError(Exception):
    """Its text names the cause and the remedy."""


class PlanError(ConductorError):
    """A fault at a line of a plan. The reader adds the file's name."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


def nearest(word: str, choices: Iterable[str], cutoff: float = 0.5) -> str | None:
    import difflib

    matches = difflib.get_close_matches(word[:100], list(choices), n=1, cutoff=cutoff)
    return matches[0] if matches else None


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence to append to a message, or nothing."""
    match = nearest(word, choices)
    return f" Did you mean '{match}'?" if match else ""


def explain(error: ConductorError | OSError) -> str:
    if isinstance(error, ConductorError):
        return str(error)
    place = f" ({error.filename})" if error.filename else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return (
            f"The disk is full: {error.strerror}{place}. "
            "Free some space and run the same command again; it carries on where it stopped."
        )
    subject = f"{error.filename}: " if error.filename else ""
    return (
        f"{subject}{error.strerror or error}. "
        "Check the path and its permissions, then run the command again."
    )
