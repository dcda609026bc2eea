"""A track's `metadata.json`. Conductor keeps its own keys current and preserves the rest."""

import json
import re
from typing import Any

from conductor.errors import ConductorError
from conductor.files import decode, tidy_syntax

_COUNTERS = (
    "total_workers_spawned",
    "completed_workers",
    "failed_workers",
    "parallel_groups_completed",
)


class Metadata:
    def __init__(self, data: bytes, name: str) -> None:
        self._saved = decode(data, name)
        try:
            self._value: dict[str, Any] = json.loads(tidy_syntax(self._saved.text))
        except (ValueError, RecursionError) as error:
            raise ConductorError(
                f"{name} is not valid JSON ({error}), so it is left alone."
            ) from None
        table: Any = self._value
        for key in ("loop_state", "parallel_state"):
            table = table.get(key) or {} if isinstance(table, dict) else None
        if not isinstance(table, dict) or not isinstance(
            self._value.get("completed_tasks") or [], list
        ):
            raise ConductorError(f"{name} has an unexpected shape, so it is left alone.")

    @property
    def completed_tasks(self) -> list[str]:
        # Read again with numbers as text, so that 1.10 stays 1.10.
        value = json.loads(tidy_syntax(self._saved.text), parse_float=str, parse_int=str)
        return [name for name in value.get("completed_tasks") or [] if isinstance(name, str)]

    def with_progress(self, completed: list[str], counters: dict[str, Any]) -> dict[str, Any]:
        loop_state = self._value.get("loop_state") or {}
        parallel_state = {**(loop_state.get("parallel_state") or {}), **counters}
        loop_state = {**loop_state, "parallel_state": parallel_state}
        return {**self._value, "completed_tasks": completed, "loop_state": loop_state}

    def differs_only_in_progress(self, other: "Metadata") -> bool:
        blank = dict.fromkeys(_COUNTERS)
        return self.with_progress([], blank) == other.with_progress([], blank)

    def encode(self, value: dict[str, Any]) -> bytes:
        """`value` in this file's encoding, indentation and line ends."""
        old = self._saved.text
        if value == self._value:
            return self._saved.encode(old)
        indent = re.search(r"[\r\n]([ \t]+)\S", old)
        is_escaped = old.isascii() and "\\u" in old
        text = json.dumps(value, indent=indent[1] if indent else None, ensure_ascii=is_escaped)
        newline = re.search(r"\r\n?|\n", old)
        text = text.replace("\n", newline[0] if newline else "\n") + old[len(old.rstrip()) :]
        try:
            return self._saved.encode(text)
        except UnicodeEncodeError:
            return self._saved.encode(json.dumps(value, indent=2))
