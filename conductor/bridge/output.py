"""The bridge's stdout."""

import sys

import msgspec

from conductor.agents.acp_events import Event


def emit(event: Event) -> None:
    _write(msgspec.json.encode(event))


def log(text: str) -> None:
    """The mark keeps a line of JSON that the agent logs from being taken for an event."""
    for line in text.splitlines():
        if line.strip():
            _write(f"| {line}".encode(errors="replace"))


def _write(line: bytes) -> None:
    sys.stdout.buffer.write(line + b"\n")
    sys.stdout.buffer.flush()
