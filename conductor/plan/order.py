"""Turns declared dependencies and document order into the fewest edges that say so.

A set of tasks is an integer here, one bit for each place in the plan.
"""

from collections.abc import Iterator
from itertools import pairwise

import networkx as nx

from conductor.errors import PlanError
from conductor.plan.model import MAX_EDGES, Draft, Phase, Task
from conductor.plan.references import Resolver


def build_graph(draft: Draft) -> "nx.DiGraph[str]":
    """Also fills in each task's `declared_edges`, `depends_on` and `unit`."""
    resolver = Resolver(draft)
    tasks = {task.id: task for task in draft.tasks}
    graph: nx.DiGraph[str] = nx.DiGraph()
    graph.add_nodes_from(tasks)
    _add_declared_edges(graph, draft, resolver)
    _refuse_cycles(graph, tasks)
    _add_implied_edges(graph, draft.tasks)
    place = {name: index for index, name in enumerate(tasks)}
    for task in draft.tasks:
        task.depends_on = sorted(graph.predecessors(task.id), key=place.__getitem__)
    _form_units(graph, tasks, resolver, place)
    return graph


def _check_size(edges: int, task: Task) -> None:
    if edges > MAX_EDGES:
        raise PlanError(task.line, f"more than {MAX_EDGES:,} dependencies. Put one task between wide phases.")


def _add_declared_edges(graph: "nx.DiGraph[str]", draft: Draft, resolver: Resolver) -> None:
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
        graph.add_edges_from((other, task.id) for other in task.declared_edges)


def _refuse_cycles(graph: "nx.DiGraph[str]", tasks: dict[str, Task]) -> None:
    if nx.is_directed_acyclic_graph(graph):
        return
    knot = next((part for part in nx.strongly_connected_components(graph) if len(part) > 1), None)
    knot = knot or {next(iter(nx.nodes_with_selfloops(graph)))}
    start = min(knot, key=lambda name: tasks[name].line)
    cycle = [edge[0] for edge in nx.find_cycle(graph.subgraph(knot).reverse(), start)]
    path = " -> ".join([*cycle, cycle[0]])
    raise PlanError(tasks[cycle[0]].line, f"dependency cycle: {path} (each waits for the next). Remove one of them.")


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


def _add_implied_edges(graph: "nx.DiGraph[str]", tasks: list[Task]) -> None:
    place = {task.id: index for index, task in enumerate(tasks)}
    needed_above = {before for before, after in graph.edges if place[before] > place[after]}
    for layer in list(nx.bfs_layers(graph.reverse(copy=False), list(needed_above))) if needed_above else []:
        needed_above.update(layer)
    reached: dict[str, int] = {}  # a task and all that it is known to follow
    edges = graph.number_of_edges()
    for index, (task, wanted) in enumerate(zip(tasks, _wanted_before(tasks), strict=True)):
        covered = 1 << index
        for name in task.declared_edges:
            covered |= reached.get(name, 0)
        if wanted and task.id in needed_above:
            for name in nx.descendants(graph, task.id):
                wanted &= ~(1 << place[name])
        while wanted := wanted & ~covered:
            latest = tasks[wanted.bit_length() - 1].id
            graph.add_edge(latest, task.id)
            covered |= reached[latest]
            edges += 1
        _check_size(edges, task)
        reached[task.id] = covered
    if needed_above:
        _drop_needless_edges(graph, tasks, place)


def _drop_needless_edges(graph: "nx.DiGraph[str]", tasks: list[Task], place: dict[str, int]) -> None:
    """An edge that points up the page can make an implied one needless after the fact."""
    ancestors: dict[str, int] = {}
    for name in list(nx.topological_sort(graph)):
        direct = list(graph.predecessors(name))
        ancestors[name] = 0
        for other in direct:
            ancestors[name] |= ancestors[other]
        for other in direct:
            if ancestors[name] >> place[other] & 1 and other not in tasks[place[name]].declared_edges:
                graph.remove_edge(other, name)
            ancestors[name] |= 1 << place[other]


def _form_units(graph: "nx.DiGraph[str]", tasks: dict[str, Task], resolver: Resolver, place: dict[str, int]) -> None:
    """A unit takes in every task that lies between its members: nothing can land in its middle."""
    links = [
        (task.id, other.id)
        for task in tasks.values()
        for reference in task.lands_with
        for other in resolver.tasks(reference, task)
    ]
    if not links:
        return
    joined = graph.copy()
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
