"""What the graph shows: groups, shared files and the critical path."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from statistics import median

from conductor import claims
from conductor.plan.model import Group, Plan, Task, in_dependency_order

_PAIRS_PER_CLAIM = 100


def find_groups(declared: list[Group], tasks: dict[str, Task]) -> list[Group]:
    """The declared groups, then the graph's levels for the remaining tasks."""
    groups = list(declared)
    placed = {name for group in declared for name in group.tasks}
    taken = {group.id for group in declared}
    free_ids = (f"pg-{n}" for n in range(1, len(tasks) + len(taken) + 1) if f"pg-{n}" not in taken)
    depth, levels = _depths(tasks, lambda _: True), defaultdict(list)
    for name in tasks:
        if name not in placed:
            levels[depth[name]].append(name)
    groups += [Group(next(free_ids), levels[level]) for level in sorted(levels)]
    for group in groups:
        shared = _shared_files(tasks[name] for name in dict.fromkeys(group.tasks))
        group.shared_resources = list(dict.fromkeys([*group.declared_resources, *shared]))
        group.conflict_free = not group.shared_resources
    return groups


def _shared_files(tasks: Iterable[Task]) -> list[str]:
    owners: defaultdict[str, set[str]] = defaultdict(set)
    for task in tasks:
        for claim in task.files:
            owners[claim].add(task.id)
    # Only claims where one's fixed folder holds the other can meet; this avoids trying every pair.
    by_folder = defaultdict(list)
    for claim in owners:
        by_folder[claims.fixed_part(claim)].append(claim)
    shared = {claim for claim, names in owners.items() if len(names) > 1}
    pairs = (
        (claim, other)
        for claim in owners
        for parts in [claims.fixed_part(claim)]
        for length in range(len(parts) + 1)
        for other in by_folder.get(parts[:length], ())
    )
    for tried, (claim, other) in enumerate(pairs):
        if tried > _PAIRS_PER_CLAIM * len(owners):
            return sorted(owners)  # hundreds of globs in one folder: any of them may meet
        if (owners[claim] != owners[other] or len(owners[claim]) > 1) and claims.overlap(claim, other):
            shared.update((claim, other))
    return sorted(shared)


def durations(plan: Plan) -> dict[str, float]:
    """Each task's estimate, else the median of the others, else one. A gate costs no worker's time."""
    known = [task.estimated_duration for task in plan.tasks.values() if task.estimated_duration is not None]
    usual = median(known) if known else 1.0
    return {
        task.id: 0.0 if task.gate else usual if task.estimated_duration is None else task.estimated_duration
        for task in plan.tasks.values()
    }


def critical_path(plan: Plan, weights: dict[str, float] | None = None) -> list[str]:
    import networkx as nx

    # networkx weighs edges, so each carries the time of the task it leads to. A hair more keeps free tasks in.
    seconds = weights or durations(plan)
    graph: nx.DiGraph[str] = nx.DiGraph()
    for task in plan.tasks.values():
        for before in task.depends_on or [""]:
            graph.add_edge(before, task.id, weight=seconds[task.id] + 1e-6)
    return [name for name in nx.dag_longest_path(graph) if name]


def _depths(tasks: dict[str, Task], counts: Callable[[Task], bool]) -> dict[str, int]:
    depth: dict[str, int] = {}
    for task in in_dependency_order(tasks):
        depth[task.id] = max((depth[other] for other in task.depends_on), default=0) + counts(task)
    return depth


def widest_level(plan: Plan) -> int:
    """How many open tasks could run side by side, going by the graph's levels."""
    depth = _depths(plan.tasks, lambda task: task.is_work)
    return max(Counter(depth[task.id] for task in plan.tasks.values() if task.is_work).values(), default=0)
