"""Notes that count only while the process that wrote them lives.

Each is guarded by a file lock, which the kernel drops with its process. That also works from a
sandbox that has its own pids.
"""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from conductor.files import Json, read_json, write_json


class LiveNotes:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @contextmanager
    def hold(self, note: Json) -> Iterator[str]:
        name = f"{time.time_ns()}-{os.urandom(3).hex()}"
        self.folder.mkdir(exist_ok=True)
        with FileLock(self.folder / f"{name}.held"):
            try:
                write_json(self.folder / f"{name}.json", note)
                yield name
            finally:
                self._remove(name)

    def live(self) -> dict[str, Json]:
        """The notes of living holders, oldest first.

        Two readers at once would see each other as holders.
        """
        notes = {}
        for path in sorted(self.folder.glob("*.json")):
            try:
                with FileLock(path.with_suffix(".held"), timeout=0):
                    self._remove(path.stem)
            except Timeout:
                if note := read_json(path):
                    notes[path.stem] = note
        return notes

    def _remove(self, name: str) -> None:
        for suffix in (".json", ".held"):
            (self.folder / f"{name}{suffix}").unlink(missing_ok=True)
