"""The YAML graph. Every scalar is text, so that `1.10` stays `1.10`."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from conductor.errors import PlanError
from conductor.plan.formats.markdown.document import Block, Document
from conductor.plan.model import MAX_DEPTH, MAX_PLAN_BYTES, MAX_TASKS, TOO_MANY_TASKS

_GRAPH = re.compile(r"^[ \t]*+dag *:", re.I | re.M)
_NODES = re.compile(r"\bnodes *:", re.I)
_BARE_GRAPH = re.compile(r"^(?:dag|nodes|parallel_groups) *:\s*+[-\[]\s*+\{? *id *:", re.I | re.M)
_ID = re.compile(r"""\bid *: *["']?([\w.-]+)""", re.I)
_TOO_DEEP = f"YAML nested more than {MAX_DEPTH} deep. Flatten it."


class Table(dict[str, Any]):
    """A YAML mapping with lower-case keys that remembers its lines."""

    def __init__(self, line: int) -> None:
        super().__init__()
        self.line = line
        self.lines: dict[str, int] = {}


@dataclass
class Graph:
    nodes: dict[str, Table] = field(default_factory=dict)
    groups: list[Table] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)


@dataclass
class _Open:
    """A collection whose end has not been read yet."""

    value: Table | list[Any]
    anchor: str | None
    size_before: int
    key: str | None = None


def _store(parent: _Open, value: Any, line: int) -> None:
    table = parent.value
    if isinstance(table, list):
        table.append(value)
    elif parent.key is None:
        parent.key = str(value).strip().lower().replace("-", "_") if isinstance(value, str) else ""
        if parent.key in table.lines and parent.key != "<<":
            raise PlanError(line, f"the YAML key '{parent.key}' is given twice. Remove one.")
        table.lines[parent.key] = line
    else:
        if parent.key != "<<":
            table[parent.key] = value
        else:
            for inherited in value if isinstance(value, list) else [value]:
                if isinstance(inherited, Table):
                    table.update({**inherited, **table})
        parent.key = None


def _load(block: Block) -> Any:
    """Builds values from the parser's events, which lets it refuse depth and size before paying for
    them.
    """
    import yaml

    text = re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].replace("\t", "  "), block.text)
    result: list[Any] = []
    stack = [_Open(result, None, 0)]
    anchors: dict[str | None, tuple[Any, int]] = {}
    size, first_line = 0, block.start + 2
    value: Any
    try:
        for event in yaml.parse(text, Loader=getattr(yaml, "CBaseLoader", yaml.BaseLoader)):
            line = first_line + (event.start_mark.line if event.start_mark else 0)
            if isinstance(event, yaml.CollectionStartEvent):
                is_mapping = isinstance(event, yaml.MappingStartEvent)
                stack.append(_Open(Table(line) if is_mapping else [], event.anchor, size))
                size += 1
                if len(stack) > MAX_DEPTH + 1:
                    raise PlanError(line, _TOO_DEEP)
                continue
            if isinstance(event, yaml.CollectionEndEvent):
                closed = stack.pop()
                value = closed.value
                anchors[closed.anchor] = (value, size - closed.size_before)
            elif isinstance(event, yaml.ScalarEvent):
                value = (
                    None if not event.style and event.value in ("", "~", "null") else event.value
                )
                anchors[event.anchor] = (value, len(event.value) + 1)
                size += len(event.value) + 1
            elif isinstance(event, yaml.AliasEvent):
                if event.anchor not in anchors:
                    raise PlanError(
                        line, f"the YAML alias *{event.anchor} has no anchor. Quote a glob."
                    )
                value, expansion = anchors[event.anchor]
                size += expansion
                if size > MAX_PLAN_BYTES:
                    raise PlanError(line, "YAML aliases expand past 10 MB. Write the values out.")
            else:
                continue
            _store(stack[-1], value, line)
    except (yaml.YAMLError, UnicodeError) as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or "it holds a character that YAML forbids"
        if "nesting depth" in problem:  # libyaml looks ahead, and has a limit of its own
            raise PlanError(first_line + (mark.line if mark else 0), _TOO_DEEP) from None
        line = min(first_line + (mark.line if mark else 0), block.end - 1)
        raise PlanError(
            line,
            f"broken YAML: {problem}. Check the indentation, and quote values that hold `:`, `*` "
            "or `[`.",
        ) from None
    return result[0] if result else None


