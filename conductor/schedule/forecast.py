"""Plays a plan through the scheduler on a virtual clock."""

from heapq import heappop, heappush

from conductor.messages import ORCHESTRATOR, Message, timestamp
from conductor.schedule.decide import next_starts
from conductor.schedule.records import Spec
from conductor.schedule.state import State


def forecast(specs: list[Spec], jobs: int) -> float:
    """Seconds until all is done, if each task takes its estimate and gates are passed at once."""
    state, now = State(), 0.0
    running: list[tuple[float, str]] = []

    def record(type: str, **payload: object) -> None:
        state.apply(Message("", type, ORCHESTRATOR, timestamp(now), payload, "forecast"))

    record("BUS_CLAIMED")
    record("PLAN_READ", tasks=[spec._asdict() for spec in specs], groups={})
    record("RUN_STARTED", jobs=jobs, defer_gates=True)
    while True:
        for start in next_starts(state, now, lambda: [claim for a in state.in_flight.values() for claim in a.locks]):
            names = [task.id for task in start.tasks]
            record(
                "WORKER_DISPATCHED", worker_id=names[0], task_ids=names, attempt=1, slot=start.slot, locks=start.locks
            )
            heappush(running, (now + sum(task.spec.estimate or 0 for task in start.tasks), names[0]))
        if not running:
            return now
        now, name = heappop(running)
        record("TASK_COMPLETE", worker_id=name, task_id=name)
