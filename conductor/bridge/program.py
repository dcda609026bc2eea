"""The agent's process: its pipes, and whether it is ever going to answer."""

import asyncio
import time
from collections import deque
from contextlib import suppress
from typing import Any, Self

import psutil
from acp.core import DEFAULT_STDIO_BUFFER_LIMIT_BYTES

from conductor.bridge.output import log

# Seconds. A real agent may take long to start, but it is busy meanwhile.
_LONGEST_START = 120.0
_IDLE_IN_SILENCE = 15.0
_IDLE_AFTER_TEXT = 5.0
_SIGN_OF_WORK = 0.1  # of CPU time; more than a program that only polls will use
_LONGEST_BANNER = 500  # lines
_EXIT_PATIENCE = 1.0


class Program:
    """Keeps what is not ACP away from the SDK, which would answer each such line with an error."""

    def __init__(self, process: asyncio.subprocess.Process) -> None:
        assert process.stdin and process.stdout and process.stderr
        self.input = process.stdin
        self.messages = asyncio.StreamReader(DEFAULT_STDIO_BUFFER_LIMIT_BYTES)
        self._process = process
        self._stray_lines = 0
        self._last_words: deque[str] = deque(maxlen=3)
        self._readers = [
            asyncio.create_task(self._read_stdout(process.stdout)),
            asyncio.create_task(self._read_stderr(process.stderr)),
        ]
        self._watcher = asyncio.create_task(self._hang_up_at_exit())

    @classmethod
    async def start(cls, argv: list[str]) -> Self:
        pipe, limit = asyncio.subprocess.PIPE, DEFAULT_STDIO_BUFFER_LIMIT_BYTES
        return cls(
            await asyncio.create_subprocess_exec(
                *argv, stdin=pipe, stdout=pipe, stderr=pipe, limit=limit
            )
        )

    async def _read_stdout(self, stdout: asyncio.StreamReader) -> None:
        try:
            async for line in stdout:
                if line.lstrip().startswith(b"{") and b'"jsonrpc"' in line:
                    self.messages.feed_data(line)
                else:
                    self._stray_lines += 1
                    if self._stray_lines <= _LONGEST_BANNER:
                        self._log(line)
        except ValueError:
            log("The agent sent a line that is too long to read.")
        finally:
            self.messages.feed_eof()

    async def _read_stderr(self, stderr: asyncio.StreamReader) -> None:
        while not stderr.at_eof():
            with suppress(ValueError):  # a line that is too long is dropped
                self._log(await stderr.readline())

    def _log(self, line: bytes) -> None:
        if text := line.decode(errors="replace").strip():
            self._last_words.append(text[:300])
            log(text)

    async def _hang_up_at_exit(self) -> None:
        """A child that it leaves behind may hold its pipes open, and asyncio's `wait` with them."""
        while self._process.returncode is None:
            await asyncio.sleep(0.05)
        await asyncio.wait(self._readers, timeout=0.5)
        for reader in self._readers:
            reader.cancel()

    async def answers(self, request: "asyncio.Future[Any]") -> bool:
        """Waits for the answer to a first request, for as long as one can be expected."""
        began = last_busy = time.monotonic()
        work_then = 0.0
        while not (await asyncio.wait([request], timeout=0.5))[0]:
            now, work = time.monotonic(), self._work_done()
            if abs(work - work_then) > _SIGN_OF_WORK:
                last_busy, work_then = now, work
            patience = _IDLE_AFTER_TEXT if self._stray_lines else _IDLE_IN_SILENCE
            is_given_up = now - last_busy > patience or now - began > _LONGEST_START
            if is_given_up or self._stray_lines > _LONGEST_BANNER:
                return False
        return True

    def _work_done(self) -> float:
        seconds = 0.0
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                seconds += sum(process.cpu_times()[:2])
        return seconds

    async def exit_code(self) -> int | None:
        """None if it has not ended within a moment."""
        await asyncio.wait([self._watcher], timeout=_EXIT_PATIENCE)
        return self._process.returncode

    def last_words(self) -> str:
        return f" It printed: {' '.join(self._last_words)}" if self._last_words else ""

    async def close(self) -> None:
        """The supervisor ends whatever outlasts this."""
        self.input.close()
        if await self.exit_code() is None:
            with suppress(ProcessLookupError):
                self._process.terminate()
            await self.exit_code()
