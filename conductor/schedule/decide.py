"""What to start, whether to try again, and how a run has ended."""

from bisect import bisect_left
from collections.abc import Callable, Container, Iterable, Mapping
from functools import cache
from itertools import count
from typing import NamedTuple

from conductor.errors import did_you_mean
from conductor.graphs import with_ancestors
from conductor.journal.entries import WorkerDispatched
from conductor.journal.values import Policy, Usage
from conductor.lock_names import any_overlap
from conductor.schedule.plan_order import may_yet_land_above
from conductor.schedule.records import Attempt, Pause, TaskRecord
from conductor.schedule.state import State
from conductor.states import ExitCode, HaltReason, Outcome

MAX_FREE_RESTARTS = 8
MAX_PAUSES_IN_A_ROW = 30
QUICK_LANDING = 1.0  # seconds
_FIRST_BACK_OFF, _LONGEST_BACK_OFF = 10.0, 900.0


class Start(NamedTuple):
    """An attempt that can begin now."""

    tasks: list[TaskRecord]  # one, or the open members of a unit
    locks: list[str]
    slot: int
    attempt: int
    stand_ins: dict[str, str]

    def as_entry(self, worker_id: str) -> WorkerDispatched:
        return WorkerDispatched(
            worker_id,
            task_id=self.tasks[0].id,
            task_ids=[task.id for task in self.tasks],
            attempt=self.attempt,
            parallel_group=self.tasks[0].spec.group,
            slot=self.slot,
            locks=self.locks,
            stand_ins=self.stand_ins,
        )


def open_members(state: State, task: TaskRecord) -> list[TaskRecord]:
    members = (state.tasks[name] for name in task.spec.unit)
    return [member for member in members if member.is_open] or [task]


def locks_of(tasks: Iterable[TaskRecord]) -> list[str]:
    locks = (lock for task in tasks for lock in (*task.spec.locks, *task.extra_locks))
    return list(dict.fromkeys(locks))


def halt_reason(state: State) -> HaltReason | None:
    """Why nothing more may start in this run."""
    if state.policy.fail_fast and state.has_failure:
        return HaltReason.FAIL_FAST
    return limit_reached(state.policy, state.usage)


def limit_reached(policy: Policy, usage: Usage) -> HaltReason | None:
    if policy.budget is not None and (usage.cost_usd or 0) >= policy.budget:
        return HaltReason.BUDGET
    if policy.max_tokens is not None and usage.tokens >= policy.max_tokens:
        return HaltReason.MAX_TOKENS
    return None


def budget_left(state: State) -> float | None:
    budget = state.policy.budget
    return None if budget is None else budget - (state.usage.cost_usd or 0)


def with_fallbacks(fallbacks: Mapping[str, str], agent: str) -> list[str]:
    """The agent, its fallback, that one's fallback, and so on until one repeats."""
    chain = [agent]
    while (following := fallbacks.get(chain[-1])) and following not in chain:
        chain.append(following)
    return chain


def _agents_of(tasks: Iterable[TaskRecord]) -> set[str]:
    return {task.spec.agent for task in tasks if task.spec.agent}


def first_unpaused(state: State, agent: str, now: float) -> str | None:
    chain = with_fallbacks(state.policy.fallbacks, agent)
    return next((name for name in chain if state.pauses.get(name, Pause(0, 0)).until <= now), None)


def _stand_ins(state: State, tasks: list[TaskRecord], now: float) -> dict[str, str]:
    chosen = {agent: first_unpaused(state, agent, now) for agent in _agents_of(tasks)}
    return {agent: other for agent, other in chosen.items() if other and other != agent}


def pause_of(state: State, tasks: Iterable[TaskRecord], now: float) -> Pause | None:
    """If one of their agents is paused, and so is each fallback: the pause to wait for."""
    for agent in sorted(_agents_of(tasks)):
        if not first_unpaused(state, agent, now):
            pauses = [state.pauses[name] for name in with_fallbacks(state.policy.fallbacks, agent)]
            return min(
                pauses, key=lambda pause: (pause.in_a_row > MAX_PAUSES_IN_A_ROW, pause.until)
            )
    return None


