"""Turns declared dependencies and document order into the fewest edges that say so.

A set of tasks is an integer here, one bit for each place in the plan.
"""

from collections.abc import Iterator

import networkx as nx

from conductor.errors import PlanError
from conductor.graphs import with_ancestors, with_descendants
from conductor.plan.model import MAX_EDGES, Draft, Phase, Remark, Task, graph_of_tasks
from conductor.plan.references import Resolver
from conductor.plan.units import form_units


def put_in_order(draft: Draft) -> None:
    """Fills in each task's `declared_edges`, `depends_on` and `unit`."""
    resolver = Resolver(draft)
    tasks = {task.id: task for task in draft.tasks}
    place = {name: index for index, name in enumerate(tasks)}
    doubtful = _add_declared_edges(draft, resolver)
    if doubtful and _find_cycle(tasks):
        _drop_prose_edges(draft, doubtful)
    _refuse_cycles(tasks)
    _add_implied_edges(tasks, place)
    for task in draft.tasks:
        task.depends_on.sort(key=place.__getitem__)
    links = [
        (task.id, other.id)
        for task in draft.tasks
        for reference in task.lands_with
        for other in resolver.tasks(reference, task)
    ]
    form_units(tasks, links)


def _check_size(edges: int, task: Task) -> None:
    if edges > MAX_EDGES:
        raise PlanError(
            task.line, f"more than {MAX_EDGES:,} dependencies. Put one task between wide phases."
        )


def _add_declared_edges(draft: Draft, resolver: Resolver) -> dict[Task, set[str]]:
    """Returns the edges that only prose gives, and that point down the page."""
    doubtful = {}
    for phase in draft.phases:
        named = [other for reference in phase.depends or [] for other in resolver.phases(reference)]
        phase.follows = [other for other in named if other is not phase]
    edges = 0
    for task in draft.tasks:
        before = [
            other for reference in task.deps or [] for other in resolver.tasks(reference, task)
        ]
        in_prose: list[Task] = []
        for reference in task.depends:
            (in_prose if reference.is_prose else before).extend(
                resolver.tasks(reference, task, True)
            )
        if below := {other.id for other in in_prose if other.line > task.line} - {
            other.id for other in before
        }:
            doubtful[task] = below
        before += in_prose
        if task.deps is None:
            # Document order cannot say that a phase follows one below it.
            before += [
                t for phase in task.phase.follows if phase.line > task.line for t in phase.tasks
            ]
        task.declared_edges = list(dict.fromkeys(other.id for other in before))
        edges += len(before)
        _check_size(edges, task)
        task.depends_on = list(task.declared_edges)
    return doubtful


def _drop_prose_edges(draft: Draft, doubtful: dict[Task, set[str]]) -> None:
    """Prose can be misread, so a cycle through it is no reason to refuse the plan."""
    for task, names in doubtful.items():
        task.declared_edges = [name for name in task.declared_edges if name not in names]
        task.depends_on, task.keeps_order = list(task.declared_edges), True
        note = (
            f"task {task.id} keeps document order: "
            f"waiting for {', '.join(sorted(names))} may make a cycle."
        )
        draft.warnings.append(Remark(task.line, note))


def _find_cycle(tasks: dict[str, Task]) -> list[str]:
    """Each of its tasks waits for the next."""
    if not any(task.depends_on for task in tasks.values()):
        return []
    graph = graph_of_tasks(tasks)
    if nx.is_directed_acyclic_graph(graph):
        return []
    # From a task that lies on one: a search from every task in turn would take quadratic time.
    knots = (knot for knot in nx.strongly_connected_components(graph) if len(knot) > 1)
    knot = next(knots, None) or set(nx.nodes_with_selfloops(graph))
    first = min(knot, key=lambda name: (tasks[name].line, name))
    return [edge[0] for edge in nx.find_cycle(graph.subgraph(knot).reverse(), first)]


