"""One line of a journal: who said it and when, around a typed entry."""

import json
import os
from datetime import UTC, datetime
from typing import ClassVar, NamedTuple, Self, TypeVar

import msgspec

from conductor.files import Json

ORCHESTRATOR = "orchestrator"
USER = "user"
MAX_MESSAGE_BYTES = 1024 * 1024

T = TypeVar("T")


class Misfit(Exception):
    """A message lacks the form that its type declares, or does not follow from those before it."""


class Entry(msgspec.Struct, frozen=True):
    """A message's payload. `entries.py` has every kind."""

    TYPE: ClassVar[str]


def to_json(value: msgspec.Struct) -> Json:
    data: Json = msgspec.to_builtins(value)
    return data


def from_json(data: object, kind: type[T]) -> T:
    """The whole value, checked against its declared types. Raises Misfit."""
    try:
        return msgspec.convert(data, kind)
    except (msgspec.ValidationError, ValueError, RecursionError) as error:
        raise Misfit(str(error)) from None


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
    def of(cls, entry: Entry, source: str, run: str | None = None) -> Self:
        return cls.untyped(entry.TYPE, source, to_json(entry))._replace(run=run)

    @classmethod
    def untyped(cls, type: str, source: str, payload: Json) -> Self:
        """For `conductor bus post`, which takes any type and payload."""
        return cls(f"msg-{os.urandom(8).hex()}", type, source, timestamp(), payload)

    # The standard library reads and writes the text: msgspec would refuse the lone surrogates
    # that stand for the bytes of a file name which is not UTF-8.
    @classmethod
    def decode(cls, line: bytes) -> Self | None:
        """None for a line that is torn or is not a message."""
        try:
            data = json.loads(line)
            fields = [data[name] for name in ("id", "type", "source", "timestamp", "payload")]
            message = msgspec.convert([*fields, data.get("run")], cls)
            seconds_of(message.timestamp)
        except (msgspec.ValidationError, ValueError, KeyError, TypeError, RecursionError):
            return None
        return message

    def encode(self) -> bytes:
        fields = {name: value for name, value in self._asdict().items() if value is not None}
        return json.dumps(fields).encode() + b"\n"

    @property
    def time(self) -> float:
        return seconds_of(self.timestamp)
