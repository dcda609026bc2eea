"""What the journal says of a task, an attempt and a run."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from conductor.journal.entries import (
    Blocked,
    CheckPassed,
    CheckRequest,
    NeedsRequest,
    Progress,
    ReviewEnded,
    ReviewStarted,
    RunEnded,
    RunStarted,
    TreeRequest,
    WorkerExited,
    WorkerStarted,
)
from conductor.journal.message import Entry, Message
from conductor.journal.values import Failure, Judgement, Result, TaskSpec, Usage
from conductor.states import AttemptPhase, Outcome, RestartCause, TaskState
from conductor.text import safe_name


@dataclass(eq=False)
class TaskRecord:
    """A task over all its attempts. A reset, or an edit between runs, begins a new record."""

    spec: TaskSpec
    final_state: TaskState | None = None  # done, failed or skipped; None while it is open
    attempt: "Attempt | None" = None  # the one in flight
    history: "list[Attempt]" = field(default_factory=list)
    blocked_by: str | None = None

    is_held: bool = False  # waits for `approve`
    is_approved: bool = False
    needs_approval: bool = False  # it was added or changed where a worker could have done so
    can_land: bool = False  # its last attempt's work is finished, and a person may accept it
    is_accepted: bool = False  # they have, so its next attempt has no worker
    rejections: list[str] = field(default_factory=list)  # notes that no landing has answered yet
    must_change: bool = False  # it was rejected, so "no change" is for a person to accept
    was_reset: bool = False
    must_mend: bool = False  # it had landed, and was found to have broken the branch
    question: str | None = None
    answers: list[tuple[str | None, str]] = field(default_factory=list)

    attempts: int = 0
    repeats_attempt: bool = False  # the next start is the same attempt over again
    failures: int = 0
    restarts: int = 0
    has_had_restart_in_order: bool = False  # the one for having failed ahead of plan order
    waits_for_order: bool = False  # that restart is still to come
    was_retried: bool = False
    error: str | None = None
    why_not_landed: str | None = None  # of the last start, for the next prompt
    extra_locks: list[str] = field(default_factory=list)
    needs: "list[TaskRecord]" = field(default_factory=list)  # as its workers have found
    work: str | None = None  # a commit of work that has not landed
    work_ref: str | None = None
    conflicts: dict[str, str] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)  # a reviewer's latest, until it lands
    review_rounds: int = 0  # how often findings have gone back to its worker
    passes: list[CheckPassed] = field(default_factory=list)

    result: Result = field(default_factory=Result)
    done_as: str | None = None  # its digest when it was done
    done_at: float = 0.0
    is_ticked: bool = False
    duration: float | None = None
    events: dict[type[Entry], Message] = field(default_factory=dict)

    @property
    def id(self) -> str:
        return self.spec.id

    @property
    def short_name(self) -> str:
        """For the ids of its workers and reviewers, which name files and refs."""
        return safe_name(self.id)[:40].rstrip(".")

    @property
    def is_open(self) -> bool:
        return self.final_state is None

    @property
    def is_done(self) -> bool:
        return self.final_state is TaskState.DONE

    @property
    def has_failed(self) -> bool:
        return self.final_state is TaskState.FAILED

    @property
    def is_skipped(self) -> bool:
        return self.final_state is TaskState.SKIPPED

    @property
    def is_settled(self) -> bool:
        """May the tasks that need it go ahead?"""
        return self.is_done or self.is_skipped

    @property
    def has_our_mark(self) -> bool:
        """Has Conductor had a hand in its mark?"""
        return bool(self.history or self.rejections) or self.is_approved or self.was_reset

    @property
    def has_old_tick(self) -> bool:
        """Has it been opened again by other means than its box, which may still be ticked?"""
        return not self.is_done and (self.must_mend or bool(self.rejections))

    @property
    def landings(self) -> list[Result]:
        """Those that made a commit, oldest first. A task that was sent back has several."""
        landed = (attempt for attempt in self.history if attempt.outcome is Outcome.DONE)
        return [attempt.result for attempt in landed if attempt.result.commit_sha]


@dataclass
class Span:
    """A stretch of an attempt's time that went to a wait for a lock, or to a check."""

    kind: Literal["lock", "check"]
    start: float
    end: float | None = None


