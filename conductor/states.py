"""The states that a task, an attempt and a run can be in. Their values appear in JSON."""

from enum import IntEnum, StrEnum, auto


class TaskState(StrEnum):
    """A plan's marks can only say pending, waiting, done or skipped."""

    DONE = auto()
    """It landed, a person passed the gate, or the plan had it ticked."""
    FAILED = auto()
    """Its last attempt failed with no retry left. The next run opens it again."""
    BLOCKED = auto()
    """A task that it needs has failed."""
    WAITING = auto()
    """It needs a person: a gate that the run has reached, a question, or a `[!]` mark."""
    RUNNING = auto()
    """It has an attempt whose worker has not ended."""
    LANDING = auto()
    """Its worker has ended, and the change is being reviewed, checked or put on the branch."""
    PENDING = auto()
    """It waits for another task, a slot, a lock, a pause or the next run."""
    SKIPPED = auto()
    """A person marked it so. Its dependants go ahead without it."""


class AttemptPhase(StrEnum):
    """How far an attempt has come. After a crash it carries on from there."""

    PREPARING = auto()
    """It has a slot and its declared locks, and no worker yet."""
    WORKING = auto()
    """A supervisor has its job, or is about to get it."""
    EXITED = auto()
    """Its worker has ended and the work is saved. It keeps its locks, and for a review its slot."""
    LANDING = auto()
    """Its checks have passed, and the branch is moving to its commit."""
    OVER = auto()
    """It has an outcome."""


class Outcome(StrEnum):
    """How an attempt ended."""

    DONE = auto()
    RETRIED = auto()
    """It failed, and another attempt follows."""
    FAILED = auto()
    """It failed, and none follows."""
    RESTARTED = auto()
    """It came to nothing through no fault of its own, so it starts again for free."""
    ASKED = auto()
    DROPPED = auto()
    """A person let `conductor clean` drop its work."""


class RestartCause(StrEnum):
    AHEAD = "ahead of plan order"
    BROKEN_TIP = "broken tip"
    BUDGET = "budget"
    CONFLICT = "conflict"
    DEADLOCK = "deadlock"
    INTERRUPTED = "interrupted"
    LOGIN = "login refused"
    NEEDS = "needs another task"
    RATE_LIMIT = "rate limit"
    REJECTED = "rejected"
    REVIEW = "review"
    SETUP_FAULT = "set-up fault"
    SKIPPED = "skipped"
    STOPPED = "stopped"
    TASK_EDITED = "task edited"


class HaltReason(StrEnum):
    """Why a run ended before it had done all that it could."""

    STOPPED = "stopped"
    CRASHED = "crashed"
    ERROR = "error"
    DEADLINE = "deadline"
    BUDGET = "budget"
    MAX_TOKENS = "max-tokens"
    FAIL_FAST = "fail-fast"
    RED = "red"
    """It began from red, and `verify` has still not passed."""
    PLAN = "plan"
    """The plan asks for more work, in a version that could not be taken in."""


class ExitCode(IntEnum):
    SUCCESS = 0
    TASK_FAILED = 1
    ERROR = 2
    NEEDS_PERSON = 3
    STILL_RUNNING = 124
    STOPPED = 130
