"""What every adapter provides: a command line, and a reader of the program's event stream."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, ClassVar, NamedTuple

from conductor.agents.failures import is_bad_start
from conductor.files import Json
from conductor.journal.values import Failure, Usage
from conductor.text import one_line, some

_MISREADINGS = (KeyError, TypeError, AttributeError, ValueError, IndexError, OverflowError)
_TARGETS = ("command", "file_path", "filePath", "path", "pattern", "url", "query", "description")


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

    Failures come from its structured errors, never its prose. A run has succeeded only if an event
    has said so: see `conclude`.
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
        self.has_used_tools = False
        self.is_finished = False  # it has said its last, for better or worse
        self.is_resting = False  # its turn has ended well, but it may take another
        self.commands: set[str] = set()  # the ids of those that it is waiting for
        self.background: list[str] = []  # the commands that run beside its turns
        self.failure: Failure | None = None
        self.retrying: Failure | None = None  # the program is retrying this by itself
        self.is_outage = False  # what it is retrying may be over by the next try
        self.retries = 0
        self.progress = 0  # events so far, retry noise aside
        self.cancelling_pid: int | None = None  # on SIGTERM, it winds the others down
        self._cut_short = ""  # why it has not finished, should it end here
        self._bad_start = ""
        self._env: dict[str, str] = {}

    @staticmethod
    def command(launch: Launch) -> Command:
        raise NotImplementedError

    @classmethod
    def how_to_allow(cls, denied: str) -> str:
        """The setting that would allow an entry of `denied`, as a phrase without a full stop."""
        return "allow it in the agent's own settings"

    def prepare(self, argv: list[str], env: dict[str, str]) -> tuple[list[str], dict[str, str]]:
        """Fits the command to the user's own settings, on the machine where it is about to run."""
        self._env = env
        return argv, env

    def read_event(self, event: Json) -> Iterable[str]:
        """Takes one event, and yields its lines for the transcript."""
        raise NotImplementedError

    def read_diagnostic(self, line: str) -> None:
        """Takes a line that the program itself logged."""

    def read_exit(self, code: int) -> None:
        """Takes the exit code of a program that ended by itself."""

    def read_records(self) -> None:
        """Brings `usage` up to date from the program's own files, where its stream lags."""

    def look_up_usage(self) -> None:
        with suppress(OSError, *_MISREADINGS):  # those files have no promised format
            self.read_records()

    def feed(self, line: str) -> list[str]:
        try:
            event = json.loads(line)
        except (ValueError, RecursionError):
            event = None
        if not isinstance(event, dict):
            if line.startswith('{"'):
                return [self._cannot_read("broken")]
            if is_bad_start(line):
                self._bad_start = self._bad_start or one_line(line, 500)
            self.read_diagnostic(line)
            return [line.rstrip()] if line.strip() else []
        retrying, self.retrying = self.retrying, None
        try:
            lines = list(self.read_event(event))
        except _MISREADINGS:
            lines = [self._cannot_read(one_line(str(event.get("type", "broken")), 40))]
        if self.retrying or (retrying and not lines):
            self.retrying = self.retrying or retrying
        else:
            self.progress += 1
        return lines

    def conclude(self, code: int) -> Failure | None:
        """What went wrong with a program that ended by itself. None if the code says it all."""
        self.read_exit(code)
        if self.failure or self.is_finished or (self.is_resting and not self.background):
            return self.failure
        if self.retrying and code >= 0:
            return self.retrying
        if self._bad_start and code > 0 and not self.progress:
            return Failure("setup", self._bad_start)
        if code:
            return None
        why = self._cut_short or "its output does not show that it finished"
        if self.background:
            why = f"this was still running: {some(self.background)}"
        return Failure("error", f"it exited 0, but {why}")

    def _cannot_read(self, kind: str) -> str:
        """Only a later event can show that the run finished, and not if this one was an error."""
        problem = f"an event ({kind}) could not be read"
        if re.search("error|fail", kind):
            self.failure = self.failure or Failure("error", problem)
        self.is_finished = self.is_resting = False
        self._cut_short = problem
        return f"! {problem}"

    def _says(self, text: str) -> str:
        self.summary, self.activity = text, one_line(text, 120)
        return text

    def _uses(self, tool: str, arguments: Any) -> str:
        use = describe_use(tool, arguments)
        self.activity, self.has_used_tools = one_line(use, 120), True
        return f"> {use}"

    def _denies(self, use: str) -> None:
        if folder := self._env.get("PWD"):
            use = use.replace(f"{folder}/", "")
        if (use := one_line(use)) not in self.denied:
            self.denied.append(use)

    def _fails(self, failure: Failure) -> str:
        self.failure, self.is_finished = failure, True
        return f"! {failure.message}"

    def _retries(self, failure: Failure, is_outage: bool = False) -> str:
        self.is_outage, self.retries = is_outage, self.retries + 1
        self.retrying, self.activity = failure, one_line(f"retrying: {failure.message}", 120)
        return f"! retrying: {failure.message}"


def describe_use(tool: str, arguments: Any) -> str:
    """The tool and its target, such as `Write README.md`."""
    known = arguments if isinstance(arguments, dict) else {}
    return f"{tool} {next((known[key] for key in _TARGETS if key in known), '')}".rstrip()


def quoted(output: object) -> Iterable[str]:
    """The start of a tool's output, indented."""
    lines = str(output or "").splitlines()
    yield from (f"    {line[:300]}" for line in lines[:12])
    if len(lines) > 12:
        yield f"    … {len(lines) - 12} more lines"


def model_option(launch: Launch) -> list[str]:
    return ["--model", launch.model] if launch.model else []
