"""Answers a live worker's `conductor bus check`."""

import asyncio
from collections.abc import Callable
from dataclasses import replace

from conductor.errors import ConductorError
from conductor.hosts.interface import HostLost, WorkFolder
from conductor.isolation.base import Isolation
from conductor.journal.entries import CheckReply
from conductor.journal.values import Snapshot
from conductor.landing.preview import Preview
from conductor.orchestrator.jobs import Jobs
from conductor.schedule.records import Attempt
from conductor.track.store import TrackStore
from conductor.waiting import cancel


class CheckRequests:
    """One check at a time, for the worker's files as they were at its latest request.

    It goes on when a call gives up waiting, so that the next call can wait on.
    """

    def __init__(
        self,
        attempt: Attempt,
        store: TrackStore,
        isolation: Isolation,
        jobs: Jobs,
        wake: Callable[[], None],
    ) -> None:
        self._attempt = attempt
        self._store = store
        self._isolation = isolation
        self._jobs = jobs
        self._wake = wake
        self._check: asyncio.Future[Preview] | None = None
        self._checked: Snapshot | None = None
        self._taken: set[str] = set()

    def are_due(self) -> bool:
        requests = self._attempt.check_requests
        is_done = self._check is not None and self._check.done()
        return bool(requests) and (is_done or not requests.keys() <= self._taken)

    async def serve(self, folder: WorkFolder) -> None:
        """Starts the check or gives its answer. It does not wait for it."""
        requests = self._attempt.check_requests
        try:
            if new := [request for name, request in requests.items() if name not in self._taken]:
                self._taken.update(requests)
                await self._begin(folder, new[-1].is_repeat)
            elif self._check:
                self._reply(self._check.result())
        except HostLost:
            raise
        except ConductorError as error:  # the landing will meet it too, and knows what to do
            self._reply(Preview(False, f"The check could not be run. {error}"))

    async def _begin(self, folder: WorkFolder, is_repeat: bool) -> None:
        work = self._jobs.work_of(self._attempt)  # first: the plan may lose the task at any await
        snapshot = await self._isolation.snapshot(folder, self._attempt)
        if self._check and snapshot == self._checked and (is_repeat or not self._check.done()):
            return
        await self.close()
        self._checked = snapshot
        work = replace(work, snapshot=snapshot)
        self._check = asyncio.ensure_future(self._isolation.preview(work))
        self._check.add_done_callback(lambda _: self._wake())

    def _reply(self, preview: Preview) -> None:
        worker_id, requests = self._attempt.worker_id, self._attempt.check_requests
        self._store.record(*[CheckReply(worker_id, name, *preview) for name in requests])

    async def close(self) -> None:
        if self._check:
            await cancel(self._check)
