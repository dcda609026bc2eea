"""What landed, what is stuck, why, and what to type."""

import time
from collections.abc import Iterator

from conductor.bus.locks import Locks
from conductor.durations import format_duration
from conductor.orchestrator.ledger import Ledger
from conductor.schedule.records import TaskRecord
from conductor.text import count, one_line, some
from conductor.views.lines import STYLES, Line
from conductor.views.status import ending_of, lock_wait, log_of, next_commands, serial_seconds, tally, why_waiting

_LISTED = 10
_LONGEST_TABLE = 60
_REASONS = {
    "stopped": "The run was stopped.",
    "crashed": "The run's orchestrator died. Workers that it had started carry on, and the next run collects them.",
    "deadline": "The deadline passed; the work in progress is kept.",
    "budget": "The budget is spent.",
    "max-tokens": "The tokens are spent.",
    "fail-fast": "Nothing was started after the first failure (--fail-fast).",
}


def headline(ledger: Ledger) -> Line:
    counts = tally(ledger.state)
    others = [f"{counts[name]} {name}" for name in STYLES if counts[name] and name != "done"]
    text = ", ".join([f"{counts['done']} of {len(ledger.state.tasks)} done", *others])
    if process := ledger.orchestrator():
        text += f" (pid {process.pid})"
    is_finished = counts["done"] + counts["skipped"] == len(ledger.state.tasks)
    return Line(
        f"{ledger.track.name}: {text}", "bold red" if counts["failed"] else "bold green" if is_finished else "bold"
    )


def task_table(ledger: Ledger) -> Iterator[Line]:
    state, holders, now = ledger.state, Locks(ledger.bus).holders(), time.time()
    tasks = list(state.tasks.values())
    if len(tasks) > _LONGEST_TABLE:
        telling = [task for task in tasks if not task.is_settled]
        tasks = sorted(telling, key=lambda task: state.state_of(task) in ("pending", "blocked"))[:_LONGEST_TABLE]
    width = min(max((len(task.id) for task in tasks), default=0), 20)
    for task in tasks:
        name = state.state_of(task)
        if task.attempt and name in ("running", "landing"):
            facts = [
                format_duration(now - task.attempt.began),
                f"attempt {task.attempts}",
                lock_wait(state, task.attempt),
            ]
        elif task.status == "open":
            facts = [one_line(why_waiting(state, task, holders, now), 60)]
        else:
            facts = [(task.result.get("commit_sha") or "")[:7]]
        facts += [f"on {task.history[-1].host}"] if task.history and task.history[-1].host else []
        note = f"  ({', '.join(filter(None, facts))})" if any(facts) else ""
        yield Line(f"  {name:<8} {task.id:<{width}}  {one_line(task.spec.title, 50)}{note}", STYLES[name])
    if len(tasks) < len(state.tasks):
        yield Line(f"  … and {len(state.tasks) - len(tasks)} more; --json lists them all", "dim")


def _failure(ledger: Ledger, task: TaskRecord) -> Iterator[Line]:
    yield Line(f"Failed: {task.id} {one_line(task.spec.title, 60)}, after {count(task.attempts, 'attempt')}", "red")
    cause, *output = (task.error or "").split("\n")
    yield Line(f"  {one_line(cause, 400)}")
    yield from (Line(f"  | {line[:200]}", "dim") for line in output[-6:])
    yield Line(f"  log: {log_of(ledger, task)}")
    if task.work_ref:
        yield Line(f"  saved work: {task.work_ref}")
    if blocked := [other.id for other in ledger.state.tasks.values() if other.blocked_by == task.id]:
        yield Line(f"  blocks: {some(blocked)}")


def _figures(ledger: Ledger) -> Iterator[Line]:
    state, run = ledger.state, ledger.state.run
    if not run:
        return
    attempts = [attempt for attempt in state.attempts if attempt.began >= run.began]
    facts = []
    if run.ended and attempts:
        took, serial = run.ended - run.began, serial_seconds(attempts)
        gain = f" ({serial / took:.1f}x)" if serial > took >= 1 else ""
        facts.append(f"Took {format_duration(took)} against {format_duration(serial)} one after another{gain}.")
    if spend := state.usage.describe():
        facts.append(f"Spent {spend}.")
    if unverified := sum(task.result.get("verified") is False for task in state.tasks.values()):
        facts.append(f"{count(unverified, 'task')} had no check.")
    if facts:
        yield Line(" ".join(facts))


def closing(ledger: Ledger) -> Iterator[Line]:
    state, ending = ledger.state, ending_of(ledger)
    tasks = list(state.tasks.values())
    failed = [task for task in tasks if task.status == "failed"]
    for task in failed[:_LISTED]:
        yield from _failure(ledger, task)
    if len(failed) > _LISTED:
        yield Line(f"Also failed: {some([task.id for task in failed[_LISTED:]], 20)}", "red")
    for task in [task for task in tasks if state.state_of(task) == "waiting"][:_LISTED]:
        kind = "Question from" if task.question else "Gate" if task.spec.gate else "Held"
        yield Line(f"{kind} {task.id}: {task.question or one_line(task.spec.title)}", "yellow")
    for task in [
        task for task in tasks if task.status == "open" and task.work_ref and state.state_of(task) != "landing"
    ][:_LISTED]:
        yield Line(f"Saved work of {task.id}: {task.work_ref}")
    if state.orphaned_work:
        yield Line(f"Saved work of tasks since edited or reset: {some(list(dict.fromkeys(state.orphaned_work)))}")
    if ending.get("reason") in _REASONS:
        yield Line(_REASONS[ending["reason"]], "yellow")
    if state.run and ending.get("merge_left"):
        yield Line(f"{state.run.setup['branch']} was not merged: {ending['merge_left']}", "yellow")
    yield from _figures(ledger)
    for number, command in enumerate(next_commands(ledger)):
        yield Line(f"{'Then' if number else 'Next'}: {command}", "bold")


def full_status(ledger: Ledger) -> Iterator[Line]:
    yield headline(ledger)
    yield from task_table(ledger)
    yield from (Line(f"warning: {text}", "yellow") for text in ledger.warnings[:_LISTED])
    if error := ending_of(ledger).get("error"):
        yield Line(f"The last run ended with an error: {error}", "red")
    yield from closing(ledger)
