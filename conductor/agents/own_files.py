"""Reads what an agent's program keeps for itself: its settings, and its record of a run."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from conductor.files import Json

_STRING = r'("(?:\\.|[^"\\])*")'
_COMMENT = re.compile(_STRING + r"|//[^\n]*|/\*.*?\*/", re.DOTALL)
_LAST_COMMA = re.compile(_STRING + r"|,(?=\s*[}\]])")


def parse_settings(text: str) -> Json:
    """A JSON object that may have comments and trailing commas. Raises ValueError."""
    settings = json.loads(_LAST_COMMA.sub(r"\1", _COMMENT.sub(r"\1", text)))
    if not isinstance(settings, dict):
        raise ValueError("it is not a JSON object")
    return settings


class Records:
    """Follows files of JSON lines as they grow."""

    def __init__(self, marker: str) -> None:
        self._marker = marker.encode()  # lines without it are not worth decoding
        self._offsets: dict[Path, int] = {}

    def new_in(self, paths: Iterable[Path]) -> Iterator[Json]:
        for path in paths:
            with suppress(OSError), path.open("rb") as file:
                file.seek(self._offsets.get(path, 0))
                while (line := file.readline()).endswith(b"\n"):
                    self._offsets[path] = file.tell()
                    if self._marker in line:
                        with suppress(ValueError):
                            yield json.loads(line)