@dataclass(eq=False)
class Attempt:
    """One start of a task or a unit, from its dispatch to its outcome."""

    worker_id: str
    tasks: list[TaskRecord]
    number: int
    slot: int
    locks: list[str]
    began: float
    agent: str | None  # None if it only runs commands
    stand_ins: dict[str, str] = field(default_factory=dict)  # fallbacks, by whom they replace

    phase: AttemptPhase = AttemptPhase.PREPARING
    started: WorkerStarted | None = None
    exited: WorkerExited | None = None
    result: Result = field(default_factory=Result)  # what it is landing as
    was_accepted: bool = False  # it had no worker, and lands what a person has accepted
    outcome: Outcome | None = None
    restart_cause: RestartCause | None = None
    exit_time: float | None = None
    end_time: float | None = None
    is_superseded: bool = False  # its task has since been edited, rejected, settled or joined
    # The tasks that it cannot make done any more, should its change land all the same.
    outdated: dict[TaskRecord, RestartCause] = field(default_factory=dict)

    later_locks: list[str] = field(default_factory=list)  # taken through the bus
    lock_wait: Blocked | None = None
    progress: Progress = field(default_factory=Progress)
    requests: dict[str, TreeRequest] = field(default_factory=dict)  # unanswered, by message id
    check_requests: dict[str, CheckRequest] = field(default_factory=dict)  # likewise
    needs_requests: dict[str, NeedsRequest] = field(default_factory=dict)  # likewise
    reviews: "list[Review]" = field(default_factory=list)
    spans: list[Span] = field(default_factory=list)
    check_seconds: float | None = None  # of its latest check, if that passed

    @property
    def lead(self) -> TaskRecord:
        return self.tasks[0]

    @property
    def is_at_work(self) -> bool:
        """Has its worker yet to end?"""
        return self.phase in (AttemptPhase.PREPARING, AttemptPhase.WORKING)

    @property
    def is_being_checked(self) -> bool:
        return any(span.kind == "check" and span.end is None for span in self.spans)

    @property
    def reviewer(self) -> str | None:
        return next((task.spec.reviewer for task in self.tasks if task.spec.reviewer), None)

    @property
    def judgement(self) -> Judgement | None:
        return self.reviews[-1].judgement if self.reviews else None

    @property
    def awaits_review(self) -> bool:
        is_due = self.phase is AttemptPhase.EXITED and not self.was_accepted
        return is_due and self.reviewer is not None and self.judgement is None

    @property
    def all_locks(self) -> list[str]:
        return [*self.locks, *self.later_locks]

    @property
    def host(self) -> str | None:
        return self.started.host if self.started else None

    @property
    def ending(self) -> str | None:
        """The outcome in a word or two, for a reader."""
        return self.restart_cause or self.outcome

    @property
    def failure(self) -> Failure | None:
        return self.exited.exit.failure if self.exited else None

    @property
    def usage(self) -> Usage:
        return self.exited.exit.usage if self.exited else Usage()


@dataclass(eq=False)
class Review:
    """One start of a reviewer."""

    id: str
    subject: str
    attempt: Attempt | None  # None for the whole track
    agent: str
    slot: int
    began: float
    started: ReviewStarted | None = None
    ended: ReviewEnded | None = None
    end_time: float | None = None

    @property
    def judgement(self) -> Judgement | None:
        return self.ended.judgement if self.ended else None

    @property
    def usage(self) -> Usage:
        return self.ended.usage if self.ended else Usage()

    @property
    def ending(self) -> str:
        """In a word or two, for a reader."""
        if not self.ended:
            return "in progress"
        if self.judgement:
            return self.judgement.verdict
        return "no verdict" if self.ended.problem else "interrupted"


@dataclass
class RunRecord:
    token: str
    began: float
    started: RunStarted
    ended: RunEnded | None = None
    end_time: float | None = None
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


class Proposal(NamedTuple):
    """A task that somebody has suggested."""

    id: str
    title: str
    details: str
    from_task: str | None


class Writer(NamedTuple):
    """The one process that may change the state."""

    token: str
    command: str
    process: tuple[int, str]


class Pause(NamedTuple):
    until: float
    in_a_row: int
    since: float = 0.0  # when the first of that row began
