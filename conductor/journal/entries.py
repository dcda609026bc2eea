"""Every message that Conductor writes: its fields, who writes it, and what recovery does with it.

These declarations are format version 1. An entry may gain a field that has a default. Any other
change needs a new version and a migration; `field(name=...)` renames a field in the code alone.
An entry that says nothing of recovery is simply replayed.
"""

from typing import Any, Literal

from msgspec import Struct, field

from conductor.journal.message import Entry, Message, from_json
from conductor.journal.values import (
    Address,
    Exit,
    Failure,
    Judgement,
    PlannedTask,
    Policy,
    Result,
    Snapshot,
    Usage,
    WorktreeUse,
)
from conductor.states import ExitCode, HaltReason, RestartCause


class BusInit(Entry, frozen=True):
    """The first line of every journal, by whoever opens it first."""

    TYPE = "BUS_INIT"
    version: int


# A person


class PersonsEntry(Entry, frozen=True):
    """Written by `approve` or `reject`, during a run or between runs."""


class Approved(PersonsEntry, frozen=True):
    """Passes a gate, or releases a task. It counts only while that is open and has this digest."""

    TYPE = "APPROVED"
    task_id: str
    digest: str
    note: str | None = None


class Rejected(PersonsEntry, frozen=True):
    """The task is open again, and starts with the note. Its commit stays.

    It counts only while the task has this digest. Its old tick is not believed.
    """

    TYPE = "REJECTED"
    task_id: str
    digest: str
    note: str


class TaskAdded(PersonsEntry, frozen=True):
    """The task is about to be written into the plan. If it is not there, nothing follows."""

    TYPE = "TASK_ADDED"
    task_id: str
    title: str
    details: str
    before: str | None  # the gate that it stands above; None at the plan's end
    digest: str


class ProposalDeclined(PersonsEntry, frozen=True):
    """The proposal is shown no more."""

    TYPE = "PROPOSAL_DECLINED"
    proposal_id: str
    note: str


# The orchestrator: a track and its runs


class OrchestratorEntry(Entry, frozen=True):
    """Written by the track's one writer: `execute`, or a command such as `stop` between runs.

    It counts only if its message has the `run` of the latest `WriterStarted`.
    """


class WriterStarted(OrchestratorEntry, frozen=True):
    """This process has the track to itself. If it is dead, so is its run."""

    TYPE = "BUS_CLAIMED"
    command: str
    process: tuple[int, str]  # its pid and start time


class PlanRead(OrchestratorEntry, frozen=True):
    """The tasks from here on: at a writer's start, and after each edit during a run.

    An attempt at a task that none of these continues, or that is reworded, will not land.
    """

    TYPE = "PLAN_READ"
    tasks: list[PlannedTask]
    groups: dict[str, list[str]]


class DraftSeen(OrchestratorEntry, frozen=True):
    """The plan has been saved during the run, or is back at the version that the run follows.

    If no `PlanRead` follows a draft, the next writer takes it in as this run would have.
    """

    TYPE = "DRAFT_SEEN"
    is_withdrawn: bool = False


class RunStarted(Policy, OrchestratorEntry, frozen=True):
    """Opens the failed tasks again. With no `RunEnded`, the next run ends its stray processes."""

    TYPE = "RUN_STARTED"
    isolation: Literal["worktree", "shared"] = "shared"
    cluster: str | None = None
    branch: str | None = None
    from_red: bool = False
    options: dict[str, Any] | None = None  # of `execute`, by the name of their setting


class RunEnded(OrchestratorEntry, frozen=True, omit_defaults=True):
    """No worker is left. An attempt that had exited stays in flight, for the next run to land."""

    TYPE = "RUN_ENDED"
    exit_code: ExitCode
    reason: HaltReason | None = None
    error: str | None = None
    merge_left: str | None = None  # why the final merge is left to the user
    is_unmerged: bool = False  # as the user asked
    worktrees: WorktreeUse | None = None


