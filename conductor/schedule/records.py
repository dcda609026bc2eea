"""What the journal says of a task, an attempt and a run."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

from conductor.messages import Json, Message
from conductor.usage import Usage


class Spec(NamedTuple):
    """As much of a task's definition as scheduling and reporting need."""

    id: str
    digest: str = ""
    title: str = ""
    depends_on: list[str] = []  # noqa: RUF012 - never changed
    locks: list[str] = []  # noqa: RUF012
    unit: list[str] = []  # noqa: RUF012
    gate: bool = False
    estimate: float | None = None
    agent: str | None = None  # None for a command
    group: str | None = None
    retries: int | None = None
    is_positional: bool = False
    gist: str = ""  # stands for its title and commands alone


@dataclass(frozen=True)
class Policy:
    jobs: int = 5
    retries: int = 2
    only: tuple[str, ...] = ()
    fail_fast: bool = False
    defer_gates: bool = False
    budget: float | None = None
    max_tokens: int | None = None

    @classmethod
    def of(cls, values: Json) -> Self:
        return cls(**{key: values[key] for key in cls.__dataclass_fields__ if key in values})


@dataclass(eq=False)
class TaskRecord:
    spec: Spec
    status: Literal["open", "done", "failed", "skipped"] = "open"
    attempt: "Attempt | None" = None  # the one in flight
    history: "list[Attempt]" = field(default_factory=list)
    blocked_by: str | None = None

    is_held: bool = False  # waits for `approve`
    is_approved: bool = False
    was_reset: bool = False
    question: str | None = None
    answers: list[tuple[str | None, str]] = field(default_factory=list)

    attempts: int = 0
    repeats_attempt: bool = False  # the next start is the same attempt over again
    failures: int = 0
    restarts: int = 0
    was_retried: bool = False
    error: str | None = None
    setback: str | None = None  # why the last start came to nothing
    extra_locks: list[str] = field(default_factory=list)
    work: str | None = None  # a commit of work that has not landed
    work_ref: str | None = None
    conflicts: dict[str, str] = field(default_factory=dict)  # path, and its blob as handed to the agent

    result: Json = field(default_factory=dict)  # the TASK_COMPLETE payload
    done_as: str | None = None  # its digest when it was done
    is_ticked: bool = False
    duration: float | None = None
    events: dict[str, Message] = field(default_factory=dict)

    @property
    def id(self) -> str:
        return self.spec.id

    @property
    def is_settled(self) -> bool:
        return self.status in ("done", "skipped")

    @property
    def is_ours(self) -> bool:
        """Has Conductor had a hand in its mark?"""
        return bool(self.history) or self.is_approved or self.was_reset


@dataclass
class Span:
    kind: Literal["lock", "check"]
    start: float
    end: float | None = None


@dataclass(eq=False)
class Attempt:
    worker_id: str
    tasks: list[TaskRecord]
    number: int
    slot: int
    locks: list[str]
    began: float
    agent: str | None = None  # None if it only runs commands
    start: Json | None = None  # the WORKER_STARTED payload: where it runs
    exit: Json | None = None  # the WORKER_EXITED payload
    landing: Json | None = None  # the LANDING payload: about to move the branch
    exited: float | None = None
    ended: float | None = None
    outcome: str | None = None
    is_superseded: bool = False
    usage: Usage = field(default_factory=Usage)
    later_locks: list[str] = field(default_factory=list)  # taken through the bus
    lock_wait: Json | None = None  # the BLOCKED payload, while it waits
    progress: Json = field(default_factory=dict)
    requests: dict[str, Json] = field(default_factory=dict)  # unanswered TREE_REQUESTs
    spans: list[Span] = field(default_factory=list)

    @property
    def lead(self) -> TaskRecord:
        return self.tasks[0]

    @property
    def host(self) -> str | None:
        return self.start.get("host") if self.start else None


@dataclass
class RunRecord:
    token: str
    began: float
    setup: dict[str, Any]  # the RUN_STARTED payload
    ending: Json | None = None  # the RUN_ENDED payload
    ended: float | None = None
    notices: list[str] = field(default_factory=list)


@dataclass
class BranchRecord:
    """`conductor/<track>` as Conductor made it."""

    tip: str | None = None
    base: str | None = None  # the user's commit that it last took in
    target: str | None = None  # the user's branch that this came from
    landed_tip: str | None = None  # the last tip that went through the checks
    merged_tip: str | None = None
    unmerged: set[str] = field(default_factory=set)  # commits of tasks


class Pause(NamedTuple):
    until: float
    in_a_row: int
