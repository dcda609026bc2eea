"""Makes text from plans and agents harmless, and finds the data in it."""

import json
import re
import zlib
from collections.abc import Iterator
from typing import Any

_ESCAPES = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]|\x1b\][^\x07\x1b\n]*(?:\x07|\x1b\\)")
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """The text without terminal escapes or control characters; tabs and newlines stay."""
    return _CONTROLS.sub("", _ESCAPES.sub("", text))


def one_line(text: str, width: int = 200) -> str:
    line = " ".join(printable(text[: width * 20]).split())
    return line if len(line) <= width else line[: width - 1] + "…"


def safe_name(text: str) -> str:
    """A name fit for a file or a git ref. Different texts keep different names."""
    name = re.sub(r"[^\w.-]|^[.-]|\.(?=\.|$|lock$)", "_", text[:60])
    if name and name == text:
        return name
    return f"{name}-{zlib.crc32(text.encode(errors='replace')):08x}"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def format_size(size: float) -> str:
    for unit in ("bytes", "kB", "MB"):
        if size < 999.5:
            return f"{size:.0f} {unit}"
        size /= 1000
    return f"{size:.1f} GB"


def some(items: list[str], limit: int = 5) -> str:
    """The first few items, and how many more there are."""
    more = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + more


def fenced(text: str, language: str = "text") -> str:
    """As a markdown code block, which nothing in the text can end."""
    fence = "~" * max([3, *(len(run) + 1 for run in re.findall("~+", text))])
    return f"{fence}{language}\n{text.rstrip()}\n{fence}"


def json_objects(
    text: str, decoder: json.JSONDecoder
) -> Iterator[tuple[int, dict[str, Any] | None]]:
    """The outermost objects in an agent's prose, each with its place. None for a broken one."""
    position = 0
    for opening in re.finditer(r'\{\s*"', text):
        if opening.start() >= position:
            try:
                value, position = decoder.raw_decode(text, opening.start())
            except (ValueError, RecursionError):
                value = None
            yield opening.start(), value
