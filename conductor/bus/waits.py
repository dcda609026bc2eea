"""Who waits for whom. Pure: it is handed the locks and the queue."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from conductor.lock_names import any_overlap, overlap


class Wait(NamedTuple):
    id: str
    worker_id: str
    locks: tuple[str, ...]


class WaitGraph:
    """Says who is in the way of each wait for locks, and who is in a deadlock."""

    def __init__(self, holders: Mapping[str, str], queue: list[Wait]) -> None:
        """`holders` maps each lock to its worker; `queue` is oldest first."""
        self.queue = queue
        self.blockers: dict[
            str, dict[str, str]
        ] = {}  # by wait: the worker in the way, and its lock
        self._edges: dict[str, set[str]] = {}
        for wait in queue:
            self.blockers[wait.id] = {}
            for lock, holder in holders.items():
                if holder != wait.worker_id and any(overlap(lock, wanted) for wanted in wait.locks):
                    self._block(wait, holder, lock)
        # First come, first served, except behind a worker that is itself waiting for the newcomer.
        for position, wait in enumerate(queue):
            for earlier in queue[:position]:
                competes = any_overlap(wait.locks, earlier.locks)
                if competes and not self._path([earlier.worker_id], wait.worker_id):
                    self._block(wait, earlier.worker_id, earlier.locks[0])

    def _block(self, wait: Wait, worker_id: str, lock: str) -> None:
        self.blockers[wait.id].setdefault(worker_id, lock)
        self._edges.setdefault(wait.worker_id, set()).add(worker_id)

    def _path(self, starts: Iterable[str], goal: str) -> list[str]:
        paths = [[start] for start in sorted(starts)]
        seen = set()
        for path in paths:
            if path[-1] == goal:
                return path
            if path[-1] not in seen:
                seen.add(path[-1])
                paths += [[*path, following] for following in sorted(self._edges.get(path[-1], ()))]
        return []

    def cycle_through(self, worker_id: str) -> list[str]:
        """The workers of a deadlock that this one is part of, starting with it; else empty."""
        path = self._path(self._edges.get(worker_id, ()), worker_id)
        return [worker_id, *path[:-1]] if path else []
