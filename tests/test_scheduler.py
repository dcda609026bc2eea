"""The pure scheduler, on a virtual clock."""

from heapq import heappop, heappush
from itertools import combinations, count

import pytest
from hypothesis import given
from hypothesis import strategies as st

from conductor.journal import entries
from conductor.journal.message import ORCHESTRATOR, Message, timestamp
from conductor.journal.values import Exit, ExitCause, PlannedTask
from conductor.lock_names import any_overlap
from conductor.schedule import decide, fold
from conductor.schedule.forecast import forecast
from conductor.schedule.state import State
from conductor.states import TaskState

LOCKS = ["a", "b", "src", "src/x.py", "src/*.py", "resource:db"]


@st.composite
def plans(draw):
    return [
        PlannedTask(
            f"t{number}",
            depends_on=[f"t{n}" for n in draw(st.sets(st.integers(0, number - 1), max_size=3))] if number else [],
            locks=draw(st.lists(st.sampled_from(LOCKS), max_size=2, unique=True)),
            estimate=draw(st.none() | st.integers(1, 50)),
            gate=draw(st.integers(0, 11)) == 11,
            state=draw(st.sampled_from([TaskState.PENDING] * 6 + [TaskState.DONE, TaskState.SKIPPED])),
        )
        for number in range(draw(st.integers(1, 14)))
    ]


class World:
    def __init__(self, tasks, **policy):
        self.state, self.now, self.journal = State(), 0, []
        self.record(entries.WriterStarted("execute", (1, "")))
        self.record(entries.PlanRead(tasks, groups={}))
        self.record(entries.RunStarted(**policy))

    def record(self, entry):
        self.journal.append(Message.of(entry, ORCHESTRATOR, "run")._replace(timestamp=timestamp(self.now)))
        fold.apply(self.state, self.journal[-1])

    def held(self):
        return [claim for attempt in self.state.in_flight.values() for claim in attempt.locks]

    def ancestors(self, task):
        direct = [self.state.tasks[name] for name in task.spec.depends_on]
        return {*direct, *(further for other in direct for further in self.ancestors(other))}

    def could_start(self, task):
        is_open = task.is_open and not task.attempt and not task.spec.gate
        return is_open and all(other.is_settled for other in self.ancestors(task))


@given(plans(), st.integers(1, 5), st.randoms(use_true_random=False))
def test_every_run_keeps_the_rules_and_ends(tasks, jobs, random):
    world = World(tasks, jobs=jobs, retries=1)
    state, agenda, names = world.state, [], count()
    while True:
        for start in decide.next_starts(state, world.now, world.held):
            [task] = start.tasks
            assert world.could_start(task), "dependencies hold"
            name = f"w{next(names)}"
            world.record(start.as_entry(name))
            heappush(agenda, (world.now + random.randint(1, 30), name))

        slots = [attempt.slot for attempt in state.in_flight.values() if attempt.is_at_work]
        assert len(slots) == len(set(slots)) and all(slot < jobs for slot in slots), "the pool's limit holds"
        assert not any(any_overlap(a.locks, b.locks) for a, b in combinations(state.in_flight.values(), 2))
        startable = [
            t for t in state.tasks.values() if world.could_start(t) and not any_overlap(t.spec.locks, world.held())
        ]
        has_just_exited = any(attempt.exit_time == world.now for attempt in state.in_flight.values())
        assert len(slots) == jobs or not startable or has_just_exited, "no slot idles, but for a quick landing"
        assert len(state.attempts) <= 2 * len(tasks), "the run ends"
        assert decide.has_work_left(state, world.now) == bool(agenda)
        if not agenda:
            break

        world.now, name = heappop(agenda)
        attempt = state.in_flight[name]
        about = {"worker_id": name, "task_id": attempt.lead.id}
        if attempt.is_at_work:
            world.record(entries.WorkerExited(**about, exit=Exit(ExitCause.EXITED)))
            heappush(agenda, (world.now + random.randint(0, 3), name))
        elif random.random() < 0.7:
            before, promised = (
                {t for t in state.tasks.values() if world.could_start(t)},
                state.frontier.would_reach(attempt.tasks),
            )
            world.record(entries.TaskComplete(**about))
            assert {t for t in state.tasks.values() if world.could_start(t)} - before == {
                t for t in promised if not t.spec.gate
            }
        elif attempt.lead.failures < decide.retries_of(state, attempt):
            world.record(entries.TaskRetry(**about, attempt=attempt.number, error=""))
        else:
            world.record(entries.TaskFailed(**about, attempt=attempt.number, error="", was_retried=True))

    for task in state.tasks.values():
        is_behind_failure = task.is_open and any(other.has_failed for other in world.ancestors(task))
        assert (state.state_of(task) == "blocked") == is_behind_failure
    replayed = State()
    for message in world.journal:
        fold.apply(replayed, message)
    assert [replayed.state_of(t) for t in replayed.tasks.values()] == [state.state_of(t) for t in state.tasks.values()]


