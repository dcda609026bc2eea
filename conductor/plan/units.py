"""Joins tasks into units, which land together."""

from collections.abc import Iterable

import networkx as nx

from conductor.errors import PlanError
from conductor.plan.model import Task, graph_of_tasks

Link = tuple[str, str]


def form_units(tasks: dict[str, Task], links: Iterable[Link]) -> None:
    """A unit takes in every task that lies between its members: nothing can land in its middle.

    Raises PlanError, with nothing changed, if a gate lies there.
    """
    if not (links := list(links)):
        return
    graph, joined = graph_of_tasks(tasks), graph_of_tasks(tasks)
    joined.add_edges_from([*links, *(link[::-1] for link in links)])
    in_order = list(tasks.values())
    place = {name: index for index, name in enumerate(tasks)}
    units = [members for members in nx.strongly_connected_components(joined) if len(members) > 1]
    for members in units:
        first, last = (extreme(map(place.__getitem__, members)) for extreme in (min, max))
        if gate := next((task for task in in_order[first : last + 1] if task.gate), None):
            raise PlanError(
                in_order[first].line,
                f"tasks {in_order[first].id} and {in_order[last].id} land together, but the gate "
                f"{gate.id} stands between them. Move the gate or remove `lands_with`.",
            )
    for members in units:
        unit = list(nx.lexicographical_topological_sort(graph.subgraph(members), place.__getitem__))
        for name in unit:
            tasks[name].unit = unit
