"""Shows a run while it goes on."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

from conductor.journal.message import Entry, Message
from conductor.processes import Process
from conductor.track.store import TrackStore
from conductor.views.events import describe
from conductor.views.lines import is_terminal, show

_LEAVE_TAKING = 15.0


@contextmanager
def watching(store: TrackStore, stream: TextIO) -> Iterator[Callable[[], None]]:
    """Live on a terminal, else a line for each event. Yields the function that redraws."""
    if is_terminal(stream):
        from conductor.views.live import live_view

        with live_view(store, stream) as redraw:
            yield redraw
        return

    def print_line(entry: Entry, message: Message) -> None:
        if line := describe(store.state, entry, message):
            show([line], stream)

    store.listeners.append(print_line)
    yield lambda: None


def follow(
    store: TrackStore,
    redraw: Callable[[], None],
    timeout: float | None = None,
    until: Callable[[], bool] | None = None,
) -> None:
    """Reads the journal until the run has ended, the time is up, or `until` says so."""
    began = time.monotonic()
    while store.orchestrator() and (timeout is None or time.monotonic() - began < timeout):
        if until and until():
            break
        redraw()
        time.sleep(0.1)
        store.catch_up()
    store.catch_up()


def let_orchestrator_leave(store: TrackStore) -> None:
    """After its run's end it may still be telling `notify` so."""
    writer, run = store.state.writer, store.state.run
    if not writer or not run or not run.end_time or run.token != writer.token:
        return
    while Process(*writer.process).is_alive() and 0 <= time.time() - run.end_time < _LEAVE_TAKING:
        time.sleep(0.05)
