"""What an annotation gains, by the real scheduler on a virtual clock."""

from conductor.files import Json
from conductor.journal.values import PlannedTask
from conductor.plan.analysis import critical_path, durations
from conductor.plan.model import Plan
from conductor.schedule.forecast import forecast

ASSUMED_DURATION = 600.0


def measure(plan: Plan, annotated: Plan, jobs: int) -> Json:
    """`plan` is timed with the annotation's estimates, so that only the order differs."""
    seconds = durations(annotated)
    if all(task.estimated_duration is None for task in annotated.tasks.values()):
        seconds = {name: weight * ASSUMED_DURATION for name, weight in seconds.items()}
    seconds = {name: seconds[name] * task.is_open for name, task in plan.tasks.items()}
    path = [name for name in critical_path(plan, seconds) if plan.tasks[name].is_open]
    tasks = [
        PlannedTask(
            task.id,
            depends_on=task.depends_on,
            locks=task.files,
            unit=task.unit,
            gate=task.gate,
            estimate=seconds[task.id],
        )
        for task in plan.tasks.values()
    ]
    return {
        "critical_path": path,
        "critical_path_seconds": sum(seconds[name] for name in path),
        "expected_seconds": forecast(tasks, jobs),
    }
