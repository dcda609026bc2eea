"""Plays a plan through the scheduler on a virtual clock."""

from heapq import heappop, heappush

from conductor.journal.entries import PlanRead, RunStarted, TaskComplete
from conductor.journal.values import PlannedTask
from conductor.schedule.decide import next_starts
from conductor.schedule.fold import suppose
from conductor.schedule.state import State


def forecast(tasks: list[PlannedTask], jobs: int) -> float:
    """Seconds until all is done, if each task takes its estimate and gates are passed at once."""
    state, now = State(), 0.0
    running: list[tuple[float, str]] = []

    def taken_locks() -> list[str]:
        return [lock for attempt in state.in_flight.values() for lock in attempt.locks]

    suppose(state, PlanRead(tasks, groups={}), now)
    suppose(state, RunStarted(jobs=jobs, defer_gates=True), now)
    while True:
        for start in next_starts(state, now, taken_locks):
            name = start.tasks[0].id
            suppose(state, start.as_entry(worker_id=name), now)
            heappush(running, (now + sum(task.spec.estimate or 0 for task in start.tasks), name))
        if not running:
            return now
        now, name = heappop(running)
        suppose(state, TaskComplete(worker_id=name, task_id=name), now)
