"""An append-only file of messages that many processes write and a crash cannot spoil."""

import json
import mmap
import os
import re
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TypeVar

from filelock import FileLock

from conductor.errors import ConductorError
from conductor.journal.entries import BusInit
from conductor.journal.message import ORCHESTRATOR, Entry, Message, Misfit, from_json

FORMAT_VERSION = 1
_MUTEX_PATIENCE = 60

E = TypeVar("E", bound=Entry)


class Journal:
    def __init__(self, folder: Path) -> None:
        self.path = folder / "queue.jsonl"
        # Held for a moment by every writer of the folder. Re-entrant within a thread.
        self.mutex = FileLock(folder / ".mutex", timeout=_MUTEX_PATIENCE, poll_interval=0.002)

    def open(self) -> None:
        """Starts the journal, or checks its format and closes off a torn last line."""
        self.check_format()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.mutex:
            if self.size():
                self.append()
            else:
                self.append(Message.of(BusInit(FORMAT_VERSION), ORCHESTRATOR))

    def check_format(self) -> None:
        # Read loosely, since a newer format may give its version in another way.
        first, _ = next(self.read(), (None, 0))
        version = first.payload.get("version") if first and first.type == BusInit.TYPE else None
        major = re.match(r"\d+", str(version))
        if major and int(major[0]) > FORMAT_VERSION:
            raise ConductorError(
                f"{self.path} has format version {version}, from a newer Conductor; this one reads "
                f"version {FORMAT_VERSION}. Upgrade Conductor."
            )

    def size(self) -> int:
        try:
            return os.stat(self.path).st_size
        except FileNotFoundError:
            return 0

    def append(self, *messages: Message) -> int:
        """Writes all of the messages or none, and returns the offset after them."""
        data = b"".join(message.encode() for message in messages)
        with nullcontext() if self.mutex.is_locked else self.mutex:  # even taking it again is slow
            descriptor = os.open(self.path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o666)
            size = os.fstat(descriptor).st_size
            try:
                if size and os.pread(descriptor, 1, size - 1) != b"\n":
                    data = b"\n" + data
                written = 0
                while written < len(data):
                    written += os.write(descriptor, data[written:])
            except OSError as error:
                os.ftruncate(descriptor, size)
                raise OSError(error.errno, error.strerror, str(self.path)) from None
            finally:
                os.close(descriptor)
        return size + len(data)

    def sync(self) -> None:
        """Makes what was appended survive a power cut too."""
        with self.path.open("rb") as file:
            os.fsync(file.fileno())

    def read(
        self,
        offset: int = 0,
        on_bad_line: Callable[[str], None] | None = None,
        containing: str = "",
    ) -> Iterator[tuple[Message, int]]:
        """Each message from `offset` on, with the offset after it.

        `containing` spares the parsing.
        """
        needle = json.dumps(containing)[1:-1].encode()
        if self.size() <= offset:
            return
        with self.path.open("rb") as file:
            file.seek(offset)
            for line in file:
                offset += len(line)
                if needle not in line or not line.endswith(b"\n") or line.isspace():
                    continue
                if message := Message.decode(line):
                    yield message, offset
                elif on_bad_line:
                    on_bad_line(
                        f"Skipped a torn or foreign line of {self.path} at byte "
                        f"{offset - len(line)}."
                    )

    def find(self, kind: type[E], offset: int = 0) -> Iterator[tuple[E, Message]]:
        """The entries of one kind from `offset` on, without those that do not fit it."""
        for message, _ in self.read(offset, containing=kind.TYPE):
            if message.type == kind.TYPE:
                with suppress(Misfit):
                    yield from_json(message.payload, kind), message

    def offset_after(self, message_id: str) -> int | None:
        if not self.size():
            return None
        needle = json.dumps(message_id).encode()
        with (
            self.path.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
        ):
            end = len(data)
            while (found := data.rfind(needle, 0, end)) >= 0:
                end = data.rfind(b"\n", 0, found) + 1
                after = data.find(b"\n", found) + 1
                message = Message.decode(data[end:after])
                if message and message.id == message_id:
                    return after
        return None