class Notice(OrchestratorEntry, frozen=True):
    """Something that the user should know, said once in a run."""

    TYPE = "NOTICE"
    text: str


class Notified(OrchestratorEntry, frozen=True):
    """`notify` has run for this call for a person. Without it, the next run has it run again."""

    TYPE = "NOTIFIED"
    key: str


class TaskReset(OrchestratorEntry, frozen=True):
    """A person reopened these. Their attempts so far no longer count."""

    TYPE = "TASK_RESET"
    task_ids: list[str]


class TaskReopened(OrchestratorEntry, frozen=True):
    """This done task or unit has broken the branch, as a fresh check shows. Its commit stays.

    It spends a retry, and nothing else starts until it is done again. Its old tick is not believed.
    """

    TYPE = "TASK_REOPENED"
    task_ids: list[str]
    error: str
    is_final: bool  # it fails, as no attempt can follow


class TaskSkipped(OrchestratorEntry, frozen=True):
    """A person marked it `[-]` during the run."""

    TYPE = "TASK_SKIPPED"
    task_id: str


class TicksWritten(OrchestratorEntry, frozen=True):
    """The plan shows these as done, so an empty box means that a person has reopened the task.

    Without it, the next run writes the tick again.
    """

    TYPE = "TICKS_WRITTEN"
    task_ids: list[str]


class AgentPaused(OrchestratorEntry, frozen=True):
    """The agent gets no task before `until`, in this run or a later one."""

    TYPE = "AGENT_PAUSED"
    agent: str
    reason: str
    until: float
    in_a_row: int


class DeadlockResolved(OrchestratorEntry, frozen=True):
    """For readers. The victim's `TaskRequeued` follows."""

    TYPE = "DEADLOCK_RESOLVED"
    cycle: list[str]
    victim: str
    action: str = "stop the victim and restart it with its locks"


class WorkDropped(OrchestratorEntry, frozen=True):
    """`conductor clean` is about to delete all work that did not land."""

    TYPE = "WORK_DROPPED"


# The orchestrator: an attempt, step by step


class WorkerDispatched(OrchestratorEntry, frozen=True):
    """An attempt has a slot and its declared locks. If nothing follows, it restarts for free."""

    TYPE = "WORKER_DISPATCHED"
    worker_id: str
    task_id: str
    task_ids: list[str]  # the open members of a unit, else the one task
    attempt: int
    parallel_group: str | None
    slot: int
    locks: list[str]
    stand_ins: dict[str, str] = field(
        default_factory=dict
    )  # for those of its agents that are paused


class WorkerStarted(OrchestratorEntry, frozen=True):
    """Written before the supervisor gets the job. If nothing follows, the worker is adopted."""

    TYPE = "WORKER_STARTED"
    worker_id: str
    task_id: str
    address: Address
    host: str | None
    token: str  # marks every process of the job
    # Each conflicted path, and its blob as handed to the agent.
    conflicts: dict[str, str] = field(default_factory=dict)


class TreeReply(OrchestratorEntry, frozen=True):
    """Answers a `TreeRequest`. An adopted worker's requests that lack one are served again."""

    TYPE = "TREE_REPLY"
    worker_id: str
    request: str  # the id of its message
    locks: list[str] = field(name="claims")


class CheckReply(OrchestratorEntry, frozen=True):
    """Answers a `CheckRequest`. An adopted worker's requests that lack one are served again."""

    TYPE = "CHECK_REPLY"
    worker_id: str
    request: str  # the id of its message
    would_land: bool
    text: str


class NeedsReply(OrchestratorEntry, frozen=True):
    """Answers a `NeedsRequest`. An adopted worker's requests that lack one are served again."""

    TYPE = "NEEDS_REPLY"
    worker_id: str
    request: str  # the id of its message
    refusal: str | None