def after_the_first_worker_exits(rest=50, is_gate=False):
    """One slot. `next` waits for `first`, which is landing; `other` could start."""
    tasks = [
        PlannedTask("first", estimate=20),
        PlannedTask("next", estimate=1, depends_on=["first"], gate=is_gate),
        PlannedTask("last", estimate=rest, depends_on=["next"]),
        PlannedTask("other", estimate=10),
    ]
    world = World(tasks, jobs=1)
    world.record(decide.next_starts(world.state, 0, list)[0].as_entry("w"))
    world.now = 20
    world.record(entries.WorkerExited("w", "first", exit=Exit(ExitCause.EXITED)))
    return world


def starts_at(world, now):
    return [start.tasks[0].id for start in decide.next_starts(world.state, now, list)]


def test_a_slot_waits_a_moment_for_the_more_urgent_task_that_a_landing_frees():
    world = after_the_first_worker_exits()
    assert [starts_at(world, now) for now in (20, 20.9)] == [[], []]
    assert [starts_at(world, now) for now in (21, 5)] == [["other"], ["other"]], "nor after a clock step back"
    world.record(entries.TaskComplete(worker_id="w", task_id="first"))
    assert starts_at(world, 20.1) == ["next"]


def test_no_slot_waits_for_a_check_a_gate_or_a_lesser_task():
    checked = after_the_first_worker_exits()
    checked.record(entries.CheckStarted("w", "first", commit=None))
    for world in (checked, after_the_first_worker_exits(is_gate=True), after_the_first_worker_exits(rest=5)):
        assert starts_at(world, 20) == ["other"]


def test_a_task_with_no_estimate_takes_its_past_duration_else_the_median():
    tasks = [
        PlannedTask("past", duration=100),
        PlannedTask("low", estimate=2),
        PlannedTask("new"),
        PlannedTask("high", estimate=9),
    ]
    assert World(tasks).state.frontier.remaining_path == {"past": 100, "low": 2, "new": 9, "high": 9}


@given(plans())
def test_a_tasks_remaining_path_is_the_longest_that_starts_with_it(tasks):
    state = World(tasks).state
    remaining = state.frontier.remaining_path
    for task in state.tasks.values():
        after = [remaining[other.id] for other in tasks if task.id in other.depends_on]
        assert remaining[task.id] == state.frontier.expected_duration(task) + max(after, default=0)


def test_the_forecast_counts_locks_and_slots():
    tasks = [PlannedTask(name, estimate=10, locks=["x"] * (name in "ab")) for name in "abcd"]
    assert (forecast(tasks, 4), forecast(tasks, 1)) == (20, 40)


def pause_claude(world, resets_at=None):
    pause = decide.next_pause(world.state, "claude", world.now, resets_at)
    world.record(entries.AgentPaused("claude", "a limit", pause.until, pause.in_a_row))
    return pause.until


def test_back_off_doubles_once_for_workers_that_hit_a_limit_together():
    world = World([PlannedTask("a", agent="claude")])
    for world.now, until in [(0, 10), (1, 10), (10, 30), (30, 70)]:
        assert pause_claude(world) == until
    assert [len(decide.next_starts(world.state, now, list)) for now in (69, 70)] == [0, 1]


@pytest.mark.parametrize(("lands_at", "next_back_off"), [(20, 20), (200, 10)])
def test_work_that_lands_lifts_no_pause_and_restarts_the_back_off(lands_at, next_back_off):
    world = World([PlannedTask(name, agent="claude") for name in "ab"], jobs=1)
    world.record(decide.next_starts(world.state, 0, list)[0].as_entry("older"))
    pause_claude(world)
    world.now = 10
    pause_claude(world, resets_at=100)
    world.now = lands_at
    world.record(entries.TaskComplete(worker_id="older", task_id="a"))
    assert [len(decide.next_starts(world.state, now, list)) for now in (99, 100)] == [0, 1]
    world.now = 300
    assert pause_claude(world) == 300 + next_back_off
