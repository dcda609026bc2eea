"""The questions that Conductor asks of a graph of tasks. networkx answers them."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import networkx as nx

TaskGraph: TypeAlias = "nx.DiGraph[str]"

_END = ""  # no task has this id


def graph_of(needs: Mapping[str, Iterable[str]]) -> TaskGraph:
    """An edge runs from a task to one that waits for it."""
    graph: TaskGraph = nx.DiGraph()
    graph.add_nodes_from(needs)
    graph.add_edges_from((before, task) for task, needed in needs.items() for before in needed)
    return graph


def with_descendants(graph: TaskGraph, tasks: Iterable[str]) -> set[str]:
    return {task for layer in nx.bfs_layers(graph, list(tasks)) for task in layer}


def with_ancestors(graph: TaskGraph, tasks: Iterable[str]) -> set[str]:
    return with_descendants(graph.reverse(copy=False), tasks)


def levels(graph: TaskGraph) -> dict[str, int]:
    """For each task, how many stand before it on the longest chain that leads to it."""
    generations = nx.topological_generations(graph)
    return {task: level for level, tasks in enumerate(generations) for task in tasks}


def longest_paths_from(graph: TaskGraph, weights: Mapping[str, float]) -> dict[str, float]:
    """For each task, the weight of the heaviest path that starts with it."""
    # Those are the shortest paths back from the end, once the weights are negated. Of networkx's
    # ways to find them, Goldberg-Radzik is the one that stays linear on a graph with no cycle.
    back: TaskGraph = nx.DiGraph()
    back.add_node(_END)
    for task in graph:
        for after in graph[task] or [_END]:
            back.add_edge(after, task, weight=-weights[task])
    distances = nx.goldberg_radzik(back, _END)[1]
    return {task: -distances[task] for task in graph}
