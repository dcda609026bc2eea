"""The tasks that are open and reached, in the order in which they should start."""

from bisect import bisect_left, insort
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from heapq import merge
from itertools import takewhile

from conductor.journal.values import TaskSpec
from conductor.schedule.records import TaskRecord

_CROWD = 16


class ReadyTasks:
    """Those that want a lock which a crowd wants have a queue of their own.

    While that lock is taken they are passed over at one stroke, not one by one at every turn.
    """

    def __init__(
        self, specs: Iterable[TaskSpec], rank: Callable[[TaskRecord], tuple[float, int]]
    ) -> None:
        self._rank = rank
        self._demand = Counter(lock for spec in specs for lock in spec.locks)
        self._queues: defaultdict[str | None, list[TaskRecord]] = defaultdict(list)

    def _queue_of(self, task: TaskRecord) -> list[TaskRecord]:
        crowded = (lock for lock in task.spec.locks if self._demand[lock] >= _CROWD)
        return self._queues[max(crowded, key=self._demand.__getitem__, default=None)]

    def add(self, task: TaskRecord) -> None:
        insort(self._queue_of(task), task, key=self._rank)

    def discard(self, task: TaskRecord) -> None:
        queue = self._queue_of(task)
        place = bisect_left(queue, self._rank(task), key=self._rank)
        if queue[place : place + 1] == [task]:
            del queue[place]

    def in_order(self, is_taken: Callable[[str], bool] = lambda _: False) -> Iterator[TaskRecord]:
        """May leave out those that want a lock which `is_taken`. That is asked again as it goes."""

        def while_free(lock: str | None, queue: list[TaskRecord]) -> Iterable[TaskRecord]:
            return queue if lock is None else takewhile(lambda _: not is_taken(lock), queue)

        return merge(*(while_free(*item) for item in self._queues.items()), key=self._rank)
