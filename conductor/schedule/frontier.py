"""Which tasks the run has reached, kept current in time proportional to what changed."""

from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Mapping
from graphlib import TopologicalSorter
from itertools import pairwise
from statistics import median

from conductor.graphs import reachable
from conductor.schedule.records import Policy, TaskRecord


class Frontier:
    def __init__(self, tasks: Mapping[str, TaskRecord], policy: Policy) -> None:
        self._tasks = tasks
        self._defers_gates = policy.defer_gates
        self.needs = _needs(tasks)
        self.dependants: dict[str, list[str]] = {name: [] for name in tasks}
        for name, needed in self.needs.items():
            for other in needed:
                self.dependants[other].append(name)
        wanted = [member for name in policy.only if name in tasks for member in tasks[name].spec.unit or [name]]
        self.selected = set(reachable(wanted, self.needs) or tasks)

        known = [seconds for task in tasks.values() if (seconds := _known_duration(task)) is not None]
        self.usual_duration = median(known) if known else None
        self.remaining_path: dict[str, float] = {}
        for name in TopologicalSorter(self.dependants).static_order():
            longest = max((self.remaining_path[other] for other in self.dependants[name]), default=0.0)
            self.remaining_path[name] = longest + self.expected_duration(tasks[name])
        self._priority = {name: (-self.remaining_path[name], place) for place, name in enumerate(tasks)}

        self.ready: list[TaskRecord] = []  # open, with nothing left to wait for; longest path first
        self._unmet = {name: len(needed) for name, needed in self.needs.items()}
        self._cleared: set[str] = set()
        self._reach([task for task in tasks.values() if not self._unmet[task.id]])
        for task in tasks.values():
            task.blocked_by = None
        for task in tasks.values():
            if task.status == "failed":
                self._block_behind(task)

    def expected_duration(self, task: TaskRecord) -> float:
        if task.spec.gate or task.is_settled:
            return 0.0
        seconds = _known_duration(task)
        return (self.usual_duration or 1.0) if seconds is None else seconds

    def has_reached(self, task: TaskRecord) -> bool:
        return not self._unmet[task.id]

    def waits_for(self, task: TaskRecord) -> list[str]:
        """The open tasks directly in its way, looking through done and skipped ones."""
        found, todo, seen = [], list(self.needs[task.id]), set(self._cleared)
        for name in todo:
            if name not in seen:
                seen.add(name)
                if self._is_passable(self._tasks[name]):
                    todo += self.needs[name]
                else:
                    found.append(name)
        return found

    def would_reach(self, finishing: list[TaskRecord]) -> list[TaskRecord]:
        """The open tasks that would have nothing left to wait for if these were done."""
        met: Counter[str] = Counter()
        passed = [task for task in finishing[:1] if self.has_reached(task) and task.id not in self._cleared]
        reached = []
        for task in passed:
            for other in (self._tasks[name] for name in self.dependants[task.id]):
                met[other.id] += 1
                if met[other.id] == self._unmet[other.id]:
                    passed += [other] if other in finishing or self._is_passable(other) else []
                    reached += [other] if other not in finishing and other.status == "open" else []
        return reached

    def settle(self, task: TaskRecord) -> None:
        """Notes that a task is done."""
        self._withdraw(task)
        if self.has_reached(task):
            self._reach([task])

    def fail(self, task: TaskRecord) -> None:
        """Notes that a task has failed for good."""
        self._withdraw(task)
        self._block_behind(task)

    def _block_behind(self, failed: TaskRecord) -> None:
        for task in (self._tasks[name] for name in reachable([failed.id], self.dependants)):
            if task.status == "open" and not task.blocked_by:
                task.blocked_by = failed.id

    def _is_passable(self, task: TaskRecord) -> bool:
        return task.is_settled or (task.spec.gate and self._defers_gates)

    def _reach(self, reached: list[TaskRecord]) -> None:
        for task in reached:
            if task.status == "open" and not task.spec.gate and task.id in self.selected:
                insort(self.ready, task, key=self._rank)
            if self._is_passable(task) and task.id not in self._cleared:
                self._cleared.add(task.id)
                for name in self.dependants[task.id]:
                    self._unmet[name] -= 1
                    if not self._unmet[name]:
                        reached.append(self._tasks[name])

    def _withdraw(self, task: TaskRecord) -> None:
        place = bisect_left(self.ready, self._rank(task), key=self._rank)
        if self.ready[place : place + 1] == [task]:
            del self.ready[place]

    def _rank(self, task: TaskRecord) -> tuple[float, int]:
        return self._priority[task.id]


def _known_duration(task: TaskRecord) -> float | None:
    return task.duration if task.spec.estimate is None else task.spec.estimate


def _needs(tasks: Mapping[str, TaskRecord]) -> dict[str, list[str]]:
    """The plan's edges, except that a unit is a chain whose head waits for all that any member needs."""
    needs = {name: task.spec.depends_on for name, task in tasks.items()}
    for name, task in tasks.items():
        if (unit := task.spec.unit) and unit[0] == name:
            needs[name] = list(dict.fromkeys(o for member in unit for o in needs[member] if o not in unit))
            needs.update({after: [before] for before, after in pairwise(unit)})
    return needs
