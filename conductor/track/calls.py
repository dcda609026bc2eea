"""The moments at which a person is called for. `notify` and `wait --news` both go by them."""

from collections.abc import Callable
from datetime import datetime
from functools import cache, partial
from typing import Literal, NamedTuple

from conductor.graphs import with_ancestors
from conductor.schedule.records import TaskRecord
from conductor.schedule.state import State
from conductor.states import TaskState
from conductor.text import one_line, printable

LONG_PAUSE = 60.0
_LONGEST_TEXT = 2000

WorkByGate = dict[str | None, list[TaskRecord]]


class Call(NamedTuple):
    event: Literal["question", "gate", "failed", "paused", "ended"]
    task_id: str | None
    text: str
    key: str = ""  # the same for as long as it is the same matter


def calls_for_a_person(state: State) -> list[Call]:
    """Those about tasks that hold now. A unit's failure is one."""
    calls: dict[str, Call] = {}
    work = cache(partial(work_by_gate, state))
    for task in state.tasks.values():
        if not task.is_settled and (call := _call_about(state, task, work)):
            calls.setdefault(call.key, call)
    return list(calls.values())


def work_by_gate(state: State) -> WorkByGate:
    """Each task goes to the first gate that follows it, or else to None."""
    gates = [task.id for task in state.tasks.values() if task.spec.gate]
    owners: dict[str, str] = {}
    for gate in gates:
        for name in with_ancestors(state.frontier.graph, [gate]):
            owners.setdefault(name, gate)
    work: WorkByGate = {name: [] for name in [None, *gates]}
    for task in state.tasks.values():
        if not task.spec.gate:
            work[owners.get(task.id)].append(task)
    return work


def _call_about(state: State, task: TaskRecord, work: Callable[[], WorkByGate]) -> Call | None:
    last_worker = task.history[-1].worker_id if task.history else task.id
    if task.has_failed:
        cause = one_line((task.error or "").partition("\n")[0], _LONGEST_TEXT)
        return Call("failed", task.id, f"{task.spec.title}: {cause}", f"failed {last_worker}")
    if state.state_of(task) is not TaskState.WAITING:
        return None
    if task.spec.gate:
        latest = max((other.done_at for other in work()[task.id]), default=0)
        return Call("gate", task.id, task.spec.title, f"gate {task.spec.digest} {task.id} {latest}")
    if task.question:
        text = printable(task.question)[:_LONGEST_TEXT]
        return Call("question", task.id, text, f"question {last_worker}")
    if task.needs_approval or state.frontier.has_reached(task):
        return Call("question", task.id, why_held(task), f"held {task.spec.digest}")
    return None


def why_held(task: TaskRecord) -> str:
    if task.needs_approval:
        return f"May it run? It was added or changed in a shared folder: {task.spec.title}"
    return f"May it run? The plan has it wait for you: {task.spec.title}"


def long_pauses(state: State, now: float) -> list[Call]:
    return [
        Call(
            "paused",
            None,
            f"{agent} hit a rate or usage limit, or an outage, and is paused until "
            f"{datetime.fromtimestamp(pause.until):%H:%M}.",
            f"paused {agent} {pause.since}",
        )
        for agent, pause in state.pauses.items()
        if pause.until > now and pause.until - pause.since >= LONG_PAUSE
    ]
