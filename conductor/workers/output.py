"""A worker's output on its way to the log. Memory and disk stay bounded whatever it prints."""

import os

from conductor.agents.stream import Agent
from conductor.text import printable

_LOG_HEAD = 64 * 1024 * 1024
_LOG_TAIL = 1024 * 1024
_LONGEST_EVENT = 16 * 1024 * 1024


class Output:
    def __init__(self, log: str, agent: Agent | None) -> None:
        self.agent = agent
        self.size = 0
        self._log = os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
        self._tail = bytearray()
        self._transcript = ""
        self._partial: dict[int, bytearray] = {}

    def take(self, pipe: int, data: bytes) -> None:
        """Empty `data` is the pipe's end."""
        if not self.agent:
            self._write(data)
            return
        # Whole lines only, so that stderr never lands in the middle of an event.
        partial = self._partial.setdefault(pipe, bytearray())
        partial += data
        if b"\n" in data or not data or len(partial) > _LONGEST_EVENT:
            whole = bytes(partial[: partial.rfind(b"\n") + 1] or partial)
            del partial[: len(whole)]
            self._write(whole)
            for line in whole.decode(errors="replace").split("\n"):
                readable = "".join(f"{text}\n" for text in self.agent.feed(line) if text)
                self._transcript = (self._transcript + readable)[-20000:]

    def _write(self, data: bytes) -> None:
        if self.size < _LOG_HEAD:
            os.write(self._log, data[: _LOG_HEAD - self.size])
        self.size += len(data)
        self._tail += data
        del self._tail[:-_LOG_TAIL]

    def ending(self, limit: int) -> str:
        text = self._transcript if self.agent else self._tail[-4 * limit :].decode(errors="replace")
        return printable(text[-limit:]).strip()

    def close(self) -> None:
        try:
            if (excess := self.size - _LOG_HEAD) > _LOG_TAIL:
                os.write(self._log, f"\n[{excess - _LOG_TAIL:,} bytes left out]\n".encode())
            if excess > 0:
                os.write(self._log, self._tail[-excess:])
        finally:
            os.close(self._log)
