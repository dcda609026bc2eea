"""How a call that may have acted is taken up again."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from conductor.durable.calls import NotExecuted, OutcomeUnknown
from conductor.durable.doubt import is_open_status, leaves_open, status_of_response
from conductor.durable.endings import describe


def repeat(act: Callable[[], Any], reconcile: Callable[[], Any] | None) -> Any:
    if reconcile:
        with suppress(NotExecuted):
            return _ask_about_earlier_try(reconcile, "The reconciler cannot tell: ")
    return _ask_about_earlier_try(act, "")


def _ask_about_earlier_try(ask: Callable[[], Any], preface: str) -> Any:
    try:
        answer = ask()
    except NotExecuted:
        raise
    except Exception as error:
        if leaves_open(error, is_about_earlier_try=True):
            raise OutcomeUnknown(preface + describe(error)) from None
        raise
    if (status := status_of_response(answer)) and is_open_status(status, is_about_earlier_try=True):
        raise OutcomeUnknown(f"{preface}HTTP {status}")
    return answer
