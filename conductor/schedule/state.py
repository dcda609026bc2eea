"""All that is known of a track."""

from conductor.journal.entries import (
    DepReady,
    MergeStarted,
    TaskAdded,
    TaskBlocked,
    TaskComplete,
    TaskFailed,
    TestsKnown,
)
from conductor.journal.message import Message
from conductor.journal.values import Policy, Usage
from conductor.schedule.frontier import Frontier
from conductor.schedule.records import (
    Attempt,
    BranchRecord,
    Pause,
    Proposal,
    Review,
    RunRecord,
    TaskRecord,
    Writer,
)
from conductor.states import Outcome, TaskState


class State:
    """What a track's journal adds up to. Anyone may read it; only `fold.apply` changes it."""

    def __init__(self) -> None:
        self.writer: Writer | None = None
        self.tasks: dict[str, TaskRecord] = {}
        self.groups: dict[str, list[str]] = {}
        self.run: RunRecord | None = None  # the latest
        self.in_flight: dict[str, Attempt] = {}
        self.attempts: list[Attempt] = []
        self.reviews: list[Review] = []
        self.reviewing: dict[str, Review] = {}  # those that have not ended, by id
        self.pauses: dict[str, Pause] = {}
        self.usage = Usage()
        self.has_failure = False  # in the latest run
        self.merge: tuple[MergeStarted, float] | None = None  # begun at that time, and not ended
        self.branch = BranchRecord()
        self.fresh_passes: set[tuple[str, str, str | None]] = set()  # tree, command and set-up
        self.known_tests: TestsKnown | None = None
        self.orphaned_work: list[str] = []  # refs of tasks that have since been edited or reset
        self.proposals: list[Proposal] = []
        self.notified: set[str] = set()  # keys of calls for a person
        self.declined: set[str] = set()  # ids of proposals
        self.added: list[TaskAdded] = []  # to the plan, by a person's commands
        self.unread_additions: list[TaskAdded] = []  # since the plan was last read
        self.has_draft = False  # the plan was saved during a run, which has not taken that in
        self._frontier: Frontier | None = None

    @property
    def policy(self) -> Policy:
        return self.run.started if self.run else Policy()

    @property
    def frontier(self) -> Frontier:
        if self._frontier is None:
            self._frontier = Frontier(self.tasks, self.policy)
        return self._frontier

    def forget_frontier(self) -> None:
        """After a change that the frontier cannot follow step by step."""
        self._frontier = None

    @property
    def has_open_run(self) -> bool:
        """Is the latest run still going, or did it crash?"""
        return self.run is not None and self.run.ended is None

    @property
    def at_work(self) -> list[Attempt]:
        """The attempts in flight whose worker has not been seen to end."""
        return [attempt for attempt in self.in_flight.values() if attempt.is_at_work]

    @property
    def landed(self) -> list[Attempt]:
        """In the order of their landing."""
        done = [attempt for attempt in self.attempts if attempt.outcome is Outcome.DONE]
        return sorted(done, key=lambda attempt: attempt.end_time or 0)

    @property
    def has_live_jobs(self) -> bool:
        """May a worker or a reviewer still be running?"""
        return bool(self.at_work or self.reviewing)

    @property
    def open_proposals(self) -> list[Proposal]:
        """Those that nobody has declined or added to the plan."""
        if not self.proposals:
            return []
        titles = {task.spec.title.casefold() for task in self.tasks.values()}
        return [
            proposal
            for proposal in self.proposals
            if proposal.id not in self.declined and proposal.id not in self.tasks
            if proposal.title.casefold() not in titles
        ]

    def is_tick_mislaid(self, task: TaskRecord) -> bool:
        """For a done task whose box is empty during a run, and names no commit.

        A stash or an editor's stale copy takes a tick with its commit id; an untick leaves the id.
        """
        is_fresh = self.run is not None and task.done_at >= self.run.began
        return is_fresh or bool(task.result.commit_sha) or (task.spec.gate and task.is_approved)

    def state_of(self, task: TaskRecord) -> TaskState:
        frontier = self.frontier  # first, since building it works out who is blocked
        if task.final_state:
            return task.final_state
        if task.attempt and self.has_open_run:
            return TaskState.RUNNING if task.attempt.is_at_work else TaskState.LANDING
        if task.blocked_by:
            return TaskState.BLOCKED
        if task.is_held or (task.spec.gate and frontier.has_reached(task)):
            return TaskState.WAITING
        return TaskState.PENDING

    def true_events(self) -> list[tuple[str, Message]]:
        """The task events that hold now, each with its task's id."""
        frontier, events = self.frontier, []
        for task in self.tasks.values():
            holds = {
                TaskComplete: task.is_done,
                TaskFailed: task.has_failed,
                TaskBlocked: task.blocked_by is not None,
                DepReady: frontier.has_reached(task),
            }
            events += [(task.id, message) for kind, message in task.events.items() if holds[kind]]
        return events