def _refuse_cycles(tasks: dict[str, Task]) -> None:
    if cycle := _find_cycle(tasks):
        start = cycle.index(min(cycle, key=lambda name: tasks[name].line))
        path = " -> ".join([*cycle[start:], *cycle[: start + 1]])
        message = f"dependency cycle: {path} (each waits for the next). Remove one of them."
        raise PlanError(tasks[cycle[start]].line, message)


def _wanted_before(tasks: list[Task]) -> Iterator[int]:
    """For each task, all the tasks above it that it should follow."""
    members: dict[Phase, int] = {}
    held_by: dict[Phase, int] = {}  # the gates that hold a phase, and so the phases after it
    gates = neighbours = holding_nothing = 0
    for index, task in enumerate(tasks):
        previous, phase = tasks[index - 1], task.phase
        if not (
            index and task.is_parallel and previous.is_parallel and previous.section == task.section
        ):
            neighbours = 0
        own = members.get(phase, 0)
        reach, inherited = (1 << index) - 1, 0
        if phase.depends is not None:
            reach = own
            for other in phase.follows:
                reach |= members.get(other, 0)
                inherited |= held_by.get(other, 0)
        if task.deps is not None and not task.keeps_order:
            wanted = own if task.gate else 0
        elif task.gate or task.keeps_order:
            wanted = reach
        else:
            wanted = reach & ~(own if phase.execution == "parallel" else neighbours)
        if task.deps is None and not task.gate and not task.keeps_order:
            wanted = (wanted & ~task.stated_beside | task.stated_after) & (1 << index) - 1
        held_by[phase] = inherited | (gates & reach)
        yield (wanted | held_by[phase]) & ~holding_nothing
        members[phase] = own | 1 << index
        neighbours |= task.is_parallel << index
        gates |= task.gate << index
        holding_nothing |= (task.gate and not task.is_blocking) << index


def _add_implied_edges(tasks: dict[str, Task], place: dict[str, int]) -> None:
    in_order = list(tasks.values())
    graph = graph_of_tasks(tasks)
    upward = [before for before, after in graph.edges if place[before] > place[after]]
    needed_above = with_ancestors(graph, upward)
    reached: dict[str, int] = {}  # a task and all that it is known to follow
    behind: dict[str, int] = {}  # some of what is known to follow a task, which often spares a walk
    edges = graph.number_of_edges()
    for index, (task, wanted) in enumerate(zip(in_order, _wanted_before(in_order), strict=True)):
        covered = 1 << index
        for name in task.declared_edges:
            covered |= reached.get(name, 0)
        if task.id in needed_above:
            behind[task.id] = 0
            for name in graph.successors(task.id):
                behind[task.id] |= behind.get(name, 0) | 1 << place[name]
            wanted &= ~behind[task.id]
            for name in with_descendants(graph, [task.id]) if wanted else ():
                wanted &= ~(1 << place[name])
        while wanted := wanted & ~covered:
            latest = in_order[wanted.bit_length() - 1].id
            task.depends_on.append(latest)
            graph.add_edge(latest, task.id)
            covered |= reached[latest]
            edges += 1
        _check_size(edges, task)
        reached[task.id] = covered
    if needed_above:
        _drop_needless_edges(tasks, place)


def _drop_needless_edges(tasks: dict[str, Task], place: dict[str, int]) -> None:
    """An edge that points up the page can make an implied one needless after the fact."""
    ancestors: dict[str, int] = {}
    for task in (tasks[name] for name in nx.topological_sort(graph_of_tasks(tasks))):
        indirect = 0
        for name in task.depends_on:
            indirect |= ancestors[name]
        declared = set(task.declared_edges)
        task.depends_on = [
            name for name in task.depends_on if name in declared or not indirect >> place[name] & 1
        ]
        ancestors[task.id] = indirect | sum(1 << place[name] for name in task.depends_on)
