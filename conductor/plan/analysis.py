"""What the graph shows: groups, shared files and the critical path."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from statistics import median

import networkx as nx

from conductor import lock_names
from conductor.graphs import TaskGraph, levels, longest_paths_from
from conductor.plan.model import Group, Plan, Task

_PAIRS_PER_LOCK = 100


def find_groups(declared: list[Group], plan: Plan) -> list[Group]:
    """The declared groups, then the graph's levels for the remaining tasks."""
    tasks, groups = plan.tasks, list(declared)
    placed = {name for group in declared for name in group.tasks}
    taken = {group.id for group in declared}
    free_ids = (f"pg-{n}" for n in range(1, len(tasks) + len(taken) + 1) if f"pg-{n}" not in taken)
    level_of, by_level = levels(plan.graph), defaultdict(list)
    for name in tasks:
        if name not in placed:
            by_level[level_of[name]].append(name)
    groups += [Group(next(free_ids), by_level[level]) for level in sorted(by_level)]
    for group in groups:
        shared = shared_files(tasks[name] for name in dict.fromkeys(group.tasks))
        group.shared_resources = list(dict.fromkeys([*group.declared_resources, *shared]))
        group.conflict_free = not group.shared_resources
    return groups


def shared_files(tasks: Iterable[Task]) -> list[str]:
    owners: defaultdict[str, set[str]] = defaultdict(set)
    for task in tasks:
        for lock in task.files:
            owners[lock].add(task.id)
    if not owners:
        return []
    # Only locks where one's fixed folder holds the other can meet; this avoids trying every pair.
    by_folder = defaultdict(list)
    for lock in owners:
        by_folder[lock_names.fixed_part(lock)].append(lock)
    shared = {lock for lock, names in owners.items() if len(names) > 1}
    pairs = (
        (lock, other)
        for lock in owners
        for parts in [lock_names.fixed_part(lock)]
        for length in range(len(parts) + 1)
        for other in by_folder.get(parts[:length], ())
    )
    for tried, (lock, other) in enumerate(pairs):
        if tried > _PAIRS_PER_LOCK * len(owners):
            return sorted(owners)  # hundreds of globs in one folder: any of them may meet
        if (owners[lock] != owners[other] or len(owners[lock]) > 1) and lock_names.overlap(
            lock, other
        ):
            shared.update((lock, other))
    return sorted(shared)


def durations(plan: Plan) -> dict[str, float]:
    """Each task's estimate, else the median of the others, else one.

    A gate costs no worker's time.
    """
    known = [
        task.estimated_duration
        for task in plan.tasks.values()
        if task.estimated_duration is not None
    ]
    usual = median(known) if known else 1.0
    return {
        task.id: 0.0
        if task.gate
        else usual
        if task.estimated_duration is None
        else task.estimated_duration
        for task in plan.tasks.values()
    }


def critical_path(plan: Plan, weights: dict[str, float] | None = None) -> list[str]:
    # networkx weighs edges, so each carries the time of the task that it leads to. A hair more
    # keeps in the tasks that take no time.
    seconds = weights or durations(plan)
    graph: TaskGraph = nx.DiGraph()
    for task in plan.tasks.values():
        for before in task.depends_on or [""]:
            graph.add_edge(before, task.id, weight=seconds[task.id] + 1e-6)
    return [name for name in nx.dag_longest_path(graph) if name]


def widest_level(plan: Plan) -> int:
    """How many open tasks could run side by side, going by the graph's levels."""
    work = {task.id: int(task.is_work) for task in plan.tasks.values()}
    level_of = longest_paths_from(plan.graph.reverse(copy=False), work)
    return max(Counter(level_of[name] for name in work if work[name]).values(), default=0)
