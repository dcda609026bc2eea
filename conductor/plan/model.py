"""What a plan is once it has been read."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from graphlib import TopologicalSorter
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    import networkx as nx

MAX_PLAN_BYTES = 10 * 1024 * 1024
MAX_TASKS = 50_000
MAX_EDGES = 1_000_000
MAX_DEPTH = 100
TOO_MANY_TASKS = f"more than {MAX_TASKS:,} tasks. Split the plan into tracks."

Standing = Literal["pending", "done", "skipped", "waiting"]


class Box(NamedTuple):
    """Where a task's mark stands. A heading without one has `mark == ""`, at the place for it."""

    line: int
    column: int
    mark: str


class Reference(NamedTuple):
    """A dependency as written, before it is matched to tasks."""

    text: str
    line: int
    is_prose: bool = False


class Remark(NamedTuple):
    line: int
    text: str


@dataclass(eq=False)
class Phase:
    title: str = ""
    line: int = 0
    number: str | None = None
    notes: str = ""
    execution: str | None = None
    depends: list[Reference] | None = None
    follows: "list[Phase]" = field(default_factory=list)  # `depends`, resolved
    tasks: "list[Task]" = field(default_factory=list, repr=False)


@dataclass(eq=False)
class Task:
    title: str
    line: int
    phase: Phase
    id: str = ""
    label: str | None = None
    has_positional_id: bool = False
    state: Standing = "pending"
    text: str = ""  # verbatim
    substance: str = ""  # the text without marks and comments
    boxes: list[Box] = field(default_factory=list)
    section: int = 0  # line of the heading above it
    is_parallel: bool = False
    keeps_order: bool = False  # a dependency of it could not be read, so it waits for all above

    gate: bool = False
    type: str = "code"
    files: list[str] = field(default_factory=list)
    inferred_files: list[str] = field(default_factory=list)  # those of `files` that come from prose
    declares_files: bool = False
    run: str | None = None
    verify: str | None = None
    acceptance: str = ""
    task_instructions: str = ""
    agent: str | None = None
    model: str | None = None
    timeout: float | None = None
    stale_after: float | None = None
    retries: int | None = None
    estimated_duration: float | None = None
    lands_with: list[Reference] = field(default_factory=list)
    deps: list[Reference] | None = None  # replaces document order
    depends: list[Reference] = field(default_factory=list)  # adds to it

    declared_edges: list[str] = field(default_factory=list)
    depends_on: list[str] = field(default_factory=list)
    unit: list[str] = field(default_factory=list)  # all that land together, in order; empty if alone

    @cached_property
    def digest(self) -> str:
        """Stands for what the task asks. Its mark, place, order and locks are no part of that."""
        asked = [self.title, self.substance, self.run, self.verify, self.acceptance, self.task_instructions]
        return hashlib.sha256(json.dumps(asked).encode()).hexdigest()[:16]

    @cached_property
    def gist(self) -> str:
        """Like `digest`, but unchanged by a note under the task."""
        return hashlib.sha256(json.dumps([self.title, self.run, self.verify]).encode()).hexdigest()[:8]

    @property
    def is_open(self) -> bool:
        return self.state in ("pending", "waiting")

    @property
    def is_work(self) -> bool:
        """Does a worker still have to do it?"""
        return self.is_open and not self.gate

    @property
    def needs_agent(self) -> bool:
        return self.run is None and not self.gate


@dataclass
class Group:
    id: str
    tasks: list[str]
    shared_resources: list[str] = field(default_factory=list)
    conflict_free: bool = True
    declared_resources: list[str] = field(default_factory=list)
    line: int = 0


@dataclass
class Draft:
    """A plan's tasks with their ids, before they are put in order."""

    tasks: list[Task] = field(default_factory=list)
    phases: list[Phase] = field(default_factory=list)
    phase_numbers: set[str] = field(default_factory=set)  # also of phases that have no task
    groups: list[Group] = field(default_factory=list)
    preamble: str = ""
    ignored_boxes: list[Remark] = field(default_factory=list)
    warnings: list[Remark] = field(default_factory=list)


@dataclass
class Plan:
    name: str
    tasks: dict[str, Task]  # in plan order
    groups: list[Group]
    preamble: str
    ignored_boxes: list[Remark]
    warnings: list[str]
    source: bytes = b""

    @cached_property
    def graph(self) -> "nx.DiGraph[str]":
        return as_graph(self.tasks)


def as_graph(tasks: dict[str, Task]) -> "nx.DiGraph[str]":
    """An edge runs from a task to one that waits for it."""
    import networkx as nx

    graph: nx.DiGraph[str] = nx.DiGraph()
    graph.add_nodes_from(tasks)
    graph.add_edges_from((name, task.id) for task in tasks.values() for name in task.depends_on)
    return graph


def in_dependency_order(tasks: dict[str, Task]) -> list[Task]:
    return [tasks[name] for name in TopologicalSorter({t.id: t.depends_on for t in tasks.values()}).static_order()]
