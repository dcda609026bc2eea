"""Awaiting with clear ownership: when these return or raise, the work has ended."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


async def to_the_end(work: Awaitable[T]) -> T:
    """Awaits `work` and ignores cancellation, for a step that must not be left half known."""
    future = asyncio.ensure_future(work)
    while not future.done():
        with suppress(asyncio.CancelledError):
            await asyncio.wait([future])
    return future.result()


async def off_loop(function: Callable[..., T], *args: Any) -> T:
    """Runs blocking work in a thread. A thread cannot be cancelled, so cancellation waits for it."""
    future = asyncio.get_running_loop().run_in_executor(None, function, *args)
    try:
        return await asyncio.shield(future)
    except asyncio.CancelledError:
        with suppress(Exception):
            await to_the_end(future)
        raise


async def cancel(task: "asyncio.Future[Any]") -> None:
    """Cancels `task` and waits for its clean-up. Its outcome is no longer wanted."""
    task.cancel()
    with suppress(asyncio.CancelledError, Exception):
        await to_the_end(task)
