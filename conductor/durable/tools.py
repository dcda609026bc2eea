"""Tools that are commands or HTTP endpoints."""

import json
import os
import subprocess
import tempfile
import threading
from pathlib import Path
from typing import Any

from conductor.config import ToolSettings
from conductor.durable.calls import NotExecuted, OutcomeUnknown, ToolFailed, TurnedAway
from conductor.durable.endpoints import KEY_HEADER, as_header, post
from conductor.durable.headers import Headers
from conductor.durable.values import as_stored
from conductor.durations import format_duration
from conductor.processes import OWNER, Process, end_all, owned_by

DEFAULT_TIMEOUT = 600.0
NOT_EXECUTED_EXIT = 3
_NOT_EXECUTED_STATUS = 404
# A stop signals a batch and its commands in any order, and a command may answer it with any code.
_WAIT_FOR_A_STOP = 0.5


class Tool:
    def __init__(
        self, name: str, settings: ToolSettings, folder: Path, key: str, owner: str
    ) -> None:
        """One call of a tool. `owner` marks its processes, and is the same after a crash."""
        self._name = name
        self._settings = settings
        self._folder = folder
        self._key = key
        self._owner = owner
        self._headers = Headers(settings.headers)
        self._timeout = settings.timeout or DEFAULT_TIMEOUT
        self._is_stopped = threading.Event()

    def call(self, arguments: Any) -> Any:
        return self._send(self._settings.url or self._settings.command, arguments)

    def reconcile(self, arguments: Any) -> Any:
        assert self._settings.reconcile
        try:
            return self._send(self._settings.reconcile, arguments)
        except ToolFailed as failure:
            if failure.returncode == NOT_EXECUTED_EXIT or failure.status == _NOT_EXECUTED_STATUS:
                raise NotExecuted from None
            raise

    def stop(self) -> None:
        """For a batch that is ending early."""
        self._is_stopped.set()
        self.end()

    def end(self, *known: Process) -> None:
        if self._settings.command or isinstance(self._settings.reconcile, tuple):
            end_all(lambda: owned_by(self._owner, known))

    def _send(self, target: str | tuple[str, ...], arguments: Any) -> Any:
        body = json.dumps(arguments).encode()
        own = {KEY_HEADER: as_header(self._key), "Conductor-Tool": as_header(self._name)}
        try:
            if isinstance(target, str):
                text = post(target, body, own, self._headers, self._timeout)
            else:
                text = self._run(target, body)
        except TimeoutError:
            raise timed_out(self._timeout) from None
        return self._headers.hide(parse_result(text))

    def _run(self, command: tuple[str, ...], body: bytes) -> str:
        env = {
            **os.environ,
            **self._settings.env,
            OWNER: self._owner,
            "CONDUCTOR_CALL_ID": self._key,
            "CONDUCTOR_TOOL": self._name,
        }
        # Files, not pipes: a child that the tool leaves behind would hold a pipe open.
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
            try:
                child = subprocess.Popen(
                    command,
                    cwd=self._folder,
                    env=env,
                    stdin=subprocess.PIPE,
                    stdout=output,
                    stderr=errors,
                )
            except (OSError, ValueError) as error:
                raise TurnedAway(f"The command could not be started: {error}") from None
            try:
                child.communicate(body, self._timeout)
            except subprocess.TimeoutExpired:
                self.end(Process.of(child.pid))
                child.wait()
                raise TimeoutError from None
            output.seek(0)
            errors.seek(max(errors.seek(0, os.SEEK_END) - 20_000, 0))
            result, complaint = (file.read().decode(errors="replace") for file in (output, errors))
        if child.returncode < 0:
            raise OutcomeUnknown(f"The command was killed by signal {-child.returncode}")
        if child.returncode and self._is_stopped.wait(_WAIT_FOR_A_STOP):
            raise OutcomeUnknown("The batch was stopped")
        if child.returncode:
            detail = self._headers.hide(complaint or result)[-2000:].strip()
            raise ToolFailed(
                f"The command exited with code {child.returncode}: {detail}",
                returncode=child.returncode,
            )
        return result


def timed_out(seconds: float) -> TimeoutError:
    return TimeoutError(f"Timed out after {format_duration(seconds)}")


def parse_result(text: str) -> Any:
    try:
        return as_stored(json.loads(text))
    except (ValueError, RecursionError):
        return text.removesuffix("\n")
