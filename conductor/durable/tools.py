"""Tools that are commands or HTTP endpoints."""

import http.client
import json
import os
import subprocess
import tempfile
import urllib.error
import urllib.request
from pathlib import Path
from typing import Any
from urllib.parse import quote

from conductor.config import ToolSettings
from conductor.durable.calls import NotExecuted, OutcomeUnknown, as_stored
from conductor.durations import format_duration
from conductor.errors import ConductorError
from conductor.processes import OWNER, Process, end_all, owned_by

DEFAULT_TIMEOUT = 600.0
NOT_EXECUTED_EXIT = 3
_NOT_EXECUTED_STATUS = 404


class ToolFailed(ConductorError):
    def __init__(self, message: str, code: int | None = None) -> None:
        super().__init__(message)
        self.code = code  # exit code or HTTP status; None if the tool was never reached


class Tool:
    def __init__(self, settings: ToolSettings, folder: Path, call_id: str, owner: str) -> None:
        """One call of a tool. `owner` marks its processes, and is the same after a crash."""
        self._settings = settings
        self._folder = folder
        self._call_id = call_id
        self._owner = owner
        self._timeout = settings.timeout or DEFAULT_TIMEOUT

    def call(self, arguments: Any) -> Any:
        return self._send(self._settings.url or self._settings.command, arguments)

    def reconcile(self, arguments: Any) -> Any:
        self.end()  # the first try must not act after it has been found not to have
        if not (target := self._settings.reconcile):
            raise NotExecuted
        try:
            return self._send(target, arguments)
        except ToolFailed as failure:
            if failure.code in (NOT_EXECUTED_EXIT, _NOT_EXECUTED_STATUS):
                raise NotExecuted from None
            if failure.code is None or failure.code in (126, 127) or not 0 < failure.code < 500:
                raise OutcomeUnknown(f"The reconciler did not answer: {failure}") from None
            raise

    def end(self, *known: Process) -> None:
        if self._settings.command:
            end_all(lambda: owned_by(self._owner, known))

    def _send(self, target: str | tuple[str, ...], arguments: Any) -> Any:
        body = json.dumps(arguments).encode()
        return parse_result(
            self._post(target, body) if isinstance(target, str) else self._run(target, body)
        )

    def _timed_out(self) -> TimeoutError:
        return TimeoutError(f"Timed out after {format_duration(self._timeout)}")

    def _run(self, command: tuple[str, ...], body: bytes) -> str:
        env = {
            **os.environ,
            **self._settings.env,
            OWNER: self._owner,
            "CONDUCTOR_CALL_ID": self._call_id,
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
                raise ToolFailed(f"The command could not be started: {error}") from None
            try:
                child.communicate(body, self._timeout)
            except subprocess.TimeoutExpired:
                self.end(Process.of(child.pid))
                child.wait()
                raise self._timed_out() from None
            output.seek(0)
            errors.seek(max(errors.seek(0, os.SEEK_END) - 2000, 0))
            result, complaint = (file.read().decode(errors="replace") for file in (output, errors))
        if child.returncode < 0:
            raise OutcomeUnknown(f"The command was killed by signal {-child.returncode}")
        if child.returncode:
            detail = (complaint or result[-2000:]).strip()
            raise ToolFailed(
                f"The command exited with code {child.returncode}: {detail}", child.returncode
            )
        return result

    def _post(self, url: str, body: bytes) -> str:
        headers = {
            "Content-Type": "application/json",
            "Idempotency-Key": quote(self._call_id, safe=":/@+="),
        }
        try:
            request = urllib.request.Request(url, body, headers)
            with urllib.request.build_opener(_NoRedirects).open(
                request, timeout=self._timeout
            ) as response:
                return str(response.read().decode(errors="replace"))
        except urllib.error.HTTPError as error:
            raise ToolFailed(
                f"HTTP {error.code}: {error.read(2000).decode(errors='replace')}", error.code
            ) from None
        except urllib.error.URLError as error:  # before the request was sent whole
            raise ToolFailed(f"Could not reach {url}: {error.reason}") from None
        except TimeoutError:
            raise self._timed_out() from None
        except (OSError, http.client.HTTPException) as error:
            raise OutcomeUnknown(f"The connection broke before the answer came: {error}") from None


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Following one would turn the POST into a GET and report that as the result."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def parse_result(text: str) -> Any:
    try:
        return as_stored(json.loads(text))
    except (ValueError, RecursionError):
        return text.removesuffix("\n")
