"""Awaiting with clear ownership: when these return or raise, the work has ended."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from threading import Thread
from typing import Any, TypeVar

T = TypeVar("T")


async def to_the_end(work: Awaitable[T]) -> T:
    """Awaits `work` and ignores cancellation, for a step that must not be left half known."""
    future = asyncio.ensure_future(work)
    while not future.done():
        with suppress(asyncio.CancelledError):
            await asyncio.wait([future])
    return future.result()


def raise_if_cancelled() -> None:
    """Obeys a cancellation that `to_the_end` or `cancel` has passed over."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


async def off_loop(function: Callable[..., T], *args: Any) -> T:
    """Runs blocking work in a thread.

    A thread cannot be cancelled, so cancellation waits for it.
    """
    future = asyncio.get_running_loop().run_in_executor(None, function, *args)
    try:
        return await asyncio.shield(future)
    except asyncio.CancelledError:
        with suppress(Exception):
            await to_the_end(future)
        raise


def in_daemon_thread(function: Callable[[], T]) -> Future[T]:
    """For work that may never return: it takes no pool's slot, nor keeps the process alive."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    Thread(target=run, daemon=True).start()
    return future


async def cancel(task: "asyncio.Future[Any]") -> None:
    """Cancels `task` and waits for its clean-up. Its outcome is no longer wanted."""
    task.cancel()
    with suppress(asyncio.CancelledError, Exception):
        await to_the_end(task)
