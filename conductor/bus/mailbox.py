"""The files through which a worker, its supervisor and the orchestrator signal. Gone when it ends."""

import os
import shutil
from pathlib import Path

from conductor.files import read_json, write_json
from conductor.messages import Json


class Mailbox:
    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self, name: str) -> Json:
        """`briefing` (who the worker is), `verdict`, `live` (what it is doing) or `exit`."""
        return read_json(self.path / f"{name}.json")

    def write(self, name: str, value: Json) -> None:
        write_json(self.path / f"{name}.json", value)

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