class NeedAdded(OrchestratorEntry, frozen=True):
    """The attempt's task waits for that one too, until it is done, edited or reset."""

    TYPE = "NEED_ADDED"
    worker_id: str
    needed: str


class WorkerExited(OrchestratorEntry, frozen=True):
    """The work is saved, and the slot and work folder are free.

    If nothing follows, the next run judges this exit and lands the work without doing it again.
    """

    TYPE = "WORKER_EXITED"
    worker_id: str
    task_id: str
    exit: Exit
    was_unwatched: bool = False  # it was adopted, so it may have died with an orchestrator
    work: str | None = None  # the commit, in a worktree
    work_ref: str | None = None
    snapshot: Snapshot | None = None
    # In a shared folder: those written under its locks.
    files: list[str] = field(default_factory=list)
    ignored_ref: str | None = None  # where the snapshot's ignored files are saved
    has_only_notes: bool = False  # all that it changed is undeclared text in the track's folder

    @property
    def claims_no_change(self) -> bool:
        return self.exit.verdict is not None and self.exit.verdict.no_change


class CheckStarted(OrchestratorEntry, frozen=True):
    """For the timeline. A check that was cut short runs again."""

    TYPE = "CHECK_STARTED"
    worker_id: str
    task_id: str
    commit: str | None


class CheckEnded(OrchestratorEntry, frozen=True):
    """For the timeline, whether it passed, failed or was cancelled."""

    TYPE = "CHECK_ENDED"
    worker_id: str
    task_id: str
    seconds: float | None = None  # that a pass took, without its waits and reruns


class Landing(OrchestratorEntry, frozen=True):
    """The branch is about to move to the result's commit.

    If nothing follows, git says whether it did: the task is then done, or else queues again.
    """

    TYPE = "LANDING"
    worker_id: str
    task_id: str
    result: Result


# The orchestrator: a review, of an attempt's change or of the whole track


class ReviewDispatched(OrchestratorEntry, frozen=True):
    """A review has a slot. If nothing follows, it does not count, and another is begun."""

    TYPE = "REVIEW_DISPATCHED"
    review_id: str
    subject: str  # the attempt's worker id; for the track, a name for what has landed so far
    agent: str
    slot: int


class ReviewStarted(OrchestratorEntry, frozen=True):
    """Written before the supervisor gets the job. If nothing follows, the reviewer is adopted."""

    TYPE = "REVIEW_STARTED"
    review_id: str
    address: Address
    token: str


class ReviewEnded(OrchestratorEntry, frozen=True):
    """A judgement stands for its subject, in this run or a later one."""

    TYPE = "REVIEW_ENDED"
    review_id: str
    judgement: Judgement | None = None
    usage: Usage = Usage()
    problem: str | None = None  # why it has no judgement, if that is the reviewer's own doing
    failure: Failure | None = None


# The orchestrator: an attempt's outcome, which frees its locks


class TaskComplete(Result, OrchestratorEntry, frozen=True, kw_only=True):
    """The task is done. A unit gets one for each member. Also an event."""

    TYPE = "TASK_COMPLETE"
    worker_id: str
    task_id: str
    unblocks: list[str] = field(default_factory=list)


class TaskRetry(OrchestratorEntry, frozen=True):
    """The attempt failed, and another follows."""

    TYPE = "TASK_RETRY"
    worker_id: str
    task_id: str
    attempt: int
    error: str


class TaskFailed(OrchestratorEntry, frozen=True):
    """The attempt failed, and none follows. A unit gets one for each member. Also an event."""

    TYPE = "TASK_FAILED"
    worker_id: str
    task_id: str
    attempt: int
    error: str
    was_retried: bool


class TaskRequeued(OrchestratorEntry, frozen=True):
    """The attempt starts again for free, holding `locks` as well."""

    TYPE = "TASK_REQUEUED"
    worker_id: str
    task_id: str
    attempt: int
    cause: RestartCause
    reason: str | None  # for the next prompt
    locks: list[str]
    is_counted: bool  # towards the limit on free restarts


