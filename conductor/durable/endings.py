"""The outcome of a call that has returned or raised."""

import asyncio
from concurrent.futures import CancelledError, Future
from typing import Any

from conductor.durable.calls import Outcome, OutcomeUnknown, ToolFailed, TurnedAway
from conductor.durable.doubt import is_open_status, leaves_open, status_of_response
from conductor.durable.values import as_stored
from conductor.errors import ConductorError


def pending(call_id: str, reason: str) -> Outcome:
    error = f"{reason.rstrip('. ')}. It may still have acted, so it stays pending."
    return Outcome(call_id, False, error=error, pending=True)


def outcome_of(call_id: str, future: Future[Any]) -> Outcome:
    if (raised := future.exception()) is not None:
        return _raised(call_id, raised)
    try:
        return Outcome(call_id, True, as_stored(future.result()))
    except ValueError as error:
        status = status_of_response(future.result()) or 200
        if is_open_status(status):
            return pending(call_id, f"HTTP {status}")
        if status >= 300:
            return Outcome(call_id, False, error=f"HTTP {status}")
        return Outcome(
            call_id, True, error=f"The call ran, but its result {error}. Return JSON values."
        )


def describe(error: BaseException) -> str:
    if isinstance(error, CancelledError | asyncio.CancelledError):
        return "Cancelled"
    if isinstance(error, ConductorError | OutcomeUnknown | TimeoutError):
        return str(error) or "Timed out"
    return f"{type(error).__name__}: {error}"


def _raised(call_id: str, error: BaseException) -> Outcome:
    if isinstance(error, TurnedAway):
        text = f"{str(error).rstrip('. ')}. It stays pending: ask again later."
        return Outcome(call_id, False, error=text, pending=True)
    if not isinstance(error, Exception) or leaves_open(error):
        return pending(call_id, describe(error))
    value = error.value if isinstance(error, ToolFailed) else None
    return Outcome(call_id, False, value, describe(error))
