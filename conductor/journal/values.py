"""The values that stand inside entries. Like the entries, they are the stored format.

A struct is stored as an object, and a named tuple as an array. Either may gain a field that has a
default, a named tuple only at its end.
"""

from enum import StrEnum, auto
from typing import Literal, NamedTuple, Self

from msgspec import Struct, field

from conductor.durations import format_duration
from conductor.states import TaskState


class TaskSpec(Struct, frozen=True, omit_defaults=True):
    """As much of a task's definition as scheduling and reporting need."""

    id: str
    digest: str = ""
    title: str = ""
    depends_on: list[str] = []
    locks: list[str] = []
    unit: list[str] = []
    gate: bool = False
    is_blocking: bool = True
    has_guessed_deps: bool = False
    estimate: float | None = None
    agent: str | None = None  # None for a command
    group: str | None = None
    retries: int | None = None
    acceptance: str = ""
    reviewer: str | None = None  # the agent that reviews its changes, if one does
    has_positional_id: bool = field(default=False, name="is_positional")
    title_digest: str = field(default="", name="gist")
    text_digest: str = ""  # finer than `digest`, whose rules are fixed


class PlannedTask(TaskSpec, frozen=True, omit_defaults=True):
    """A task's definition, and what a reading of the plan made of it."""

    state: TaskState = field(default=TaskState.PENDING, name="standing")
    is_ticked: bool = False
    continues: str | None = None  # the id under which the journal has known it so far
    duration: float | None = None  # how long it took when it last ran
    is_reworded: bool = False  # during a run, so it starts again with its work
    needs_approval: bool = False  # a worker may have written it


class Policy(Struct, frozen=True):
    """The settings that scheduling goes by."""

    jobs: int = 5
    retries: int = 2
    only: tuple[str, ...] = ()
    fail_fast: bool = False
    defer_gates: bool = False
    budget: float | None = None
    max_tokens: int | None = None
    fallbacks: dict[str, str] = {}  # who takes each agent's tasks while it is paused


class Address(Struct, frozen=True, omit_defaults=True):
    """Where a worker runs: enough for a later run to adopt it."""

    folder: str
    supervisor: tuple[int, str] | None = None  # on this machine: its pid and start time
    # On a cluster:
    dask_worker: str = field(default="", name="worker")
    host: str | None = None
    lease: str = ""
    bus: str = ""


class Usage(NamedTuple):
    """Tokens and money, counted the same way for every agent."""

    input_tokens: int = 0  # cached ones included
    output_tokens: int = 0
    cost_usd: float | None = None  # None where the agent reports no cost
    is_estimate: bool = False  # some of it is Conductor's reckoning, and not the agent's

    @property
    def tokens(self) -> int:
        return self.input_tokens + self.output_tokens

    def plus(self, other: "Usage") -> "Usage":
        costs = [cost for cost in (self.cost_usd, other.cost_usd) if cost is not None]
        return Usage(
            self.input_tokens + other.input_tokens,
            self.output_tokens + other.output_tokens,
            round(sum(costs), 8) if costs else None,
            self.is_estimate or other.is_estimate,
        )

    def describe(self) -> str:
        parts = [f"{self.tokens:,} tokens"] if self.tokens else []
        if self.cost_usd:
            parts.append(f"${self.cost_usd:.{2 if self.cost_usd >= 0.1 else 4}f}")
        return ", ".join(parts) + (" (an estimate)" if parts and self.is_estimate else "")


class Failure(NamedTuple):
    """What an agent's program says went wrong.

    `setup` is for a person to mend, and so is `login` if it recurs. `limit` is the provider's
    trouble, which passes with time. `budget` is the run's, and `error` is the attempt's own.
    """

    kind: Literal["setup", "login", "limit", "budget", "error"]
    message: str
    resets_at: float | None = None

    @classmethod
    def of_status(cls, status: object, message: str, resets_at: float | None = None) -> Self:
        if status == 401:
            return cls("login", message)
        if status in (402, 403, 404):
            return cls("setup", message)
        if status in (408, 429) or status in range(500, 600):
            return cls("limit", message, resets_at)
        return cls("error", message)


