"""The fold: each message of the journal changes the state, and nothing else does."""

from collections.abc import Callable
from typing import Any

from conductor.messages import ORCHESTRATOR, USER, Json, Message
from conductor.schedule.frontier import Frontier
from conductor.schedule.records import Attempt, BranchRecord, Pause, Policy, RunRecord, Span, Spec, TaskRecord
from conductor.usage import Usage


class State:
    def __init__(self) -> None:
        self.tasks: dict[str, TaskRecord] = {}
        self.groups: dict[str, list[str]] = {}
        self.run: RunRecord | None = None
        self.policy = Policy()
        self.in_flight: dict[str, Attempt] = {}
        self.attempts: list[Attempt] = []
        self.pauses: dict[str, Pause] = {}
        self.usage = Usage()
        self.has_failure = False
        self.merge: Json | None = None  # a final merge that has begun and not ended
        self.branch = BranchRecord()
        self.orphaned_work: list[str] = []  # refs of tasks that have since been edited or reset
        self.claim: Message | None = None  # by the one process that may write the state
        self._frontier: Frontier | None = None

    @property
    def frontier(self) -> Frontier:
        if self._frontier is None:
            self._frontier = Frontier(self.tasks, self.policy)
        return self._frontier

    @property
    def at_work(self) -> list[Attempt]:
        """The attempts in flight whose worker has not been seen to end."""
        return [attempt for attempt in self.in_flight.values() if not attempt.exit]

    def apply(self, message: Message) -> None:
        """Only the orchestrator changes a task's state; a worker's lines are news about its attempt."""
        if message.source == ORCHESTRATOR and message.run:
            if message.type == "BUS_CLAIMED":
                self.claim = message
            elif self.claim and message.run == self.claim.run and message.type in _OWN:
                _OWN[message.type](self, message, message.payload)
        elif message.source == USER and message.type == "APPROVED":
            self._approved(message, message.payload)
        elif attempt := self.in_flight.get(message.source):
            _note_news(attempt, message)

    def state_of(self, task: TaskRecord) -> str:
        """One of pending, running, landing, done, failed, blocked, waiting and skipped."""
        frontier = self.frontier
        if task.status != "open":
            return task.status
        if task.attempt and self.run and not self.run.ending:
            return "landing" if task.attempt.exit else "running"
        if task.blocked_by:
            return "blocked"
        return "waiting" if task.is_held or (task.spec.gate and frontier.has_reached(task)) else "pending"

    def true_events(self) -> dict[tuple[str, str], Message]:
        """The task events that hold now, by type and task."""
        frontier = self.frontier
        return {
            (type, task.id): message
            for task in self.tasks.values()
            for type, message in task.events.items()
            if {
                "TASK_COMPLETE": task.status == "done",
                "TASK_FAILED": task.status == "failed",
                "TASK_BLOCKED": task.blocked_by is not None,
                "DEP_READY": frontier.has_reached(task),
            }[type]
        }

    def _plan_read(self, _: Message, payload: Json) -> None:
        before, self.tasks = self.tasks, {}
        for entry in payload["tasks"]:
            spec = Spec(**{key: value for key, value in entry.items() if key in Spec._fields})
            task = before.pop(entry["continues"]) if entry.get("continues") else TaskRecord(spec)
            if task.id != spec.id:
                task.events.clear()
            task.spec = spec
            standing = entry.get("standing", "pending")
            if standing in ("done", "skipped"):
                task.status, task.question = standing, None
                task.done_as = task.done_as if task.is_ours and task.done_as else spec.digest
            elif task.is_settled:
                task.status = "open"
            if "duration" in entry:
                task.duration = entry["duration"]
            task.is_ticked = entry.get("is_ticked", False)
            task.is_held = bool(task.question) or (standing == "waiting" and not task.is_approved)
            self.tasks[spec.id] = task
        self.groups = payload["groups"]
        self._discard(list(before.values()))

    def _task_reset(self, _: Message, payload: Json) -> None:
        old = [self.tasks[name] for name in payload["task_ids"]]
        self.tasks.update({task.id: TaskRecord(task.spec, duration=task.duration, was_reset=True) for task in old})
        self._discard(old)

    def _discard(self, old: list[TaskRecord]) -> None:
        self.orphaned_work += [task.work_ref for task in old if task.work_ref]
        for attempt in self.in_flight.values():
            attempt.is_superseded = any(
                self.tasks.get(task.id) is not task or task.status != "open" for task in attempt.tasks
            )
        self._frontier = None

    def _run_started(self, message: Message, payload: Json) -> None:
        self.run = RunRecord(str(message.run), message.time, payload)
        self.policy = Policy.of(payload)
        self.has_failure = False
        self._frontier = None
        self.pauses = {agent: pause._replace(in_a_row=0) for agent, pause in self.pauses.items()}
        frontier = self.frontier
        for task in self.tasks.values():
            task.restarts = 0
            task.events.pop("TASK_BLOCKED", None)
            if task.status == "failed" and task.id in frontier.selected:
                task.status, task.failures, task.error = "open", 0, None
                self._frontier = None

    def _run_ended(self, message: Message, payload: Json) -> None:
        if self.run:
            self.run.ending, self.run.ended = payload, message.time

    def _notice(self, _: Message, payload: Json) -> None:
        if self.run:
            self.run.notices.append(payload["text"])

    def _dispatched(self, message: Message, payload: Json) -> None:
        tasks = [self.tasks[name] for name in payload["task_ids"]]
        attempt = Attempt(
            payload["worker_id"], tasks, payload["attempt"], payload["slot"], payload["locks"], message.time
        )
        attempt.agent = next((task.spec.agent for task in tasks if task.spec.agent), None)
        self.in_flight[attempt.worker_id] = attempt
        self.attempts.append(attempt)
        for task in tasks:
            task.attempt, task.attempts = attempt, attempt.number
            task.history.append(attempt)

    def _started(self, _: Message, payload: Json) -> None:
        attempt = self.in_flight[payload["worker_id"]]
        attempt.start = payload
        attempt.lead.conflicts = payload.get("conflicts", {})

    def _exited(self, message: Message, payload: Json) -> None:
        attempt = self.in_flight[payload["worker_id"]]
        attempt.exit, attempt.exited = payload, message.time
        _close_span(attempt, message.time)
        attempt.usage = Usage(*payload["exit"].get("usage", ()))
        self.usage = self.usage.plus(attempt.usage)
        if payload.get("work"):
            for task in attempt.tasks:
                task.work, task.work_ref = payload["work"], payload["work_ref"]

    def _check_started(self, message: Message, payload: Json) -> None:
        _open_span(self.in_flight[payload["worker_id"]], Span("check", message.time))

    def _check_ended(self, message: Message, payload: Json) -> None:
        _close_span(self.in_flight[payload["worker_id"]], message.time)

    def _landing(self, _: Message, payload: Json) -> None:
        self.in_flight[payload["worker_id"]].landing = payload

    def _tree_reply(self, _: Message, payload: Json) -> None:
        self.in_flight[payload["worker_id"]].requests.pop(payload["request"], None)

    def _close(self, message: Message, outcome: str) -> list[TaskRecord]:
        """Ends the attempt that the message names. Returns its tasks, unless it had ended already."""
        attempt = self.in_flight.pop(message.payload["worker_id"], None)
        if not attempt:
            return []
        attempt.outcome, attempt.ended = outcome, message.time
        attempt.exited = attempt.exited or attempt.ended
        _close_span(attempt, message.time)
        for task in attempt.tasks:
            task.attempt, task.repeats_attempt = None, False
            if self.tasks.get(task.id) is not task and task.work_ref:
                self.orphaned_work.append(task.work_ref)
        return attempt.tasks

    def _complete(self, message: Message, payload: Json) -> None:
        frontier = self.frontier
        tasks = self._close(message, "done")
        if commit := payload.get("commit_sha"):
            self.branch.tip = self.branch.landed_tip = commit
            self.branch.unmerged.add(commit)
        for task in tasks:
            attempt = task.history[-1]
            task.status, task.result, task.done_as = "done", payload, task.spec.digest
            task.duration = ((attempt.exited or message.time) - attempt.began) / len(tasks)
            task.error = task.setback = task.work = task.work_ref = None
            self.pauses.pop(task.spec.agent or "", None)
        for task in tasks:
            frontier.settle(task)
        self._event(message, payload)

    def _retry(self, message: Message, payload: Json) -> None:
        for task in self._close(message, "retried"):
            task.failures += 1
            task.error = task.setback = payload["error"]

    def _failed(self, message: Message, payload: Json) -> None:
        frontier = self.frontier
        tasks = self._close(message, "failed")
        for task in tasks:
            task.status, task.was_retried = "failed", payload["was_retried"]
            task.error = task.setback = payload["error"]
        self.has_failure = True
        for task in tasks:
            frontier.fail(task)
        self._event(message, payload)

    def _requeued(self, message: Message, payload: Json) -> None:
        for task in self._close(message, payload["cause"]):
            task.repeats_attempt = True
            task.restarts += payload["is_counted"]
            task.setback = payload["reason"] or task.setback
            task.extra_locks = list(dict.fromkeys([*task.extra_locks, *payload["locks"]]))

    def _asked(self, message: Message, payload: Json) -> None:
        for task in self._close(message, "asked")[:1]:
            task.is_held, task.question, task.setback = True, payload["question"], None

    def _approved(self, message: Message, payload: Json) -> None:
        task = self.tasks.get(str(payload.get("task_id")))
        if not task or task.status != "open" or task.spec.digest != payload.get("digest"):
            return
        frontier = self.frontier
        if task.question or payload.get("note"):
            task.answers.append((task.question, payload.get("note") or "Go ahead as you think best."))
        task.is_held, task.is_approved, task.question = False, True, None
        if task.spec.gate:
            unblocks = [other.id for other in frontier.would_reach([task])]
            task.status, task.blocked_by = "done", None
            task.result = {"task_id": task.id, "summary": payload.get("note") or ""}
            frontier.settle(task)
            result: Json = {**task.result, "commit_sha": None, "files_modified": []}
            task.events["TASK_COMPLETE"] = message._replace(
                type="TASK_COMPLETE", payload={**result, "unblocks": unblocks}
            )

    def _event(self, message: Message, payload: Json) -> None:
        if task := self.tasks.get(payload["task_id"]):
            task.events[message.type] = message

    def _paused(self, _: Message, payload: Json) -> None:
        self.pauses[payload["agent"]] = Pause(payload["until"], payload["in_a_row"])

    def _ticked(self, _: Message, payload: Json) -> None:
        for name in payload["task_ids"]:
            self.tasks[name].is_ticked = True

    def _merge_started(self, message: Message, payload: Json) -> None:
        self.merge = {**payload, "began": message.time}

    def _merge_ended(self, _: Message, payload: Json) -> None:
        self.merge = None
        if payload["merged_tip"]:
            self.branch.unmerged.clear()
            self.branch.merged_tip = payload["merged_tip"]

    def _branch_opened(self, _: Message, payload: Json) -> None:
        branch = self.branch
        branch.tip, branch.base, branch.target = payload["tip"], payload["base"], payload["target"]
        if branch.tip == branch.base:
            branch.unmerged.clear()

    def _skipped(self, _: Message, payload: Json) -> None:
        self.tasks[payload["task_id"]].status = "skipped"
        self._frontier = None

    def _work_dropped(self, message: Message, _: Json) -> None:
        self.orphaned_work = []
        for attempt in list(self.in_flight.values()):
            self._close(message._replace(payload={"worker_id": attempt.worker_id}), "dropped")
        for task in self.tasks.values():
            task.work = task.work_ref = None
            task.conflicts = {}


