"""Turns declared dependencies and document order into the fewest edges that say so.

A set of tasks is an integer here, one bit for each place in the plan.
"""

from collections.abc import Iterator
from graphlib import CycleError
from itertools import pairwise

from conductor.errors import PlanError
from conductor.graphs import reachable
from conductor.plan.model import MAX_EDGES, Draft, Phase, Task, as_graph, in_dependency_order
from conductor.plan.references import Resolver


def put_in_order(draft: Draft) -> None:
    """Fills in each task's `declared_edges`, `depends_on` and `unit`."""
    resolver = Resolver(draft)
    tasks = {task.id: task for task in draft.tasks}
    place = {name: index for index, name in enumerate(tasks)}
    _add_declared_edges(draft, resolver)
    _refuse_cycles(tasks)
    _add_implied_edges(tasks, place)
    for task in draft.tasks:
        task.depends_on.sort(key=place.__getitem__)
    _form_units(tasks, resolver, place)


def _check_size(edges: int, task: Task) -> None:
    if edges > MAX_EDGES:
        raise PlanError(task.line, f"more than {MAX_EDGES:,} dependencies. Put one task between wide phases.")


def _add_declared_edges(draft: Draft, resolver: Resolver) -> None:
    for phase in draft.phases:
        named = [other for reference in phase.depends or [] for other in resolver.phases(reference)]
        phase.follows = [other for other in named if other is not phase]
    edges = 0
    for task in draft.tasks:
        before = [other for reference in task.deps or [] for other in resolver.tasks(reference, task)]
        before += [other for reference in task.depends for other in resolver.tasks(reference, task, True)]
        if task.deps is None:
            # Document order cannot say that a phase follows one below it.
            before += [t for phase in task.phase.follows if phase.line > task.line for t in phase.tasks]
        task.declared_edges = list(dict.fromkeys(other.id for other in before))
        edges += len(before)
        _check_size(edges, task)
        task.depends_on = list(task.declared_edges)


def _refuse_cycles(tasks: dict[str, Task]) -> None:
    try:
        in_dependency_order(tasks)
    except CycleError as error:
        cycle = error.args[1][:0:-1]
        start = cycle.index(min(cycle, key=lambda name: tasks[name].line))
        path = " -> ".join([*cycle[start:], *cycle[: start + 1]])
        message = f"dependency cycle: {path} (each waits for the next). Remove one of them."
        raise PlanError(tasks[cycle[start]].line, message) from None


def _wanted_before(tasks: list[Task]) -> Iterator[int]:
    """For each task, all the tasks above it that it should follow."""
    members: dict[Phase, int] = {}
    gates = neighbours = 0
    for index, task in enumerate(tasks):
        previous, phase = tasks[index - 1], task.phase
        if not (index and task.is_parallel and previous.is_parallel and previous.section == task.section):
            neighbours = 0
        own = members.get(phase, 0)
        reach = (1 << index) - 1
        if phase.depends is not None:
            reach = own
            for other in phase.follows:
                reach |= members.get(other, 0)
        if task.deps is not None and not task.keeps_order:
            wanted = own if task.gate else 0
        elif task.gate or task.keeps_order:
            wanted = reach
        else:
            wanted = reach & ~(own if phase.execution == "parallel" else neighbours)
        yield wanted | (gates & reach)
        members[phase] = own | 1 << index
        neighbours |= task.is_parallel << index
        gates |= task.gate << index


def _add_implied_edges(tasks: dict[str, Task], place: dict[str, int]) -> None:
    in_order = list(tasks.values())
    needed_above = reachable(
        [name for task in in_order for name in task.depends_on if place[name] > place[task.id]],
        {task.id: task.depends_on for task in in_order},
    )
    dependants: dict[str, list[str]] = {name: [] for name in tasks}
    for task in in_order:
        for name in task.depends_on:
            dependants[name].append(task.id)
    reached: dict[str, int] = {}  # a task and all that it is known to follow
    edges = sum(map(len, dependants.values()))
    for index, (task, wanted) in enumerate(zip(in_order, _wanted_before(in_order), strict=True)):
        covered = 1 << index
        for name in task.declared_edges:
            covered |= reached.get(name, 0)
        for name in reachable([task.id], dependants) if wanted and task.id in needed_above else ():
            wanted &= ~(1 << place[name])
        while wanted := wanted & ~covered:
            latest = in_order[wanted.bit_length() - 1].id
            task.depends_on.append(latest)
            dependants[latest].append(task.id)
            covered |= reached[latest]
            edges += 1
        _check_size(edges, task)
        reached[task.id] = covered
    if needed_above:
        _drop_needless_edges(tasks, place)


def _drop_needless_edges(tasks: dict[str, Task], place: dict[str, int]) -> None:
    """An edge that points up the page can make an implied one needless after the fact."""
    ancestors: dict[str, int] = {}
    for task in in_dependency_order(tasks):
        indirect = 0
        for name in task.depends_on:
            indirect |= ancestors[name]
        declared = set(task.declared_edges)
        task.depends_on = [name for name in task.depends_on if name in declared or not indirect >> place[name] & 1]
        ancestors[task.id] = indirect | sum(1 << place[name] for name in task.depends_on)


def _form_units(tasks: dict[str, Task], resolver: Resolver, place: dict[str, int]) -> None:
    """A unit takes in every task that lies between its members: nothing can land in its middle."""
    links = [
        (task.id, other.id)
        for task in tasks.values()
        for reference in task.lands_with
        for other in resolver.tasks(reference, task)
    ]
    if not links:
        return
    import networkx as nx

    graph, joined = as_graph(tasks), as_graph(tasks)
    joined.add_edges_from([*links, *(link[::-1] for link in links)])
    in_order = list(tasks.values())
    for members in nx.strongly_connected_components(joined):
        if len(members) == 1:
            continue
        places = sorted(place[name] for name in members)
        spanned = [task for start, end in pairwise(places) for task in in_order[start : end + 1]]
        if gate := next((task for task in spanned if task.gate), None):
            first, last = in_order[places[0]], in_order[places[-1]]
            raise PlanError(
                first.line,
                f"tasks {first.id} and {last.id} land together, but the gate {gate.id} stands between them. "
                "Move the gate or remove `lands_with`.",
            )
        unit = list(nx.lexicographical_topological_sort(graph.subgraph(members), key=place.__getitem__))
        for name in unit:
            tasks[name].unit = unit