class Verdict(Struct, frozen=True):
    """What a worker says of its own work, through the bus."""

    kind: Literal["complete", "fail", "ask", "needs"]
    text: str = ""
    no_change: bool = False
    is_final: bool = False
    needed: str | None = None  # a task's id


class Judgement(Struct, frozen=True):
    """What a reviewer says of a change."""

    verdict: Literal["pass", "fix"]
    findings: list[str] = []


class ExitCause(StrEnum):
    EXITED = auto()
    TIMEOUT = auto()
    STALE = auto()
    STOPPED = auto()
    LOST = auto()
    """Its supervisor or host died."""
    UNSTARTABLE = auto()


class Exit(Struct, frozen=True):
    """What a supervisor saw of a job's end."""

    cause: ExitCause
    code: int = -1  # 0 only for success
    step: int = 0
    seconds: float = 0.0  # the limit that was hit
    output: str = ""  # its end
    verdict: Verdict | None = None
    summary: str = ""
    usage: Usage = Usage()
    failure: Failure | None = None
    denied: tuple[str, ...] = ()
    has_used_tools: bool | None = None  # None where its output does not tell
    left_running: tuple[str, ...] = ()  # idle background commands that were ended with the agent

    @property
    def was_cut_off(self) -> bool:
        """Did it end for a reason that says nothing about the job?"""
        return self.cause in (ExitCause.STOPPED, ExitCause.LOST)

    def describe(self) -> str:
        """What went wrong, as the end of a sentence, followed by the end of the output."""
        if self.cause is ExitCause.TIMEOUT:
            what = f"timed out after {format_duration(self.seconds)}"
        elif self.cause is ExitCause.STALE:
            what = f"went stale: no output or bus call for {format_duration(self.seconds)}"
        elif self.cause is ExitCause.UNSTARTABLE:
            what = "could not be started"
        elif self.was_cut_off:
            what = "was interrupted"
        elif self.failure:
            what = f"failed: {self.failure.message}"
        elif self.code < 0:
            what = f"was killed by signal {-self.code}"
        elif self.code == 127:
            what = (
                "exited with code 127, as for a program that is not found. Is it installed, and "
                "its environment active? A relative path in a worktree finds only committed files"
            )
        else:
            what = f"exited with code {self.code}"
        return f"{what}.\n{self.output}".rstrip()


class Snapshot(Struct, frozen=True):
    """What a worker left in its worktree, as one commit on `base`."""

    base: str
    commit: str | None = None  # None if nothing changed
    files: list[str] = []
    marked: list[str] = []  # conflicted files that still hold markers
    untouched: list[str] = []  # conflicted files that are as they were handed over
    refusal: str | None = None  # why it can never land
    ignored: list[str] = []  # files that the task names and git ignores
    ignored_commit: str | None = None  # which holds those too
    side_work: str | None = None  # the folders that keep what it stashed or left on a branch


class FlagKind(StrEnum):
    CHECK_CHANGED = auto()
    TEST_DELETED = auto()
    UNDECLARED = auto()
    IGNORED = auto()
    DENIED = auto()
    LEFT_RUNNING = auto()
    FLAKY = auto()
    TEST_VANISHED = auto()
    TEST_SKIPPED = auto()
    # For these an agent's change is refused, and only a command's is flagged.
    PROTECTED = auto()
    LARGE_FILE = auto()
    SECRET = auto()
    DEPENDENCIES = auto()


class Flag(Struct, frozen=True):
    """A doubt with which a change has landed, for a person to see."""

    kind: FlagKind
    detail: str


class WorktreeUse(Struct, frozen=True):
    """How much disk a track's worktrees hold."""

    folder: str
    bytes: int


class Result(Struct, frozen=True):
    """What a done task has to show."""

    commit_sha: str | None = None
    files_modified: list[str] = []
    undeclared_files: list[str] = []
    verified: bool = False
    summary: str = ""
    flags: list[Flag] = []
    review: Literal["passed", "overruled"] | None = None
