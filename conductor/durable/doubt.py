"""Tells a failure from an outcome that is not known.

Other packages' errors are known by their names, so none of those packages is imported.
"""

import dataclasses
import errno
import json
from collections.abc import Iterator
from traceback import walk_tb

from conductor.durable.calls import OutcomeUnknown, ToolFailed

# 302 and 303 are how a form says that it is done; 499 is a gateway's word for a lost connection.
_OPEN_STATUSES = {302, 303, 408, 425, 429, 499}
# These refuse one request, and say nothing of an earlier one.
_SILENT_STATUSES = {*range(300, 400), 401, 403, 405, 407, 409, 423}
# Of `timeout`, of sysexits' "try again", and of a shell whose child died of a signal.
_OPEN_EXITS = {75, 124, *range(129, 160)}
_SILENT_EXITS = {126, 127}
_LOST_NETWORK = {errno.ENETDOWN, errno.ENETUNREACH, errno.ENETRESET, errno.EHOSTUNREACH}

_CLIENTS = {"requests", "aiohttp", "httpx", "httpx2", "openai", "anthropic"}
_HTTPX = {"TransportError", "DecodingError", "TooManyRedirects"}
_HTTPCORE = {"TimeoutException", "NetworkError", "ProtocolError", "ProxyError"}
_MODEL_SDK = {"APIError"}  # with no status, it is of the connection or of a stream
_NO_ANSWER = {
    "builtins": {"TimeoutError", "ConnectionError"},
    "asyncio": {"IncompleteReadError", "CancelledError"},
    "concurrent": {"CancelledError", "BrokenExecutor"},
    "subprocess": {"TimeoutExpired"},
    "socket": {"gaierror"},
    "ssl": {"SSLError"},
    "http": {"BadStatusLine", "IncompleteRead"},
    "urllib": {"URLError"},
    "urllib3": {"TimeoutError", "ProtocolError", "MaxRetryError", "SSLError", "DecodeError"},
    "requests": {
        *("Timeout", "ConnectionError", "ChunkedEncodingError", "ContentDecodingError"),
        *("RetryError", "TooManyRedirects", "JSONDecodeError"),
    },
    "aiohttp": {"ClientConnectionError", "ClientPayloadError"},
    "botocore": {"ConnectionError", "HTTPClientError"},
    "mcp": {"ConnectionClosedError", "RequestTimeoutError"},
    **dict.fromkeys(["httpx", "httpx2"], _HTTPX),
    **dict.fromkeys(["httpcore", "httpcore2"], _HTTPCORE),
    **dict.fromkeys(["openai", "anthropic", "google"], _MODEL_SDK),
}


def leaves_open(error: BaseException, is_about_earlier_try: bool = False) -> bool:
    """Whether the call may have acted, or may yet succeed, for all that this error says.

    `is_about_earlier_try` holds for a reconciler and for a repeat.
    """
    return any(_is_open(link, is_about_earlier_try) for link in _chain(error))


def is_open_status(status: int, is_about_earlier_try: bool = False) -> bool:
    return (
        status >= 500
        or status in _OPEN_STATUSES
        or (is_about_earlier_try and status in _SILENT_STATUSES)
    )


def is_open_exit(code: int, is_about_earlier_try: bool = False) -> bool:
    return code < 0 or code in _OPEN_EXITS or (is_about_earlier_try and code in _SILENT_EXITS)


def status_of_response(value: object) -> int | None:
    """For an HTTP response that was returned unchecked. A user's own record is not one."""
    is_record = dataclasses.is_dataclass(value) or hasattr(type(value), "model_fields")
    return None if is_record or _attribute(value, "headers") is None else _status_of(value)


def _status_of(thing: object) -> int | None:
    """The HTTP status of a response, or of an error that stands for one."""
    for holder in (thing, _attribute(thing, "response")):
        for name in ("status_code", "status", "http_status"):
            if isinstance(status := _attribute(holder, name), int) and 100 <= status < 600:
                return status
    # Elsewhere than at Google, `code` is any kind of number.
    code = _attribute(thing, "code") if type(thing).__module__.startswith("google.") else None
    return code if isinstance(code, int) and 100 <= code < 600 else None


def _attribute(thing: object, name: str) -> object:
    try:
        return getattr(thing, name, None)
    except Exception:  # a property, of anybody's class
        return None


def _is_open(error: BaseException, is_about_earlier_try: bool) -> bool:
    if isinstance(error, OutcomeUnknown):
        return True
    if (status := _status_of(error)) and status >= 300:
        return is_open_status(status, is_about_earlier_try)
    if isinstance(code := _attribute(error, "returncode"), int):
        return is_open_exit(code, is_about_earlier_try)
    if status or (isinstance(error, OSError) and error.errno in _LOST_NETWORK):
        return True  # with a status: the service agreed, and the fault came after that
    if isinstance(error, json.JSONDecodeError | UnicodeDecodeError) and _is_from_client(error):
        return True  # the answer was cut short
    return any(
        kind.__name__ in _NO_ANSWER.get(kind.__module__.partition(".")[0], ())
        for kind in type(error).__mro__
    )


def _is_from_client(error: BaseException) -> bool:
    modules = (frame.f_globals.get("__name__") for frame, _ in walk_tb(error.__traceback__))
    return any(str(module).partition(".")[0] in _CLIENTS for module in modules)


def _chain(error: BaseException) -> Iterator[BaseException]:
    """The error and all that led to it. `raise … from None` cuts the chain."""
    waiting, seen = [error], set()
    while waiting:
        if id(link := waiting.pop()) in seen:
            continue
        seen.add(id(link))
        yield link
        if isinstance(link, BaseExceptionGroup):
            waiting += link.exceptions
        is_cut = link.__suppress_context__ or isinstance(link, ToolFailed)
        if cause := link.__cause__ or (None if is_cut else link.__context__):
            waiting.append(cause)
