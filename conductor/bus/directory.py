"""The layout of a bus folder, and the files in it that mirror the journal."""

import os
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from conductor.bus.mailbox import Mailbox
from conductor.files import Json, read_json, write_atomically, write_json
from conductor.journal.entries import DepReady, TaskBlocked, TaskComplete, TaskFailed
from conductor.journal.file import Journal
from conductor.journal.message import Message
from conductor.text import safe_name

TASK_EVENTS = (TaskComplete, TaskFailed, TaskBlocked, DepReady)
_RECENT_WORKERS = 50


class Bus:
    """A track's `.message-bus` folder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.journal = Journal(path)
        self.events = path / "events"
        self.logs = path / "logs"
        self.workers = path / "workers"
        self._spare_mailboxes: list[Path] = []
        # Watched instead of the journal, so that the orchestrator's own lines do not wake it.
        self.bell = path / "wake" / "bell"

    def open(self) -> None:
        self.journal.check_format()
        self.path.mkdir(parents=True, exist_ok=True)
        if not (self.path / ".gitignore").exists():
            write_atomically(self.path / ".gitignore", b"*\n")
        for name in ("events", "locks", "logs", "wake", "waits", "workers"):
            (self.path / name).mkdir(exist_ok=True)
        self.journal.open()
        with self.journal.mutex:
            for name in ("locks.json", "worker-status.json"):
                if not (self.path / name).exists():
                    write_json(self.path / name, {})

    def mailbox(self, worker_id: str) -> Mailbox:
        return Mailbox(self.workers / safe_name(worker_id))

    def open_mailbox(self, worker_id: str) -> None:
        """Reuses a closed one: making and deleting a folder would be a fifth of a short task's
        cost.
        """
        path = self.mailbox(worker_id).path
        if self._spare_mailboxes:
            self._spare_mailboxes.pop().rename(path)
        else:
            path.mkdir(exist_ok=True)

    def close_mailbox(self, worker_id: str) -> None:
        """From here on the bus refuses the worker."""
        spare = self.workers / f".{worker_id}"
        with suppress(FileNotFoundError):
            self.mailbox(worker_id).path.rename(spare)
            for entry in os.scandir(spare):
                shutil.rmtree(entry) if entry.is_dir(follow_symlinks=False) else os.unlink(entry)
            self._spare_mailboxes.append(spare)

    def remove_mailboxes(self, keep: Collection[str]) -> None:
        self._spare_mailboxes.clear()
        for folder in list(self.workers.iterdir()):
            if folder.name not in keep:
                Mailbox(folder).remove()

    def log(self, worker_id: str, part: str = "") -> Path:
        return self.logs / f"{worker_id}{part and '.'}{part}.log"

    def post(self, message: Message) -> None:
        """For all but the orchestrator, whom it wakes."""
        self.journal.append(message)
        self.ring()

    def ring(self) -> None:
        with suppress(OSError):  # the poll stands behind it
            self.bell.write_bytes(b".")

    def event_path(self, type: str, subject: str) -> Path:
        return self.events / f"{type}_{safe_name(subject)}.event"

    def put_event(self, message: Message, subject: str) -> None:
        write_atomically(self.event_path(message.type, subject), message.encode())

    def restore_task_events(self, events: list[tuple[str, Message]]) -> None:
        """Leaves exactly these task events, whatever a crash or a worker did to the folder."""
        wanted = {self.event_path(message.type, task).name: message for task, message in events}
        types = tuple(kind.TYPE for kind in TASK_EVENTS)
        for entry in os.scandir(self.events):
            if entry.name.startswith(types):
                message = wanted.get(entry.name)
                if message and Path(entry).read_bytes() == message.encode():
                    del wanted[entry.name]
                else:
                    Path(entry).unlink(missing_ok=True)
        for name, message in wanted.items():
            write_atomically(self.events / name, message.encode())

    def worker_status(self) -> dict[str, Json]:
        table = read_json(self.path / "worker-status.json")
        return {name: entry for name, entry in table.items() if isinstance(entry, dict)}

    def update_workers(self, changes: dict[str, Json], defaults: dict[str, Json]) -> None:
        """`defaults` fill in what a worker's entry lacks."""
        with self.journal.mutex:
            table = self.worker_status()
            for name in {**defaults, **changes}:
                table[name] = {
                    **defaults.get(name, {}),
                    **table.get(name, {}),
                    **changes.get(name, {}),
                }
            ended = [
                name
                for name, entry in table.items()
                if entry.get("status") in ("COMPLETE", "FAILED")
            ]
            for name in ended[:-_RECENT_WORKERS]:
                del table[name]
            write_json(self.path / "worker-status.json", table)
