"""A track's journal together with the state that it folds to."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce

from conductor.bus.directory import TASK_EVENTS, Bus
from conductor.journal.entries import Notice, OrchestratorEntry, WriterStarted
from conductor.journal.message import ORCHESTRATOR, Entry, Message, Misfit
from conductor.journal.values import Usage
from conductor.processes import Process, new_token
from conductor.project import Track
from conductor.schedule import fold
from conductor.schedule.state import State
from conductor.track.exclusive import exclusively

Listener = Callable[[Entry, Message], None]


class TrackStore:
    """Anyone may read. Only the track's one writer records, inside `writing`."""

    def __init__(self, track: Track, is_read_later: bool = False) -> None:
        """With `is_read_later`, a listener can be added first, and hear the whole journal."""
        self.track = track
        self.bus = Bus(track.bus)
        self.state = State()
        self.listeners: list[Listener] = []  # told of each entry that counts, once it is applied
        self.offset = 0  # how much of the journal the state holds
        self.warnings: list[str] = []  # for the user, and not in the journal
        self._token: str | None = None
        self.bus.journal.check_format()
        if not is_read_later:
            self.catch_up()

    def catch_up(self) -> None:
        for message, after in self.bus.journal.read(self.offset, self.warnings.append):
            self.offset = after
            try:
                entry = fold.apply(self.state, message)
            except Misfit as error:
                self.warnings.append(f"Skipped {message.type} {message.id}: {error}.")
                continue
            if entry is not None:
                self._tell(entry, message)

    def _tell(self, entry: Entry, message: Message) -> None:
        for listener in self.listeners:
            listener(entry, message)

    def orchestrator(self) -> Process | None:
        """The process that is running the track now."""
        writer, run = self.state.writer, self.state.run
        if not writer or writer.command != "execute":
            return None
        if run and run.token == writer.token and run.ended:
            return None
        process = Process(*writer.process)
        return process if process.is_alive() else None

    @property
    def is_writer(self) -> bool:
        return self._token is not None

    @contextmanager
    def writing(self, command: str) -> Iterator[None]:
        self.bus.open()
        who = f"`conductor {command}` of {self.track.name}"
        remedy = "Follow it with `conductor wait`, or end it with `conductor stop`."
        with exclusively(self.bus.path / ".claim", who, remedy):
            self._token = new_token()
            self.record(WriterStarted(command, Process.of(os.getpid())))
            yield

    def record(self, *entries: OrchestratorEntry) -> None:
        """Journal first, all or none."""
        assert self._token, "only the track's writer records"
        if not entries:
            return
        messages = [Message.of(entry, ORCHESTRATOR, self._token) for entry in entries]
        with self.bus.journal.mutex:
            self.catch_up()  # the lines of others, so that the fold sees the file's order
            self.offset = self.bus.journal.append(*messages)
        for message in messages:
            fold.apply(self.state, message)
        for entry, message in zip(entries, messages, strict=True):
            if isinstance(entry, TASK_EVENTS):
                self.bus.put_event(message, entry.task_id)
            self._tell(entry, message)

    def usage_so_far(self) -> Usage:
        """With that of the running workers and reviewers, as their supervisors last saw it."""
        names = [attempt.worker_id for attempt in self.state.at_work if attempt.agent]
        running = (self.bus.mailbox(n).activity().usage for n in [*names, *self.state.reviewing])
        return reduce(Usage.plus, filter(None, running), self.state.usage)

    def notice(self, text: str) -> None:
        """Tells the user, once in a run. Outside a run of this process's, it is a warning."""
        run = self.state.run
        if not run or run.token != self._token:
            self.warnings.append(text)
        elif text not in run.notices:
            self.record(Notice(text))

    def take_warnings(self) -> list[str]:
        warnings, self.warnings = self.warnings, []
        return warnings
