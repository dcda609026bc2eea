"""Wakes the loop when a bus call rings the bell."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def woken_by(folder: Path, wake: asyncio.Event) -> Iterator[None]:
    from watchdog.events import FileModifiedEvent, FileSystemEvent, FileSystemEventHandler
    from watchdog.observers import Observer

    loop = asyncio.get_running_loop()

    class Bell(FileSystemEventHandler):
        def on_modified(self, event: FileSystemEvent) -> None:
            loop.call_soon_threadsafe(wake.set)

    observer = Observer()
    with suppress(OSError):  # out of inotify watches: the poll does the job alone
        observer.schedule(Bell(), str(folder), event_filter=[FileModifiedEvent])
        observer.start()
    try:
        yield
    finally:
        if observer.is_alive():
            observer.stop()
            observer.join()