_OWN: dict[str, Callable[[State, Message, Any], None]] = {
    "PLAN_READ": State._plan_read,
    "RUN_STARTED": State._run_started,
    "RUN_ENDED": State._run_ended,
    "NOTICE": State._notice,
    "WORKER_DISPATCHED": State._dispatched,
    "WORKER_STARTED": State._started,
    "WORKER_EXITED": State._exited,
    "TREE_REPLY": State._tree_reply,
    "CHECK_STARTED": State._check_started,
    "CHECK_ENDED": State._check_ended,
    "LANDING": State._landing,
    "TASK_COMPLETE": State._complete,
    "TASK_RETRY": State._retry,
    "TASK_FAILED": State._failed,
    "TASK_REQUEUED": State._requeued,
    "TASK_WAITING": State._asked,
    "TASK_BLOCKED": State._event,
    "DEP_READY": State._event,
    "TASK_RESET": State._task_reset,
    "AGENT_PAUSED": State._paused,
    "TICKS_WRITTEN": State._ticked,
    "BRANCH_OPENED": State._branch_opened,
    "TASK_SKIPPED": State._skipped,
    "MERGE_STARTED": State._merge_started,
    "MERGE_ENDED": State._merge_ended,
    "WORK_DROPPED": State._work_dropped,
}


def _note_news(attempt: Attempt, message: Message) -> None:
    if message.type == "PROGRESS":
        attempt.progress = message.payload
    elif message.type == "TREE_REQUEST" and isinstance(message.payload.get("claims"), list):
        attempt.requests[message.id] = message.payload
    elif message.type == "FILE_LOCK" and message.payload.get("filepath") not in attempt.locks:
        attempt.later_locks.append(str(message.payload.get("filepath")))
    elif message.type == "BLOCKED":
        attempt.lock_wait = message.payload
        _open_span(attempt, Span("lock", message.time))
    elif message.type == "UNBLOCKED":
        attempt.lock_wait = None
        _close_span(attempt, message.time)


def _open_span(attempt: Attempt, span: Span) -> None:
    _close_span(attempt, span.start)
    attempt.spans.append(span)


def _close_span(attempt: Attempt, now: float) -> None:
    if attempt.spans and attempt.spans[-1].end is None:
        attempt.spans[-1].end = now