def _candidates(
    state: State, is_taken: Callable[[str], bool] = lambda _: False
) -> Iterable[list[TaskRecord]]:
    """Work that waits for nothing but a slot, a lock or the clock; longest remaining path first."""
    if halt_reason(state):
        return
    menders = state.frontier.menders  # until they are done, any other change would fail its check
    for task in state.frontier.ready.in_order(is_taken):
        if menders and task not in menders:
            continue
        tasks = open_members(state, task)
        is_busy = any(member.attempt or member.is_held for member in tasks)
        is_early = tasks[0].waits_for_order and may_yet_land_above(state, tasks[0])
        if not (is_busy or is_early or state.frontier.unmet_needs(tasks[0])):
            yield tasks


def _busy_slots(state: State) -> set[int]:
    return {job.slot for job in state.at_work} | {job.slot for job in state.reviewing.values()}


def slot_for_review(state: State, attempt: Attempt | None) -> int | None:
    """Its attempt's own, unless that has gone to another while the reviewer was paused."""
    busy = _busy_slots(state)
    # A worker that waits for a lock may be waiting for this very change to land.
    waiting = sum(other.lock_wait is not None for other in state.at_work)
    if len(busy) - waiting >= state.policy.jobs:
        return None
    if attempt and attempt.slot not in busy:
        return attempt.slot
    return next(slot for slot in count() if slot not in busy)


def _about_to_be_ready(state: State, now: float) -> list[TaskRecord]:
    """The tasks that wait only for a landing which may be over in a moment."""
    frontier = state.frontier
    return [
        task
        for attempt in state.in_flight.values()
        if attempt.exit_time is not None and 0 <= now - attempt.exit_time < QUICK_LANDING
        if not (attempt.is_being_checked or attempt.awaits_review)
        for task in frontier.would_reach(attempt.tasks)
        if frontier.needs_worker(task)
    ]


def next_starts(
    state: State,
    now: float,
    taken_locks: Callable[[], Iterable[str]],
    capacity: int | None = None,
    being_edited: Container[TaskRecord] = (),
) -> list[Start]:
    """Fills the free slots. A task that is landing holds its locks but no slot.

    A slot stays free for a more urgent task that is about to be ready. Otherwise, at each of its
    steps, the critical path would lose its slot to a lesser task by a few milliseconds.
    """
    busy = _busy_slots(state)
    # Work that is finished comes first, so its slot is kept for its review.
    busy |= {
        attempt.slot
        for attempt in state.in_flight.values()
        if attempt.awaits_review and first_unpaused(state, str(attempt.reviewer), now)
    }
    free_slots = (slot for slot in count() if slot not in busy)
    starts: list[Start] = []
    taken = cache(lambda: list(taken_locks()))  # most plans never need to ask
    slots = min(state.policy.jobs, capacity or state.policy.jobs)
    coming = sorted(map(state.frontier.rank, _about_to_be_ready(state, now)))
    for tasks in _candidates(state, is_taken=lambda lock: any_overlap([lock], taken())):
        kept_free = bisect_left(coming, state.frontier.rank(tasks[0]))
        if len(busy) + len(starts) + kept_free >= slots:
            break
        if pause_of(state, tasks, now) or any(task in being_edited for task in tasks):
            continue
        if locks := locks_of(tasks):
            if any_overlap(locks, taken()):
                continue
            taken().extend(locks)
        lead = tasks[0]
        number = lead.attempts if lead.repeats_attempt else lead.attempts + 1
        starts.append(Start(tasks, locks, next(free_slots), number, _stand_ins(state, tasks, now)))
    return starts


