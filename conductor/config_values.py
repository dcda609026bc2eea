"""What each setting may be, and how its value is read."""

import math
import posixpath
import re
from collections.abc import Callable
from typing import Any

from conductor import lock_names
from conductor.durations import parse_duration
from conductor.errors import ConductorError

VARIABLE = re.compile(r"\$\{([A-Za-z_]\w*)\}", re.ASCII)
_OWN_HEADERS = ("idempotency-key", "content-length", "transfer-encoding")


def _expect(is_right: bool, value: Any, wanted: str) -> Any:
    if not is_right:
        raise ConductorError(f"{value!r} will not do. Give {wanted}.")
    return value


def _text(value: Any) -> Any:
    return _expect(isinstance(value, str) and "\0" not in value, value, "text in quotes")


def _flag(value: Any) -> Any:
    return _expect(isinstance(value, bool), value, "true or false")


def _whole(least: int) -> Callable[[Any], Any]:
    return lambda value: _expect(
        type(value) is int and value >= least, value, f"a whole number from {least}"
    )


def _money(value: Any) -> Any:
    return _expect(
        type(value) in (int, float) and 0 <= value < math.inf, value, "an amount such as 12.50"
    )


def _duration(value: Any) -> float:
    seconds = parse_duration(value)
    _expect(seconds > 0, value, "a duration above zero")
    return seconds


def _texts(value: Any) -> tuple[str, ...]:
    items = [value] if isinstance(value, str) else value
    _expect(isinstance(items, list | tuple), value, 'a list such as ["a", "b"]')
    return tuple(map(_text, items))


def _command(value: Any) -> tuple[str, ...]:
    _expect(bool(value), value, 'a command such as ["program", "argument"]')
    return (
        ("/bin/sh", "-c", f'{_text(value).strip()} "$@"', "sh")
        if isinstance(value, str)
        else _texts(value)
    )


def _url(value: Any) -> Any:
    return _expect(
        _text(value).startswith(("http://", "https://")), value, "an http or https address"
    )


def _reconciler(value: Any) -> Any:
    return value if isinstance(value, str) and re.match("https?://", value) else _command(value)


def _reconcile(value: Any) -> Any:
    if isinstance(value, dict):
        return {tool: _reconciler(target) for tool, target in value.items()}
    return _reconciler(value)


def _headers(value: Any) -> dict[str, str]:
    """No message quotes a value, which may be a secret."""
    if not isinstance(value, dict):
        raise ConductorError('Give a table such as { Authorization = "Bearer ${TOKEN}" }.')
    for name, text in value.items():
        if not re.fullmatch(r"[\w!#$%&'*+.^`|~-]+", name, re.ASCII):
            raise ConductorError("A header's name holds a space, a colon or the like. Remove it.")
        if name.lower() in _OWN_HEADERS:
            raise ConductorError(f"Conductor sets {name} for each call. Remove it.")
        if sum(other.lower() == name.lower() for other in value) > 1:
            raise ConductorError(f"{name} is set twice. Remove one.")
        if not (isinstance(text, str) and text.isascii() and text.strip().isprintable()):
            raise ConductorError(f"Give {name} one line of ASCII text, in quotes.")
        if "${" in VARIABLE.sub("", text) or re.search(r"(?:^|\s)\$[A-Z_]+\s*$", text):
            raise ConductorError(f"{name} names a variable in another way. Write ${{NAME}}.")
    return {name: text.strip() for name, text in value.items()}


def _environment(value: Any) -> dict[str, str]:
    _expect(isinstance(value, dict), value, 'a table such as { NAME = "value" }')
    return {name: _text(item) for name, item in value.items()}


def _confine(value: Any) -> Any:
    words: dict[str, bool | str] = {"auto": "auto", "true": True, "false": False}
    _expect(
        isinstance(value, bool | str) and str(value).lower() in words,
        value,
        'true, false or "auto"',
    )
    return words[str(value).lower()]


def _size(value: Any) -> int:
    size = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) ?(?:([kmg])(i?))?b?", str(value).strip(), re.I)
    _expect(size is not None and float(size[1]) > 0, value, 'a size such as "50MB"')
    assert size
    power = "kmg".index(size[2].lower()) + 1 if size[2] else 0
    return int(float(size[1]) * (1024 if size[3] else 1000) ** power)


def _paths(value: Any) -> tuple[str, ...]:
    for path in _texts(value):
        lock_names.normalize(path)
    return _texts(value)


def _report_pattern(value: Any) -> str:
    pattern = posixpath.normpath(_text(value).strip())
    is_inside = pattern != "." and not pattern.startswith(("/", "~", "$"))
    _expect(is_inside, value, 'a path or glob in the project, such as "build/junit.xml"')
    return str(pattern)


def _isolation(value: Any) -> Any:
    return _expect(
        _text(value).lower() in ("worktree", "shared"), value, "worktree or shared"
    ).lower()


READERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(["agent", "model", "worker_cmd", "verify", "setup", "template"], _text),
    **dict.fromkeys(["commit_subject", "cluster", "fallback", "notify", "review_cmd"], _text),
    **dict.fromkeys(["timeout", "stale_after", "check_timeout", "deadline"], _duration),
    **dict.fromkeys(["cluster_wait", "host_timeout"], _duration),
    **dict.fromkeys(
        ["fail_fast", "no_merge", "defer_gates", "from_red", "cluster_copy", "acp"], _flag
    ),
    **dict.fromkeys(["unattended", "review"], _flag),
    **dict.fromkeys(["only", "args"], _texts),
    **dict.fromkeys(["copy", "protect"], _paths),
    "confine": _confine,
    "max_file_size": _size,
    "test_report": _report_pattern,
    **dict.fromkeys(["jobs", "check_jobs"], _whole(1)),
    **dict.fromkeys(["retries", "check_retries", "max_tokens", "review_rounds"], _whole(0)),
    "budget": _money,
    "isolation": _isolation,
    "command": _command,
    "url": _url,
    "reconcile": _reconcile,
    "env": _environment,
    "headers": _headers,
}
