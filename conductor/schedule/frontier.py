"""Which tasks the run has reached, kept current in time proportional to what changed."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from itertools import pairwise
from statistics import median

import networkx as nx

from conductor.graphs import (
    TaskGraph,
    graph_of,
    longest_paths_from,
    with_ancestors,
    with_descendants,
)
from conductor.journal.values import Policy, TaskSpec
from conductor.schedule.ready import ReadyTasks
from conductor.schedule.records import TaskRecord


def task_graph(specs: Collection[TaskSpec]) -> TaskGraph:
    """The plan's edges, except that a unit is a chain whose head waits for all that it needs."""
    needs = {spec.id: spec.depends_on for spec in specs}
    for unit in (spec.unit for spec in specs if spec.unit[:1] == [spec.id]):
        needs[unit[0]] = [name for member in unit for name in needs[member] if name not in unit]
        needs.update({after: [before] for before, after in pairwise(unit)})
    return graph_of(needs)


def select(graph: TaskGraph, specs: Iterable[TaskSpec], only: Collection[str]) -> set[str]:
    """What `--only` names, with its units and all that they need; with no names, every task."""
    wanted = [member for spec in specs if spec.id in only for member in spec.unit or [spec.id]]
    return with_ancestors(graph, wanted) or set(graph)


class Frontier:
    """The line between the tasks that still wait for others and those that do not.

    A task is *reached* when all that it needs is *cleared*, and cleared when it is reached and
    settled. So order passes through done and skipped tasks.
    """

    def __init__(self, tasks: Mapping[str, TaskRecord], policy: Policy) -> None:
        self._tasks = tasks
        self._defers_gates = policy.defer_gates
        specs = [task.spec for task in tasks.values()]
        self.graph = task_graph(specs)
        for task in tasks.values():
            for needed in task.needs:
                # An edit of the plan may have removed it, or put it after this task.
                if tasks.get(needed.id) is needed and not self.would_make_cycle(task, needed):
                    self.graph.add_edge(needed.id, _head_of(task))
        self.selected = select(self.graph, specs, policy.only)

        known = [time for task in tasks.values() if (time := _known_duration(task)) is not None]
        self.usual_duration = median(known) if known else None
        durations = {name: self.expected_duration(task) for name, task in tasks.items()}
        self.remaining_path = longest_paths_from(self.graph, durations)
        self._ranks = {name: (-self.remaining_path[name], n) for n, name in enumerate(tasks)}

        self._menders = [task for task in tasks.values() if task.must_mend]
        self.ready = ReadyTasks(specs, self.rank)
        self._unmet: dict[str, int] = dict(self.graph.in_degree)
        self._cleared: set[str] = set()
        self._reach([task for task in tasks.values() if self.has_reached(task)])
        for task in tasks.values():
            task.blocked_by = None
        for task in tasks.values():
            if task.has_failed:
                self._block_behind(task)

    @property
    def menders(self) -> list[TaskRecord]:
        """The tasks that have broken the branch, and have yet to mend it."""
        return [task for task in self._menders if not task.is_settled]

    def expected_duration(self, task: TaskRecord) -> float:
        if task.spec.gate or task.is_settled:
            return 0.0
        seconds = _known_duration(task)
        return (self.usual_duration or 1.0) if seconds is None else seconds

    def rank(self, task: TaskRecord) -> tuple[float, int]:
        """The lowest starts first."""
        return self._ranks[task.id]

    def would_make_cycle(self, task: TaskRecord, needed: TaskRecord) -> bool:
        return nx.has_path(self.graph, _head_of(task), needed.id)

    def unmet_needs(self, task: TaskRecord) -> list[TaskRecord]:
        """A gate that a worker needs holds its task even where gates are deferred."""
        return [
            needed
            for needed in task.needs
            if not needed.is_settled and self.graph.has_edge(needed.id, _head_of(task))
        ]

    def needs_worker(self, task: TaskRecord) -> bool:
        """In this run, sooner or later."""
        return task.is_open and not task.spec.gate and task.id in self.selected

    def has_reached(self, task: TaskRecord) -> bool:
        return not self._unmet[task.id]

    def waits_for(self, task: TaskRecord) -> list[str]:
        """The open tasks directly in its way, looking through done and skipped ones."""
        found, todo, seen = [], list(self.graph.predecessors(task.id)), set()
        for name in todo:
            if name in seen or name in self._cleared:
                continue
            seen.add(name)
            if self._is_passable(self._tasks[name]):
                todo += self.graph.predecessors(name)
            else:
                found.append(name)
        return found

    def would_reach(self, finishing: list[TaskRecord]) -> list[TaskRecord]:
        """The open tasks that would have nothing left to wait for if these were done."""
        first = finishing[0]
        if not self.has_reached(first) or first.id in self._cleared:
            return []
        met: Counter[str] = Counter()
        cleared, reached = [first], []
        for task in cleared:
            for other in self._dependants(task):
                met[other.id] += 1
                if met[other.id] < self._unmet[other.id]:
                    continue
                if other in finishing or self._is_passable(other):
                    cleared.append(other)
                if other not in finishing and other.is_open:
                    reached.append(other)
        return reached

    def settle(self, task: TaskRecord) -> None:
        """Notes that a task is done."""
        self.ready.discard(task)
        if self.has_reached(task):
            self._reach([task])

    def fail(self, task: TaskRecord) -> None:
        """Notes that a task has failed for good."""
        self.ready.discard(task)
        self._block_behind(task)

    def _dependants(self, task: TaskRecord) -> list[TaskRecord]:
        return [self._tasks[name] for name in self.graph.successors(task.id)]

    def _block_behind(self, failed: TaskRecord) -> None:
        for task in (self._tasks[name] for name in with_descendants(self.graph, [failed.id])):
            if task.is_open and not task.blocked_by:
                task.blocked_by = failed.id

    def _is_passable(self, task: TaskRecord) -> bool:
        return task.is_settled or (
            task.spec.gate and (self._defers_gates or not task.spec.is_blocking)
        )

    def _reach(self, reached: list[TaskRecord]) -> None:
        for task in reached:
            if self.needs_worker(task):
                self.ready.add(task)
            if self._is_passable(task) and task.id not in self._cleared:
                self._cleared.add(task.id)
                for other in self._dependants(task):
                    self._unmet[other.id] -= 1
                    if self.has_reached(other):
                        reached.append(other)


def _head_of(task: TaskRecord) -> str:
    return task.spec.unit[0] if task.spec.unit else task.id


def _known_duration(task: TaskRecord) -> float | None:
    return task.duration if task.spec.estimate is None else task.spec.estimate