def has_work_left(state: State, now: float) -> bool:
    """False once only a person can move the run on."""
    if state.in_flight:
        return True
    pauses = (pause_of(state, tasks, now) for tasks in _candidates(state))
    return any(not pause or pause.in_a_row <= MAX_PAUSES_IN_A_ROW for pause in pauses)


def why_cannot_need(state: State, task: TaskRecord, needed: str) -> str | None:
    """None if the task may wait for that one as well."""
    if needed not in state.tasks:
        return f"The plan has no task '{needed}'.{did_you_mean(needed, state.tasks)}"
    if state.frontier.would_make_cycle(task, state.tasks[needed]):
        return (
            f"Task {needed} cannot land before {task.id} has, so waiting would make a cycle. "
            "Do what your task needs of it yourself, or use `conductor bus ask`."
        )
    return None


def unfinished_before(state: State, gate: TaskRecord) -> list[str]:
    """The work that has to be done before a person can pass the gate."""
    before = with_ancestors(state.frontier.graph, [gate.id])
    unread = [added.task_id for added in state.unread_additions if added.before == gate.id]
    return unread + [
        task.id
        for task in state.tasks.values()
        if task.id in before and not task.is_settled and not task.spec.gate
    ]


def retries_of(state: State, attempt: Attempt) -> int:
    own = [task.spec.retries for task in attempt.tasks if task.spec.retries is not None]
    return max(own, default=state.policy.retries)


def next_pause(state: State, agent: str, now: float, resets_at: float | None) -> Pause:
    """Until the limit resets, else with back-off.

    Workers that hit one limit together count once.
    """
    last = state.pauses.get(agent, Pause(0, 0))
    if last.until > now:
        return last._replace(until=max(last.until, resets_at or 0))
    back_off = min(_FIRST_BACK_OFF * 2**last.in_a_row, _LONGEST_BACK_OFF)
    return Pause(resets_at if resets_at and resets_at > now else now + back_off, last.in_a_row + 1)


def deadlock_victim(state: State, cycle_through: Callable[[str], list[str]]) -> list[str]:
    """A deadlock's workers, with the oldest, who gives way, first. Empty if there is none."""
    return next((cycle for worker_id in state.in_flight if (cycle := cycle_through(worker_id))), [])


def exit_code(state: State) -> ExitCode:
    """For a run that was neither stopped nor broken."""
    tasks = [state.tasks[name] for name in state.frontier.selected]
    if any(task.has_failed for task in tasks):
        return ExitCode.TASK_FAILED
    return ExitCode.SUCCESS if all(task.is_settled for task in tasks) else ExitCode.NEEDS_PERSON


def next_step(state: State, code: ExitCode | None) -> str | None:
    match code:
        case ExitCode.SUCCESS:
            return "EVALUATE_EXECUTION"
        case ExitCode.TASK_FAILED:
            was_retried = any(task.has_failed and task.was_retried for task in state.tasks.values())
            return "ESCALATE_TO_USER" if was_retried else "FIX"
        case ExitCode.NEEDS_PERSON:
            return "ESCALATE_TO_USER"
    return None


def seconds_left(state: State, now: float) -> float | None:
    """The larger of the longest open path and the open work spread over the slots.

    None with nothing to go by.
    """
    frontier, scale = state.frontier, 1.0
    if frontier.usual_duration is None:
        # Paths were counted in tasks. The time spent so far, for each task landed, says how long
        # one takes.
        landed = sum(attempt.outcome is Outcome.DONE for attempt in state.attempts)
        if not landed:
            return None
        scale = (
            sum((attempt.end_time or now) - attempt.began for attempt in state.attempts) / landed
        )
    work = path = 0.0
    for name in frontier.selected:
        task = state.tasks[name]
        if task.is_open and not task.blocked_by and not task.is_held:
            expected = frontier.expected_duration(task) * scale
            spent = min(now - task.attempt.began, expected) if task.attempt else 0.0
            work += expected - spent
            if frontier.has_reached(task):
                path = max(path, frontier.remaining_path[name] * scale - spent)
    return max(path, work / state.policy.jobs)
