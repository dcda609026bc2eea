"""Which files some folders hold, so that what is written afterwards can be taken out."""

import os
from collections.abc import Iterator
from pathlib import Path
from stat import S_ISDIR

from conductor.files import remove_folder


class Inventory:
    def __init__(self, folders: list[Path]) -> None:
        self._folders = folders
        self._before = dict(self._walk())

    def _walk(self) -> Iterator[tuple[str, os.stat_result]]:
        for folder in self._folders:
            for parent, folders, files in os.walk(folder):
                if ".git" in folders:
                    folders.remove(".git")  # each job gets a new one anyway
                for name in [*folders, *files]:
                    yield (path := os.path.join(parent, name)), os.lstat(path)

    def remove_what_changed(self, older_than: float) -> set[str]:
        """Returns those of the files from before that time which are now gone."""
        now = dict(self._walk())
        for path, status in now.items():
            if path not in self._before or _version(status) != _version(self._before[path]):
                remove_folder(Path(path))
        return {
            path
            for path, status in self._before.items()
            if not S_ISDIR(status.st_mode) and status.st_ctime <= older_than
            if not os.path.lexists(path)
        }


def _version(status: os.stat_result) -> tuple[int, ...]:
    if S_ISDIR(status.st_mode):
        return (status.st_mode,)
    return status.st_mode, status.st_ino, status.st_size, status.st_mtime_ns