class TaskWaiting(OrchestratorEntry, frozen=True):
    """The worker asked a question, and the task waits for an `Approved`."""

    TYPE = "TASK_WAITING"
    worker_id: str
    task_id: str
    attempt: int
    question: str
    can_land: bool = False  # a person may accept the attempt's work as it is


# The orchestrator: what follows from the state. A run writes any that a crash left out.


class TaskBlocked(OrchestratorEntry, frozen=True):
    """A task that it needs has failed. Also an event."""

    TYPE = "TASK_BLOCKED"
    task_id: str
    blocked_by: str
    reason: str


class DepReady(OrchestratorEntry, frozen=True):
    """All that the task needs is done. Also an event."""

    TYPE = "DEP_READY"
    task_id: str
    dependencies: list[str]


# The orchestrator: what checks have shown


class CheckPassed(OrchestratorEntry, frozen=True):
    """The commands passed on this tree, so the task need not run them on it again."""

    TYPE = "CHECK_PASSED"
    tree: str
    commands: list[str]
    setup: str | None
    is_fresh: bool  # with no leftovers, so the tree may be merged as it is
    worker_id: str | None = None
    run: str | None = None  # names its tests' results in the bus
    flake: str | None = None  # how the same check had failed before


class TestsKnown(OrchestratorEntry, frozen=True):
    """Changes are held against this run of `verify`. A run that resumes on `commit` keeps it."""

    TYPE = "TESTS_KNOWN"
    commit: str | None  # None in a shared folder
    verify: str | None
    run: str | None  # as above; None if nothing is known any more
    failing: list[str]


# The orchestrator: branches


class BranchOpened(OrchestratorEntry, frozen=True):
    """The track's branch is about to be put at `tip`. After a crash it is put there again."""

    TYPE = "BRANCH_OPENED"
    tip: str
    base: str  # the user's latest commit that it holds
    target: str  # the user's branch, which the run will merge into


class MergeStarted(OrchestratorEntry, frozen=True):
    """`target` is about to move from `old` to `new`, which holds the track's branch at `tip`.

    If no `MergeEnded` follows, the next run finishes it, unless the user has edited those files.
    """

    TYPE = "MERGE_STARTED"
    target: str
    old: str
    new: str
    own: list[str]  # the plan and metadata, where `new` holds them as the checkout has them
    tip: str


class MergeEnded(OrchestratorEntry, frozen=True):
    TYPE = "MERGE_ENDED"
    merged_tip: str | None  # None if it did not happen


# Workers


class WorkerEntry(Entry, frozen=True):
    """Written by `conductor bus`. It is news about an attempt, and never changes a task's state.

    A worker may post anything under these types too, so one that does not fit is no fault.
    """


class Progress(WorkerEntry, frozen=True):
    """For the live view."""

    TYPE = "PROGRESS"
    task_id: Any = None
    progress_pct: int | float | str | None = None
    current_subtask: str | None = None


class TaskSubmitted(WorkerEntry, frozen=True):
    """The verdict `complete`. Verdicts are here for readers; they count through the exit."""

    TYPE = "TASK_SUBMITTED"
    task_id: str | None
    summary: str
    no_change: bool = False


class TaskGivenUp(WorkerEntry, frozen=True):
    """The verdict `fail`."""

    TYPE = "TASK_GIVEN_UP"
    task_id: str | None
    error: str
    is_final: bool


class Question(WorkerEntry, frozen=True):
    """The verdict `ask`."""

    TYPE = "QUESTION"
    task_id: str | None
    question: str


class NeedsRequest(WorkerEntry, frozen=True):
    """Asks whether the worker may give the verdict `needs`."""

    TYPE = "NEEDS_REQUEST"
    task_id: str | None
    needed: str
    text: str


