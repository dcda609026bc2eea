"""The pure scheduler, on a virtual clock."""

from heapq import heappop, heappush
from itertools import combinations, count

from hypothesis import given
from hypothesis import strategies as st

from conductor.claims import any_overlap
from conductor.messages import ORCHESTRATOR, Message, timestamp
from conductor.schedule import decide
from conductor.schedule.forecast import forecast
from conductor.schedule.records import Spec
from conductor.schedule.state import State

CLAIMS = ["a", "b", "src", "src/x.py", "src/*.py", "resource:db"]


@st.composite
def plans(draw):
    entries = []
    for number in range(draw(st.integers(1, 14))):
        entries.append(
            {
                "id": f"t{number}",
                "depends_on": [f"t{n}" for n in draw(st.sets(st.integers(0, number - 1), max_size=3))]
                if number
                else [],
                "locks": draw(st.lists(st.sampled_from(CLAIMS), max_size=2, unique=True)),
                "estimate": draw(st.none() | st.integers(1, 50)),
                "gate": draw(st.integers(0, 11)) == 11,
                "standing": draw(st.sampled_from(["pending"] * 6 + ["done", "skipped"])),
            }
        )
    return entries


class World:
    def __init__(self, entries, **policy):
        self.state, self.now, self.journal = State(), 0, []
        self.record("BUS_CLAIMED")
        self.record("PLAN_READ", tasks=entries, groups={})
        self.record("RUN_STARTED", **policy)

    def record(self, type, **payload):
        self.journal.append(Message("", type, ORCHESTRATOR, timestamp(self.now), payload, "run"))
        self.state.apply(self.journal[-1])

    def held(self):
        return [claim for attempt in self.state.in_flight.values() for claim in attempt.locks]

    def ancestors(self, task):
        direct = [self.state.tasks[name] for name in task.spec.depends_on]
        return {*direct, *(further for other in direct for further in self.ancestors(other))}

    def could_start(self, task):
        is_open = task.status == "open" and not task.attempt and not task.spec.gate
        return is_open and all(other.is_settled for other in self.ancestors(task))


@given(plans(), st.integers(1, 5), st.randoms(use_true_random=False))
def test_every_run_keeps_the_rules_and_ends(entries, jobs, random):
    world = World(entries, jobs=jobs, retries=1)
    state, agenda, names = world.state, [], count()
    while True:
        for start in decide.next_starts(state, world.now, world.held):
            [task] = start.tasks
            assert world.could_start(task), "dependencies hold"
            name = f"w{next(names)}"
            world.record(
                "WORKER_DISPATCHED",
                worker_id=name,
                task_ids=[task.id],
                attempt=start.attempt,
                slot=start.slot,
                locks=start.locks,
            )
            heappush(agenda, (world.now + random.randint(1, 30), name))

        slots = [attempt.slot for attempt in state.in_flight.values() if not attempt.exit]
        assert len(slots) == len(set(slots)) and all(slot < jobs for slot in slots), "the pool's limit holds"
        assert not any(any_overlap(a.locks, b.locks) for a, b in combinations(state.in_flight.values(), 2))
        startable = [
            t for t in state.tasks.values() if world.could_start(t) and not any_overlap(t.spec.locks, world.held())
        ]
        assert len(slots) == jobs or not startable, "no slot idles"
        assert len(state.attempts) <= 2 * len(entries), "the run ends"
        assert decide.has_work_left(state, world.now) == bool(agenda)
        if not agenda:
            break

        world.now, name = heappop(agenda)
        attempt = state.in_flight[name]
        about = {"worker_id": name, "task_id": attempt.lead.id}
        if not attempt.exit:
            world.record("WORKER_EXITED", **about, exit={})
            heappush(agenda, (world.now + random.randint(0, 3), name))
        elif random.random() < 0.7:
            before, promised = (
                {t for t in state.tasks.values() if world.could_start(t)},
                state.frontier.would_reach(attempt.tasks),
            )
            world.record("TASK_COMPLETE", **about)
            assert {t for t in state.tasks.values() if world.could_start(t)} - before == {
                t for t in promised if not t.spec.gate
            }
        else:
            has_retry = attempt.lead.failures < decide.retries_of(state, attempt)
            world.record("TASK_RETRY" if has_retry else "TASK_FAILED", **about, error="", was_retried=True)

    for task in state.tasks.values():
        is_behind_failure = task.status == "open" and any(other.status == "failed" for other in world.ancestors(task))
        assert (state.state_of(task) == "blocked") == is_behind_failure
    replayed = State()
    for message in world.journal:
        replayed.apply(message)
    assert [replayed.state_of(t) for t in replayed.tasks.values()] == [state.state_of(t) for t in state.tasks.values()]


def test_a_task_with_no_estimate_takes_its_past_duration_else_the_median():
    entries = [
        {"id": "past", "duration": 100},
        {"id": "low", "estimate": 2},
        {"id": "new"},
        {"id": "high", "estimate": 9},
    ]
    frontier = World(entries).state.frontier
    assert frontier.remaining_path == {"past": 100, "low": 2, "new": 9, "high": 9}


def test_the_forecast_counts_locks_and_slots():
    specs = [Spec(name, estimate=10, locks=["x"] * (name in "ab")) for name in "abcd"]
    assert (forecast(specs, 4), forecast(specs, 1)) == (20, 40)


def test_back_off_doubles_once_for_workers_that_hit_a_limit_together():
    world = World([{"id": "a", "agent": "claude"}])
    for now, until in [(0, 10), (1, 10), (10, 30), (30, 70)]:
        pause = decide.next_pause(world.state, "claude", now, None)
        world.record("AGENT_PAUSED", agent="claude", **pause._asdict())
        assert pause.until == until
    assert [len(decide.next_starts(world.state, now, list)) for now in (69, 70)] == [0, 1]
