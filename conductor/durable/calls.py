"""A call, its outcome, and the JSON rule for both."""

import hashlib
import json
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


def as_stored(value: Any) -> Any:
    """The value as a replay would give it. Raises ValueError if JSON cannot hold it."""
    try:
        return json.loads(json.dumps(value, allow_nan=False))
    except (TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"cannot be stored as JSON ({error})") from None


def digest_of(*values: Any) -> str:
    return hashlib.sha256(json.dumps(as_stored(values), sort_keys=True).encode()).hexdigest()[:32]
