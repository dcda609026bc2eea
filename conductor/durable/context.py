"""The public face of durable batches: owns the state folder, and decides where calls run."""

import asyncio
import contextvars
import inspect
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

from conductor.durable.batch import Batch
from conductor.durable.calls import Call, DurableError, Outcome, OutcomeUnknown
from conductor.durable.records import Records
from conductor.durable.repeats import repeat
from conductor.journal.file import Journal
from conductor.waiting import in_daemon_thread

Invoke = Callable[[Callable[[], Any], float | None], Any]
Perform = Callable[[Call, bool], Any]
_LOCK = ".lock"
_calling: contextvars.ContextVar[tuple[object, ...]] = contextvars.ContextVar("calling", default=())


class DurableContext:
    """Calls are matched with their records by position, so a rerun has to make them in the same
    order.

    `parallel=False` runs one call at a time. `asynchronous=False` also runs them in the caller's
    thread.
    """

    def __init__(
        self,
        state_dir: str | os.PathLike[str],
        asynchronous: bool = True,
        parallel: bool = True,
        max_parallelism: int = 16,
    ) -> None:
        if max_parallelism < 1:
            raise DurableError(f"max_parallelism is {max_parallelism}. Give 1 or more.")
        self._folder = Path(state_dir).absolute()
        self._is_inline = not asynchronous
        self._width = max_parallelism if parallel and asynchronous else 1
        self._lock: FileLock | None = None
        self._records: Records | None = None
        self._position = 0

    def __enter__(self) -> Self:
        self._open()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        await asyncio.to_thread(self._open)
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._lock:
            self._lock.release()
        self._lock, self._records, self._position = None, None, 0

    def _open(self) -> Records:
        if self._records is None:
            self._folder.mkdir(parents=True, exist_ok=True)
            Journal(self._folder).check_format()
            lock = FileLock(self._folder / _LOCK, thread_local=False)
            try:
                lock.acquire(timeout=0)
            except Timeout:
                raise DurableError(
                    f"The state folder {self._folder} is in use by another process or context. "
                    "Wait for it, or give each its own folder."
                ) from None
            self._lock = lock
            Journal(self._folder).open()
            self._records = Records(self._folder)
        return self._records

    def _prepare(self, calls: Iterable[Call]) -> Batch:
        if self in _calling.get():
            raise DurableError(
                "A call cannot use its own context: a replay would skip the inner calls. "
                "Open another."
            )
        listed = list(calls)
        batch = Batch(self._open(), self._position, listed)
        self._position += len(listed)
        return batch

    def durable_execute_all(self, calls: Iterable[Call]) -> list[Outcome]:
        """Outcomes in call order. A call's failure is its outcome, not an exception."""
        batch = self._prepare(calls)
        launch = partial(
            _inline if self._is_inline else _in_thread, partial(self._perform, _invoke)
        )
        with closing(batch.run(launch, self._width)) as steps:
            for step in steps:
                step()
        return batch.outcomes()

    async def durable_execute_all_async(self, calls: Iterable[Call]) -> list[Outcome]:
        """The same without blocking the event loop, on which `async` functions run."""
        batch, loop = self._prepare(calls), asyncio.get_running_loop()
        on_loop: list[Future[Any]] = []

        async def call_here(function: Callable[[], Any], timeout: float | None) -> Any:
            return await _resolve(function(), timeout)

        def invoke(function: Callable[[], Any], timeout: float | None) -> Any:
            if self._is_inline:
                work = call_here(function, timeout)
            elif inspect.isawaitable(result := function()):
                work = _resolve(result, timeout)
            else:
                return result
            try:
                on_loop.append(future := asyncio.run_coroutine_threadsafe(work, loop))
            except RuntimeError:
                raise OutcomeUnknown("The event loop was closed") from None
            return future.result()

        try:
            with closing(
                batch.run(partial(_in_thread, partial(self._perform, invoke)), self._width)
            ) as steps:
                for step in steps:
                    await asyncio.wrap_future(in_daemon_thread(step))
        finally:
            for future in on_loop:
                future.cancel()
        return batch.outcomes()

    def _perform(self, invoke: Invoke, call: Call, had_started: bool) -> Any:
        outer = _calling.set((*_calling.get(), self))
        try:
            function = partial(call.function, *call.args, **(call.kwargs or {}))
            act = partial(invoke, function, call.timeout)
            if not had_started:
                return act()
            return repeat(
                act, partial(invoke, call.reconciler, call.timeout) if call.reconciler else None
            )
        finally:
            _calling.reset(outer)

    def durable_execute(self, call: Call) -> Outcome:
        return self.durable_execute_all([call])[0]

    async def durable_execute_async(self, call: Call) -> Outcome:
        return (await self.durable_execute_all_async([call]))[0]


def is_in_use(folder: Path) -> bool:
    try:
        with FileLock(folder / _LOCK, timeout=0):
            return False
    except Timeout:
        return True


async def _resolve(result: Any, timeout: float | None) -> Any:
    return await asyncio.wait_for(result, timeout) if inspect.isawaitable(result) else result


def _invoke(function: Callable[[], Any], timeout: float | None) -> Any:
    result = function()
    if not inspect.isawaitable(result):
        return result
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:  # the caller's thread has a loop, which this very call is blocking
        return in_daemon_thread(lambda: asyncio.run(_resolve(result, timeout))).result()
    return asyncio.run(_resolve(result, timeout))


def _in_thread(perform: Perform, call: Call, had_started: bool) -> Future[Any]:
    return in_daemon_thread(partial(contextvars.copy_context().run, perform, call, had_started))


def _inline(perform: Perform, call: Call, had_started: bool) -> Future[Any]:
    future: Future[Any] = Future()
    try:
        future.set_result(perform(call, had_started))
    except Exception as error:
        future.set_exception(error)
    return future
