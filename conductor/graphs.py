"""The one graph walk that a run needs. networkx is loaded only for more, as it takes 0.2 s to import."""

from collections.abc import Iterable, Mapping


def reachable(starts: Iterable[str], edges: Mapping[str, Iterable[str]]) -> dict[str, None]:
    """`starts` and all that lies beyond them, nearest first."""
    found = dict.fromkeys(starts)
    todo = list(found)
    for name in todo:
        for other in edges[name]:
            if other not in found:
                found[other] = None
                todo.append(other)
    return found
