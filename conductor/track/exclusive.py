"""Keeps a second command away from what a first is working on."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from conductor.errors import ConductorError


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
