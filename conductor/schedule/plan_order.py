"""A task that fails ahead of plan order may have lacked what a task above it brings.

It gets one free restart once those have landed, so that a wrong guess at its dependencies costs
time and not the run.
"""

from itertools import takewhile

from conductor.schedule.records import Attempt, TaskRecord
from conductor.schedule.state import State


def _above(state: State, task: TaskRecord) -> list[TaskRecord]:
    above = takewhile(lambda other: other is not task, state.tasks.values())
    return [other for other in above if not other.spec.gate and other.id not in task.spec.unit]


def may_yet_land_above(state: State, task: TaskRecord) -> list[TaskRecord]:
    """The tasks above it that are at work, or can start."""
    frontier = state.frontier
    return [
        other
        for other in _above(state, task)
        if other.is_open and other.id in frontier.selected and not other.is_held
        if other.attempt or (frontier.has_reached(other) and not frontier.unmet_needs(other))
    ]


def has_missed_work_above(state: State, attempt: Attempt) -> bool:
    return any(other.done_at > attempt.began for other in _above(state, attempt.lead))


def deserves_restart(state: State, attempt: Attempt) -> bool:
    """A command's deed is not done once more for an order that a person has declared."""
    task = attempt.lead
    may_restart = attempt.agent is not None or task.spec.has_guessed_deps
    if not may_restart or task.has_had_restart_in_order or task.must_mend:
        return False
    return has_missed_work_above(state, attempt) or bool(may_yet_land_above(state, task))
