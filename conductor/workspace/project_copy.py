"""A throwaway copy of a project's files as they are now, for an agent that only reads."""

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from conductor.workspace.git import Git

_NOT_COPIED = {".git", ".message-bus", "node_modules", ".venv", "__pycache__"}


def project_files(root: Path, top: Path | None) -> Iterator[Path]:
    """`top` is that of its git repository, if it is in one. What git ignores is left out."""
    listed = [root]
    if top:
        names = Git(top).entries("ls-files", "-zco", "--exclude-standard", "--", str(root))
        listed = [top / name for name in names]
    for path in listed:
        yield path
        for parent, folders, files in () if path.is_symlink() else os.walk(path):
            folders[:] = [name for name in folders if name not in _NOT_COPIED]
            yield from (Path(parent, name) for name in files if name not in _NOT_COPIED)


def copy_files(names: dict[Path, Path], folder: Path) -> None:
    """Each to its name in `folder`. Copies content and never links, which would lead back."""
    folder.mkdir(parents=True, exist_ok=True)
    for source, name in names.items():
        if source.is_file() and os.access(source, os.R_OK):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileNotFoundError):  # a worker may be at it
                shutil.copyfile(source, folder / name)
