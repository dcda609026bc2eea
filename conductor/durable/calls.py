"""A call, its outcome, and what it may raise."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from conductor.errors import ConductorError


class DurableError(ConductorError, ValueError):
    """A batch was refused as a whole: duplicate ids, or a state folder that is in use."""


class NotExecuted(Exception):
    """Raised by a reconciler that has found that the call never acted. The call then runs."""


class OutcomeUnknown(Exception):
    """Raised by a call that may or may not have acted.

    Like a `TimeoutError`, it leaves the call pending.
    """


class TurnedAway(OutcomeUnknown):
    """The tool was busy or out of reach. That settles nothing, so the call stays pending."""


class ToolFailed(ConductorError):
    """A tool's own refusal. Whether that settles the call depends on its status or exit code."""

    def __init__(
        self,
        message: str,
        *,
        status: int | None = None,
        returncode: int | None = None,
        value: Any = None,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.returncode = returncode
        self.value = value  # what the error holds besides text


@dataclass(frozen=True)
class Call:
    id: str
    function: Callable[..., Any]
    args: Sequence[Any] = ()
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    reconciler: Callable[[], Any] | None = None
    timeout: float | None = None


@dataclass(frozen=True)
class Refused:
    """Stands in for the function of a call that cannot be made.

    It keeps the call's position and is never run.
    """

    reason: str

    def __call__(self, *_: object) -> None:
        raise DurableError(self.reason)


@dataclass(frozen=True)
class Outcome:
    id: str
    ok: bool
    value: Any = None
    error: str | None = None
    replayed: bool = False
    pending: bool = False  # not ok for now, but it may have acted
