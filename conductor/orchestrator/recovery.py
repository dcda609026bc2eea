"""How a writer takes a track over from the last one, and how it leaves it."""

from contextlib import suppress

from msgspec.structs import replace

from conductor.errors import ConductorError, explain
from conductor.isolation.base import Isolation
from conductor.journal.entries import RunEnded
from conductor.track.events import tidy_bus
from conductor.track.mirrors import Mirrors
from conductor.track.store import TrackStore
from conductor.waiting import off_loop
from conductor.workers.handle import end_leftovers


async def recover(store: TrackStore, isolation: Isolation) -> bool:
    """Ends what the last run left, except its workers. Returns whether that run crashed."""
    has_crashed = store.state.has_open_run
    if has_crashed:
        await off_loop(end_leftovers, store.track.owner)
    await isolation.recover(has_crashed)
    return has_crashed


async def end_run(
    store: TrackStore, isolation: Isolation, mirrors: Mirrors, ended: RunEnded
) -> None:
    with suppress(ConductorError, OSError):  # a report must not keep the run from ending
        ended = replace(ended, worktrees=await isolation.look_around())
    try:
        mirrors.update(is_final=True)
        tidy_bus(store, keep=[attempt.worker_id for attempt in store.state.at_work])
        store.record(ended)
        store.bus.journal.sync()
    except OSError as error:
        raise ConductorError(ended.error or explain(error)) from None