def _tables(graph: Table, key: str) -> list[Table]:
    items = graph.get(key) or []
    if isinstance(items, Table) and all(isinstance(item, Table) for item in items.values()):
        for name, item in items.items():
            item.setdefault("id", name)
        items = list(items.values())
    if not isinstance(items, list) or not all(isinstance(item, Table) for item in items):
        raise PlanError(
            graph.lines.get(key, graph.line), f"`{key}` must be a list of entries: `- id: …`."
        )
    return items


def graph_like_blocks(document: Document) -> list[Block]:
    return [
        block
        for block in document.blocks
        if block.kind == "fence"
        and not block.is_quoted
        and block.info.partition(" ")[0] in ("yaml", "yml", "")
        if (_GRAPH.search(block.text) and _NODES.search(block.text))
        or _BARE_GRAPH.search(block.text)
    ]


def is_the_plans(block: Block, is_inside_task: bool, labels: Collection[str | None]) -> bool:
    """Tells the plan's graph from a sample that a task is about, whose `run` must never be
    executed.
    """
    if not labels or any(match[1] in labels for match in _ID.finditer(block.text)):
        return True
    is_plainly_graph = _GRAPH.search(block.text) or re.search(
        "depends_on|parallel_groups", block.text
    )
    return bool(is_plainly_graph) and not is_inside_task


def read_graph(blocks: list[Block]) -> Graph:
    graph = Graph(blocks=blocks)
    edges = []
    for block in blocks:
        top = _load(block)
        if not isinstance(top, Table):
            raise PlanError(
                block.start + 2, "the YAML graph must start with `dag:`, then `nodes:`."
            )
        if isinstance(top.get("dag"), list):
            top["nodes"] = top["dag"]
        for table in (top, top.get("dag")):
            if isinstance(table, Table):
                graph.groups += _groups(table)
                edges += _tables(table, "edges")
                for node in _tables(table, "nodes"):
                    _add_node(graph, node)
    for edge in edges:
        before, after = edge.get("from"), graph.nodes.get(str(edge.get("to")))
        if after is None or not isinstance(before, str):
            raise PlanError(edge.line, "an edge needs `from` and `to`, each the id of a node.")
        after.setdefault("from-edges", []).append(before)  # no key of a node keeps a hyphen
    return graph


def _groups(graph: Table) -> list[Table]:
    """A group may also be a bare list of ids, or such a list under its name."""
    listed, groups = graph.get("parallel_groups") or [], []
    for name, group in (
        listed.items() if isinstance(listed, Table) else ((None, item) for item in listed)
    ):
        table = (
            group
            if isinstance(group, Table)
            else Table(graph.lines.get("parallel_groups", graph.line))
        )
        table.setdefault("id", name)
        table.setdefault("tasks", group if isinstance(group, list) else [])
        groups.append(table)
    return groups


def _add_node(graph: Graph, node: Table) -> None:
    name = node.get("id")
    if not isinstance(name, str) or not (name := name.strip()):
        raise PlanError(node.line, 'this node has no id. Add one, such as `id: "1.1"`.')
    if name in graph.nodes:
        first = graph.nodes[name].line
        raise PlanError(
            node.line, f"duplicate node '{name}', first at line {first}. Give each its own id."
        )
    if len(graph.nodes) >= MAX_TASKS:
        raise PlanError(node.line, TOO_MANY_TASKS)
    graph.nodes[name] = node