class TaskProposed(WorkerEntry, frozen=True):
    """Suggests a task. Nothing runs until a person adds it to the plan."""

    TYPE = "TASK_PROPOSED"
    task_id: str | None
    title: str
    details: str = ""


class FileLocked(WorkerEntry, frozen=True):
    """The message's source has taken this lock. Recovery goes by `locks.json`."""

    TYPE = "FILE_LOCK"
    filepath: str


class FileUnlocked(WorkerEntry, frozen=True):
    """The message's source no longer holds this lock. Also an event."""

    TYPE = "FILE_UNLOCK"
    filepath: str


class Blocked(WorkerEntry, frozen=True):
    """The worker waits for a lock, so the orchestrator looks for a deadlock."""

    TYPE = "BLOCKED"
    task_id: str | None = None
    waiting_for: str | None = None
    resource: str | None = None
    held_by: str | None = None
    locks: list[str] = field(default_factory=list, name="claims")


class Unblocked(WorkerEntry, frozen=True):
    """That wait is over."""

    TYPE = "UNBLOCKED"
    task_id: str | None = None
    granted: bool = False


class TreeRequest(WorkerEntry, frozen=True):
    """Asks the orchestrator for git work on the worker's tree, which a sandbox may forbid.

    `catch_up` brings in what has landed. `find_changed` says under which locks it has changes.
    """

    TYPE = "TREE_REQUEST"
    task_id: str | None
    action: Literal["catch_up", "find_changed"]
    locks: list[str] = field(name="claims")


class CheckRequest(WorkerEntry, frozen=True):
    """Asks for the landing's checks on the worker's change so far."""

    TYPE = "CHECK_REQUEST"
    task_id: str | None
    is_repeat: bool = False  # its last call ended without an answer


# Durable batches, in journals of their own


class KeyedCall(Struct, frozen=True):
    id: str
    digest: str
    key: str  # its idempotency key
    deed: str  # shared by the calls that ask for one and the same action


class BatchOpened(Entry, frozen=True):
    """In a state folder's index of batches, before any of its calls starts.

    Without `calls`, they are in the batch's own journal, and ids served as keys. A later one for
    the same batch names its turn.
    """

    TYPE = "BATCH_OPENED"
    batch: str
    calls: tuple[KeyedCall, ...] | None = None
    turn: str | None = None  # the id of the model's reply


class CallEntry(Entry, frozen=True):
    """Written by a durable context, about the call at this position."""

    position: int


class CallReserved(CallEntry, frozen=True):
    """If nothing follows, the call runs."""

    TYPE = "CALL_RESERVED"
    id: str
    digest: str  # of its arguments


class CallStarted(CallEntry, frozen=True):
    """If nothing follows, the call goes to its reconciler, or runs again if it has none."""

    TYPE = "CALL_STARTED"


class CallEnded(CallEntry, frozen=True):
    """The call is never made again; this is given in its place."""

    TYPE = "CALL_ENDED"
    ok: bool
    value: Any
    error: str | None


class CallEndedLate(CallEntry, frozen=True):
    """The call ended after its batch had stopped waiting. It is never made again; this is given in
    its place unless its reconciler has a result.
    """

    TYPE = "CALL_ENDED_LATE"
    id: str  # with the digest, as the position may have gone to another call by then
    digest: str
    ok: bool
    value: Any
    error: str | None


class CallsCleared(CallEntry, frozen=True):
    """A call did not match its record, so that record and all after it no longer count."""

    TYPE = "CALLS_CLEARED"


ENTRY_TYPES: dict[str, type[Entry]] = {
    kind.TYPE: kind
    for kind in list(globals().values())
    if isinstance(kind, type) and issubclass(kind, Entry) and "TYPE" in vars(kind)
}


def entry_of(message: Message) -> Entry | None:
    """The payload, decoded whole. None for a type that is not above. Raises Misfit."""
    kind = ENTRY_TYPES.get(message.type)
    return from_json(message.payload, kind) if kind else None
