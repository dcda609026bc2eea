"""The files through which a worker, its supervisor and the orchestrator signal.

A worker of an earlier release may still be using them, so their keys are a part of the format.
"""

import os
import shutil
from pathlib import Path
from typing import TypeVar

from msgspec import Struct

from conductor.files import read_json, write_json
from conductor.journal.message import Misfit, from_json, to_json
from conductor.journal.values import Exit, Usage, Verdict

T = TypeVar("T")


class Caller(Struct, frozen=True):
    """Who is making a bus call."""

    worker_id: str
    task_id: str | None = None
    is_attempt: bool = False  # else a person or script, by hand
    in_worktree: bool = False
    journal_offset: int = 0  # the worker's tree holds all that landed before this
    folder: str = ""
    is_remote: bool = False


class Activity(Struct, frozen=True):
    """What a running worker is doing, as its supervisor last saw it."""

    activity: str = ""
    usage: Usage | None = None
    process: tuple[int, str] | None = None


class Mailbox:
    """One attempt's folder in the bus. Once it is gone, the bus refuses the worker."""

    CALLER_FILE = "briefing.json"

    def __init__(self, path: Path) -> None:
        self.path = path

    def caller(self) -> Caller | None:
        return self._read(self.CALLER_FILE, Caller)

    def verdict(self) -> Verdict | None:
        return self._read("verdict.json", Verdict)

    def set_verdict(self, verdict: Verdict) -> None:
        write_json(self.path / "verdict.json", to_json(verdict))

    def clear_verdict(self) -> None:
        (self.path / "verdict.json").unlink(missing_ok=True)

    def activity(self) -> Activity:
        return self._read("live.json", Activity) or Activity()

    def set_activity(self, activity: Activity) -> None:
        write_json(self.path / "live.json", to_json(activity))

    def exit(self) -> Exit | None:
        return self._read("exit.json", Exit)

    def set_exit(self, exit: Exit) -> None:
        write_json(self.path / "exit.json", to_json(exit))

    @property
    def unanswered_check(self) -> Path:
        """Is there from a `bus check` until a call has had its answer."""
        return self.path / "checking"

    def beat(self) -> None:
        """A sign of life."""
        (self.path / "beat").touch()

    def last_beat(self) -> int:
        try:
            return os.stat(self.path / "beat").st_mtime_ns
        except FileNotFoundError:
            return 0

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def _read(self, name: str, kind: type[T]) -> T | None:
        try:
            return from_json(data, kind) if (data := read_json(self.path / name)) else None
        except Misfit:
            return None
