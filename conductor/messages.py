"""One line of a journal."""

import json
import os
from datetime import UTC, datetime
from typing import Any, NamedTuple

Json = dict[str, Any]

ORCHESTRATOR = "orchestrator"
USER = "user"
MAX_MESSAGE_BYTES = 1024 * 1024


def timestamp(seconds: float | None = None) -> str:
    moment = datetime.now(UTC) if seconds is None else datetime.fromtimestamp(seconds, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def seconds_of(stamp: str) -> float:
    return datetime.fromisoformat(stamp).timestamp()


class Message(NamedTuple):
    id: str
    type: str
    source: str
    timestamp: str
    payload: Json
    run: str | None = None  # the run that wrote it; tells Conductor's own lines from look-alikes

    @classmethod
    def new(cls, type: str, source: str, payload: Json, run: str | None = None) -> "Message":
        return cls(f"msg-{os.urandom(8).hex()}", type, source, timestamp(), payload, run)

    @classmethod
    def decode(cls, line: bytes) -> "Message | None":
        """None for a line that is torn or is not a message."""
        try:
            data = json.loads(line)
            message = cls(*(data[name] for name in cls._fields[:5]), data.get("run"))  # type: ignore[call-arg]
            seconds_of(message.timestamp)
        except (ValueError, KeyError, TypeError, RecursionError):
            return None
        is_whole = all(isinstance(field, str) for field in message[:3]) and isinstance(message.payload, dict)
        return message if is_whole else None

    def encode(self) -> bytes:
        fields = {name: value for name, value in self._asdict().items() if value is not None}
        return json.dumps(fields).encode() + b"\n"

    @property
    def time(self) -> float:
        return seconds_of(self.timestamp)
