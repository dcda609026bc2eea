"""A track's `metadata.json`. Conductor keeps its own keys current and preserves the rest."""

import json
import re
from typing import Any, Literal, NamedTuple

from conductor.errors import ConductorError
from conductor.files import decode, tidy_syntax

_COUNTERS = (
    "total_workers_spawned",
    "completed_workers",
    "failed_workers",
    "parallel_groups_completed",
)
# Words of other Conductor projects for a track that is over, and the steps that follow execution.
_FINISHED = ("completed", "complete", "done", "archived")
_LATER_STEPS = ("EVALUATE_EXECUTION", "BUSINESS_SYNC", "COMPLETE")
_WORKING_STEPS = ("EXECUTE", "PARALLEL_EXECUTE", "FIX")


class TrackProgress(NamedTuple):
    """What a Conductor project's own tools go by."""

    status: Literal["in_progress", "completed"] | None  # None while nothing has run
    has_failure: bool
    completed_tasks: list[str]
    total_tasks: int
    counters: dict[str, Any]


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

    def with_progress(self, progress: TrackProgress) -> dict[str, Any]:
        value = {**self._value, "completed_tasks": progress.completed_tasks}
        loop = value["loop_state"] = dict(value.get("loop_state") or {})
        loop["parallel_state"] = {**(loop.get("parallel_state") or {}), **progress.counters}
        is_completed = progress.status == "completed"
        if not progress.status:
            return value
        if not (is_completed and str(value.get("status")).lower() in _FINISHED):
            value["status"] = progress.status
        step_status = "FAILED" if progress.has_failure else "IN_PROGRESS"
        if not is_completed:
            step = loop.get("current_step")
            loop["current_step"] = step if step in _WORKING_STEPS else "EXECUTE"
            loop["step_status"] = step_status
        elif loop.get("current_step") not in _LATER_STEPS:
            loop["current_step"], loop["step_status"] = "EVALUATE_EXECUTION", "NOT_STARTED"
        if isinstance(checkpoints := loop.get("checkpoints"), dict):
            before = checkpoints.get("EXECUTE")
            checkpoint = (before if isinstance(before, dict) else {}) | {
                "status": "PASSED" if is_completed else step_status,
                "tasks_completed": len(progress.completed_tasks),
                "tasks_total": progress.total_tasks,
            }
            loop["checkpoints"] = checkpoints | {"EXECUTE": checkpoint}
        return value

    def differs_only_in_progress(self, later: "Metadata") -> bool:
        return self._without_progress() == later._without_progress()

    def _without_progress(self) -> dict[str, Any]:
        value = self.with_progress(
            TrackProgress("in_progress", False, [], 0, dict.fromkeys(_COUNTERS))
        )
        value["loop_state"]["current_step"] = None
        return value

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
