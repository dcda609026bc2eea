"""What landed, what is stuck, why, and what to type."""

import os
import time
from collections.abc import Iterator

from conductor.bus.locks import Locks
from conductor.durations import format_duration
from conductor.schedule.records import TaskRecord
from conductor.states import HaltReason, Outcome, TaskState
from conductor.text import count, format_size, one_line, some
from conductor.track.calls import calls_for_a_person
from conductor.track.store import TrackStore
from conductor.views.lines import STYLES, Line
from conductor.views.status import (
    branch_name,
    ending_of,
    exit_code_of,
    flag_notes,
    known_failures,
    log_of,
    next_commands,
    serial_seconds,
    tally,
    waits_for,
    why_waiting,
)

_LISTED = 10
_LONGEST_TABLE = 60
_REASONS = {
    HaltReason.STOPPED: "The run was stopped.",
    HaltReason.CRASHED: (
        "The run's orchestrator died. Workers that it had started carry on, and the next run "
        "collects them."
    ),
    HaltReason.DEADLINE: "The deadline passed; the work in progress is kept.",
    HaltReason.BUDGET: "The budget is spent; the work in progress is kept.",
    HaltReason.MAX_TOKENS: "The tokens are spent; the work in progress is kept.",
    HaltReason.FAIL_FAST: "Nothing was started after the first failure (--fail-fast).",
    HaltReason.PLAN: (
        "The plan asks for more, in a version that cannot be used. Mend it, and run again."
    ),
    HaltReason.RED: (
        "`verify` has still not passed, so nothing is verified or merged. Go on with the plan, or "
        "commit a fix, and run again."
    ),
}


def headline(store: TrackStore) -> Line:
    counts = tally(store.state)
    others = [
        f"{counts[name]} {name}" for name in STYLES if counts[name] and name is not TaskState.DONE
    ]
    text = ", ".join([f"{counts[TaskState.DONE]} of {len(store.state.tasks)} done", *others])
    if process := store.orchestrator():
        text += f" (pid {process.pid})"
    is_finished = counts[TaskState.DONE] + counts[TaskState.SKIPPED] == len(store.state.tasks)
    return Line(
        f"{store.track.name}: {text}",
        "bold red" if counts[TaskState.FAILED] else "bold green" if is_finished else "bold",
    )


def troubles(store: TrackStore) -> list[str]:
    """What was wrong with the last run as a whole."""
    if not (ended := ending_of(store)):
        return []
    said = [f"The last run ended with an error: {ended.error}"] if ended.error else []
    said += [_REASONS[ended.reason]] if ended.reason in _REASONS else []
    if ended.merge_left:
        branch = branch_name(store.state)
        said.append(f"In the last run, {branch} was not merged: {ended.merge_left}")
    return said


def ending_in_words(store: TrackStore) -> str:
    said = (one_line(text, 600) for text in troubles(store))
    return " ".join([f"{headline(store).text} (exit {exit_code_of(store):d}).", *said])


def task_table(store: TrackStore) -> Iterator[Line]:
    state, holders, now = store.state, Locks(store.bus).holders(), time.time()
    tasks = list(state.tasks.values())
    if len(tasks) > _LONGEST_TABLE:
        telling = [task for task in tasks if not task.is_settled]
        tasks = sorted(
            telling, key=lambda task: state.state_of(task) in (TaskState.PENDING, TaskState.BLOCKED)
        )[:_LONGEST_TABLE]
    width = min(max((len(task.id) for task in tasks), default=0), 20)
    for task in tasks:
        name = state.state_of(task)
        if task.attempt and name in (TaskState.RUNNING, TaskState.LANDING):
            facts = [
                format_duration(now - task.attempt.began),
                f"attempt {task.attempts}",
                waits_for(state, task.attempt),
            ]
        elif task.is_open:
            facts = [one_line(why_waiting(state, task, holders, now), 60)]
        else:
            facts = [(task.result.commit_sha or "")[:7]]
        facts += [f"on {task.history[-1].host}"] if task.history and task.history[-1].host else []
        note = f"  ({', '.join(filter(None, facts))})" if any(facts) else ""
        yield Line(
            f"  {name:<8} {task.id:<{width}}  {one_line(task.spec.title, 50)}{note}", STYLES[name]
        )
    if len(tasks) < len(state.tasks):
        yield Line(f"  … and {len(state.tasks) - len(tasks)} more; --json lists them all", "dim")


def _failure(store: TrackStore, task: TaskRecord) -> Iterator[Line]:
    yield Line(
        f"Failed: {task.id} {one_line(task.spec.title, 60)}, after "
        f"{count(task.attempts, 'attempt')}",
        "red",
    )
    cause, *output = (task.error or "").split("\n")
    yield Line(f"  {one_line(cause, 400)}")
    yield from (Line(f"  | {line[:200]}", "dim") for line in output[-6:])
    yield Line(f"  log: {log_of(store, task)}")
    if task.work_ref:
        yield Line(f"  saved work: {task.work_ref}")
    if blocked := [other.id for other in store.state.tasks.values() if other.blocked_by == task.id]:
        yield Line(f"  blocks: {some(blocked)}")


