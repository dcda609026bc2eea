"""What every adapter provides: a command line, and a reader of the program's event stream."""

import json
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

from conductor.files import Json
from conductor.journal.values import Failure, Usage
from conductor.text import one_line


class Launch(NamedTuple):
    folder: str
    bus: str
    mailbox: str  # where `Command.files` are put
    model: str | None = None
    is_read_only: bool = False
    budget_left: float | None = None  # in USD


class Command(NamedTuple):
    arguments: list[str]
    env: dict[str, str | None]  # None removes a variable
    files: dict[str, str]


class Agent:
    """An instance reads one run of the program.

    Failures come from its structured errors, never its prose.
    """

    name: ClassVar[str]
    package: ClassVar[str]
    remedy: ClassVar[str]
    reports_cost: ClassVar[bool] = False

    def __init__(self) -> None:
        self.summary = ""
        self.activity = ""
        self.usage = Usage()
        self.denied: list[str] = []
        self.is_finished = False
        self.failure: Failure | None = None
        self.retrying: Failure | None = None  # the program is retrying this by itself
        self.progress = 0  # events so far, retry noise aside

    @staticmethod
    def command(launch: Launch) -> Command:
        raise NotImplementedError

    @classmethod
    def how_to_allow(cls, denied: str) -> str:
        """The setting that would allow an entry of `denied`, as a phrase without a full stop."""
        return "allow it in the agent's own settings"

    def read_event(self, event: Json) -> Iterable[str]:
        """Takes one event, and yields its lines for the transcript."""
        raise NotImplementedError

    def read_diagnostic(self, line: str) -> None:
        """Takes a line that the program itself logged."""

    def read_exit(self, code: int) -> None:
        """Takes the exit code of a program that ended by itself."""

    def feed(self, line: str) -> list[str]:
        try:
            event = json.loads(line)
        except (ValueError, RecursionError):
            event = None
        if not isinstance(event, dict):
            self.read_diagnostic(line)
            return [line.rstrip()] if line.strip() else []
        retrying, self.retrying = self.retrying, None
        try:
            lines = list(self.read_event(event))
        except (KeyError, TypeError, AttributeError, ValueError, IndexError):
            lines = []  # an event of a shape that this version has not met
        if self.retrying or (retrying and not lines):
            self.retrying = self.retrying or retrying
        else:
            self.progress += 1
        return lines

    def _says(self, text: str) -> str:
        self.summary, self.activity = text, one_line(text, 120)
        return text

    def _uses(self, tool: str, arguments: Any) -> str:
        keys = ("command", "file_path", "filePath", "path", "pattern", "description")
        detail = next((arguments[key] for key in keys if key in arguments), "") if arguments else ""
        self.activity = one_line(f"{tool} {detail}", 120)
        return f"> {tool} {detail}".rstrip()

    def _fails(self, failure: Failure) -> str:
        self.failure, self.is_finished = failure, True
        return f"! {failure.message}"

    def _retries(self, failure: Failure) -> str:
        self.retrying, self.activity = failure, one_line(f"retrying: {failure.message}", 120)
        return f"! retrying: {failure.message}"


def quoted(output: object) -> Iterable[str]:
    """The start of a tool's output, indented."""
    lines = str(output or "").splitlines()
    yield from (f"    {line[:300]}" for line in lines[:12])
    if len(lines) > 12:
        yield f"    … {len(lines) - 12} more lines"


def model_option(launch: Launch) -> list[str]:
    return ["--model", launch.model] if launch.model else []
