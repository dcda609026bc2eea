"""A track's journal together with the state that it folds to."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from conductor.bus.directory import TASK_EVENTS, Bus
from conductor.errors import ConductorError
from conductor.messages import ORCHESTRATOR, Message
from conductor.processes import Process, new_token
from conductor.project import Track
from conductor.schedule.state import State


class AlreadyRunning(ConductorError):
    pass


@contextmanager
def exclusively(path: Path, who: str, remedy: str) -> Iterator[None]:
    """Holds a lock for as long as this process lives, and tells a rival who has it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock, label = FileLock(path), path.with_name(f"{path.name}-holder")
    try:
        lock.acquire(timeout=2)  # a run that has just ended may still be closing down
    except Timeout:
        holder = label.read_text() if label.exists() else "Another run"
        raise AlreadyRunning(f"{holder} is already running. {remedy}") from None
    try:
        label.write_text(f"{who} (pid {os.getpid()})")
        yield
    finally:
        lock.release()


class Ledger:
    """Anyone may read. Only the process that holds the claim records."""

    def __init__(self, track: Track) -> None:
        self.track = track
        self.bus = Bus(track.bus)
        self.state = State()
        self.listeners: list[Callable[[Message], None]] = []
        self.offset = 0
        self.warnings: list[str] = []
        self._token: str | None = None
        self.bus.journal.check_format()
        self.catch_up()

    def catch_up(self) -> None:
        for message, after in self.bus.journal.read(self.offset, self.warnings.append):
            self.offset = after
            try:
                self.state.apply(message)
            except (KeyError, TypeError, ValueError):
                self.warnings.append(f"Skipped {message.type} {message.id}: it does not fit the journal before it.")
            else:
                self._tell(message)

    def _tell(self, message: Message) -> None:
        for listener in self.listeners:
            listener(message)

    def orchestrator(self) -> Process | None:
        """The process that is running the track now."""
        claim, run = self.state.claim, self.state.run
        if not claim or claim.payload["command"] != "execute" or (run and run.token == claim.run and run.ending):
            return None
        process = Process(*claim.payload["process"])
        return process if process.is_alive() else None

    @contextmanager
    def claim(self, command: str) -> Iterator[None]:
        self.bus.open()
        remedy = "Follow it with `conductor wait`, or end it with `conductor stop`."
        with exclusively(self.bus.path / ".claim", f"`conductor {command}` of {self.track.name}", remedy):
            self._token = new_token()
            self.record("BUS_CLAIMED", command=command, process=Process.of(os.getpid()))
            yield

    def record(self, type: str, **payload: Any) -> Message:
        return self.record_all([(type, payload)])[0]

    def record_all(self, entries: list[tuple[str, dict[str, Any]]]) -> list[Message]:
        """Journal first, all or none. Lines of others are read before, so the fold sees the file's order."""
        assert self._token, "only the holder of the claim records"
        messages = [Message.new(type, ORCHESTRATOR, payload, self._token) for type, payload in entries]
        if not messages:
            return []
        with self.bus.journal.mutex:
            self.catch_up()
            self.offset = self.bus.journal.append(*messages)
        for message in messages:
            self.state.apply(message)
        for message in messages:
            if message.type in TASK_EVENTS:
                self.bus.put_event(message, message.payload["task_id"])
            self._tell(message)
        return messages

    def notice(self, text: str) -> None:
        """Tells the user, once in a run."""
        if not self.state.run or self.state.run.token != self._token:
            self.warnings.append(text)
        elif text not in self.state.run.notices:
            self.record("NOTICE", text=text)

    def preview(self, type: str, **payload: Any) -> None:
        """Changes the state in memory only, to show what a run would find."""
        if not self.state.claim:
            self.state.apply(Message.new("BUS_CLAIMED", ORCHESTRATOR, {"command": "preview"}, "preview"))
        assert self.state.claim
        self.state.apply(Message.new(type, ORCHESTRATOR, payload, self.state.claim.run))