def _figures(store: TrackStore) -> Iterator[Line]:
    state, run = store.state, store.state.run
    if not run:
        return
    attempts = [attempt for attempt in state.attempts if attempt.began >= run.began]
    facts = []
    if run.end_time and attempts:
        took, serial = run.end_time - run.began, serial_seconds(attempts)
        alone = f"{format_duration(serial)} one after another"
        if serial > took >= 1:
            facts.append(f"Took {format_duration(took)} against {alone} ({serial / took:.1f}x).")
        else:
            facts.append(f"Took {format_duration(took)}; the tasks alone take {alone}.")
    if spend := state.usage.describe():
        facts.append(f"Spent {spend}.")
    landed = [task for task in state.tasks.values() if task.is_done and task.history]
    if unverified := sum(
        task.history[-1].outcome is Outcome.DONE and not task.result.verified for task in landed
    ):
        how = "landed before `verify` passed" if run.started.from_red else "had no check"
        facts.append(f"{count(unverified, 'task')} {how}.")
    if any(attempt.stand_ins for attempt in state.attempts):
        doers = {task.id: task.history[-1].agent for task in landed}
        for agent in sorted(set(filter(None, doers.values()))):
            facts.append(f"{agent} did {some([name for name in doers if doers[name] == agent])}.")
    if facts:
        yield Line(" ".join(facts))


def _advice_at_first_gate(store: TrackStore) -> Iterator[Line]:
    state = store.state
    gates = [task for task in state.tasks.values() if task.spec.gate]
    if not ending_of(store) or state.policy.defer_gates or any(g.is_approved for g in gates):
        return
    if any(state.state_of(gate) is TaskState.WAITING for gate in gates):
        yield Line("With --unattended, a run works on past gates, and leaves them open for you.")


def closing(store: TrackStore) -> Iterator[Line]:
    state, ended = store.state, ending_of(store)
    tasks = list(state.tasks.values())
    failed = [task for task in tasks if task.has_failed]
    for task in failed[:_LISTED]:
        yield from _failure(store, task)
    if len(failed) > _LISTED:
        yield Line(f"Also failed: {some([task.id for task in failed[_LISTED:]], 20)}", "red")
    for task in [task for task in tasks if state.state_of(task) is TaskState.WAITING][:_LISTED]:
        kind = "Question from" if task.question else "Gate" if task.spec.gate else "Held"
        yield Line(f"{kind} {task.id}: {task.question or one_line(task.spec.title)}", "yellow")
    for task in [
        task
        for task in tasks
        if task.is_open and task.work_ref and state.state_of(task) is not TaskState.LANDING
    ][:_LISTED]:
        yield Line(f"Saved work of {task.id}: {task.work_ref}")
    if state.orphaned_work:
        yield Line(
            "Saved work of tasks since edited or reset: "
            f"{some(list(dict.fromkeys(state.orphaned_work)))}"
        )
    notes = flag_notes(state)
    yield from (Line(f"Flag: {one_line(note, 400)}", "yellow") for note in notes[:_LISTED])
    if len(notes) > _LISTED:
        yield Line(f"… and {len(notes) - _LISTED} more flags; --json lists them all", "dim")
    if failing := known_failures(state):
        yield Line(f"Known failures, as at the start: {some(failing, _LISTED)}", "yellow")
    if not (ended and ended.error):  # that goes to stderr
        yield from (Line(text, "yellow") for text in troubles(store))
    yield from _advice_at_first_gate(store)
    yield from _figures(store)
    if ended and ended.worktrees and os.path.exists(ended.worktrees.folder):
        size, track = format_size(ended.worktrees.bytes), store.track.argument
        yield Line(f"Work folders hold {size}; `conductor clean {track}` frees it.", "dim")
    if state.open_proposals:
        yield Line(f"Proposed: {count(len(state.open_proposals), 'task')}.", "yellow")
    if state.open_proposals or calls_for_a_person(state):
        yield Line(f"`conductor brief {store.track.argument}` shows what you need to decide.")
    for number, command in enumerate(next_commands(store)):
        yield Line(f"{'Then' if number else 'Next'}: {command}", "bold")


def full_status(store: TrackStore) -> Iterator[Line]:
    yield headline(store)
    yield from task_table(store)
    yield from (Line(f"warning: {text}", "yellow") for text in store.warnings[:_LISTED])
    if (ended := ending_of(store)) and ended.error:
        yield from (Line(text, "red") for text in troubles(store))
    yield from closing(store)
