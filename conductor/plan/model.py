"""What a plan is once it has been read."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from conductor.graphs import TaskGraph, graph_of, with_ancestors
from conductor.states import TaskState

MAX_PLAN_BYTES = 10 * 1024 * 1024
MAX_TASKS = 50_000
MAX_EDGES = 1_000_000
MAX_DEPTH = 100
TOO_MANY_TASKS = f"more than {MAX_TASKS:,} tasks. Split the plan into tracks."


class Box(NamedTuple):
    """Where a task's mark stands. A heading without one has `mark == ""`, at the place for it."""

    line: int
    column: int
    mark: str


class Mark(NamedTuple):
    """What a plan shows of a task's state, in the signs of a markdown box."""

    sign: str
    commit: str | None = None


class NewTask(NamedTuple):
    """One that a command adds to the plan. Its words are text, and never keys or commands."""

    id: str
    title: str
    details: str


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
    """A task as the plan words it. Users' prompt templates can read its fields."""

    wording: str  # its title, as its line has it
    line: int
    phase: Phase
    id: str = ""
    label: str | None = None
    name: str = ""  # from a `name` comment
    named_phase: str = ""  # from a `phase` comment
    has_positional_id: bool = False
    state: TaskState = TaskState.PENDING
    text: str = ""  # verbatim
    substance: str = ""  # the text without marks and comments, as the digest has always taken it
    exact_text: str = ""  # the same with its `+`, `-` and `*`, and with its container's text
    last_line: int = 0
    boxes: list[Box] = field(default_factory=list)
    names_commit: bool = False  # its mark does
    section: int = 0  # line of the heading above it
    section_title: str = ""
    is_parallel: bool = False
    keeps_order: bool = False  # a dependency of it could not be read, so it waits for all above
    # What the plan says of its order outside its own keys. One bit for each place in the plan:
    stated_after: int = 0  # it follows these tasks above it
    stated_beside: int = 0  # it need not follow these
    lists_all_it_needs: bool = False  # it has a field such as "Depends on:", even one that is empty
    notes: list[str] = field(default_factory=list)  # of the headings around it, but its phase's

    gate: bool = False
    declares_gate: bool = False
    is_blocking: bool = True  # of a gate: does it hold back what follows?
    is_added: bool = False  # by `reject` or `approve`
    has_guessed_deps: bool = False  # by `annotate`
    contract: str = ""  # names and signatures that it shares with tasks that run beside it
    type: str = "code"
    files: list[str] = field(default_factory=list)
    inferred_files: list[str] = field(default_factory=list)  # those of `files` that come from prose
    declares_files: bool = False
    run: str | None = None
    verify: str | None = None
    acceptance: str = ""  # from the key
    acceptance_in_text: str = ""
    task_instructions: str = ""
    review: bool | None = None
    agent: str | None = None
    model: str | None = None
    timeout: float | None = None
    stale_after: float | None = None
    retries: int | None = None
    estimated_duration: float | None = None
    lands_with: list[Reference] = field(default_factory=list)
    lands_alone: bool = False  # `lands_with: none`
    deps: list[Reference] | None = None  # replaces document order
    depends: list[Reference] = field(default_factory=list)  # adds to it

    declared_edges: list[str] = field(default_factory=list)
    depends_on: list[str] = field(default_factory=list)
    unit: list[str] = field(default_factory=list)  # all that land together, in order; or empty

    @property
    def title(self) -> str:
        return self.name or self.wording

    @property
    def criteria(self) -> str:
        return "\n".join(filter(None, [self.acceptance, self.acceptance_in_text]))

    @cached_property
    def digest(self) -> str:
        """Stands for what the task asks.

        Its mark, name, place, order and locks are no part of that.
        """
        asked = [
            self.wording,
            self.substance,
            self.run,
            self.verify,
            self.acceptance,
            self.task_instructions,
        ]
        return hashlib.sha256(json.dumps(asked).encode()).hexdigest()[:16]

    @cached_property
    def title_digest(self) -> str:
        """Like `digest`, but unchanged by a note under the task."""
        asked = [self.wording, self.run, self.verify]
        return hashlib.sha256(json.dumps(asked).encode()).hexdigest()[:8]

    @cached_property
    def text_digest(self) -> str:
        """Changes with any of its text, also where `digest` does not."""
        return hashlib.sha256(json.dumps([self.digest, self.exact_text]).encode()).hexdigest()[:8]

    @property
    def is_open(self) -> bool:
        return self.state in (TaskState.PENDING, TaskState.WAITING)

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
    closing: str = ""  # the sections below the tasks
    refusal: Remark | None = None  # why running these tasks would not do the plan's work
    # Where the first release found other tasks in this text, the reading that this one is not.
    other_reading: "Draft | None" = None
    is_first_reading: bool = False


@dataclass
class Plan:
    name: str
    tasks: dict[str, Task]  # in plan order
    groups: list[Group]
    preamble: str
    ignored_boxes: list[Remark]
    warnings: list[str]
    source: bytes = b""
    closing: str = ""

    @cached_property
    def graph(self) -> TaskGraph:
        return graph_of_tasks(self.tasks)

    @cached_property
    def before_open_gates(self) -> set[str]:
        """The tasks whose work a person is going to look at."""
        gates = [task.id for task in self.tasks.values() if task.gate and task.is_open]
        return with_ancestors(self.graph, gates)


def graph_of_tasks(tasks: dict[str, Task]) -> TaskGraph:
    return graph_of({task.id: task.depends_on for task in tasks.values()})
