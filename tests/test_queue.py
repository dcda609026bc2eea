"""The landing queue, with made-up changes. Time is counted in turns of the event loop."""

import asyncio
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass

from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from conductor.landing.queue import LandingQueue

NAMES = "abcdef"
START = "start"
TURNS_TO_SETTLE = 2000
# Shrinking a failure of this many numbers takes minutes.
PHASES = [Phase.generate]


@dataclass(frozen=True)
class Script:
    arrives_after: int = 0
    build_length: int = 0
    check_length: int = 0
    advance_length: int = 0
    clean_up_length: int = 0
    is_empty: bool = False
    runs_again: bool = False
    # It is refused on a parent that holds this: on any if it is START, else only together with that change.
    build_refuses: str | None = None
    check_refuses: str | None = None
    cancelled_after: int | None = None


def seldom(values):
    return st.sampled_from([None] * 3 * len(values) + list(values))


short, long = st.integers(0, 8), st.integers(0, 60)
rivals = seldom([START, *NAMES[:3]])
scripts = st.builds(
    Script,
    arrives_after=short | long,
    build_length=short,
    check_length=short | long,
    advance_length=short,
    clean_up_length=short,
    is_empty=st.sampled_from([False, False, False, True]),
    runs_again=st.sampled_from([False, False, True]),
    build_refuses=rivals,
    check_refuses=rivals,
    cancelled_after=seldom(range(60)),
)
widths = st.integers(1, 4)


async def turns(count):
    for _ in range(count):
        await asyncio.sleep(0)


class Refused(Exception):
    def __init__(self, parent):
        self.parent = parent


class Branch:
    """A commit is its whole history, as in `start/a.1/c.2`: each change, and which of its builds it was."""

    def __init__(self, width):
        self.tip = START
        self.width = width
        self.queue = LandingQueue(lambda: self.tip, width)
        self.in_line = []
        self.checks_may_end = asyncio.Event()
        self.faults = []

    def require(self, condition, rule):
        # Not an assert, which the queue would take for a refusal.
        if not condition:
            self.faults.append(rule)


def names_in(commit):
    return [part.partition(".")[0] for part in commit.split("/")]


class Change:
    def __init__(self, name, script, branch):
        self.name, self.script, self.branch = name, script, branch
        self.builds = 0
        self.doing = self.parent = self.built = self.passed = self.outcome = None
        self.advances = 0

    @asynccontextmanager
    async def step(self, name):
        self.branch.require(not self.doing and not self.outcome, "a change does one thing at a time, until its end")
        self.doing = name
        try:
            yield
        except asyncio.CancelledError:
            self.branch.require(name != "advance", "an advance is never cut short")
            await turns(self.script.clean_up_length)
            raise
        finally:
            self.doing = None

    async def build(self, parent):
        branch = self.branch
        self.builds += 1
        self.parent, self.built, self.passed = parent, None, None
        branch.require(sum(other.builds > 0 for other in branch.in_line) <= branch.width, "at most `width` in hand")
        async with self.step("build"):
            await turns(self.script.build_length)
        if self.script.build_refuses in names_in(parent):
            raise Refused(parent)
        self.built = parent if self.script.is_empty else f"{parent}/{self.name}.{self.builds}"
        return self.built

    async def check(self, commit, on_doubt):
        async with self.step("check"):
            await self.branch.checks_may_end.wait()
            await turns(self.script.check_length)
            if self.script.runs_again:
                on_doubt()
                await turns(self.script.check_length)
        if self.script.check_refuses in names_in(self.parent):
            raise Refused(self.parent)
        self.passed = commit

    async def advance(self, commit):
        branch = self.branch
        branch.require(commit == self.built == self.passed, "only a commit that passed its own check advances")
        branch.require(self.parent == branch.tip, "what advances was built on the tip")
        branch.require(branch.in_line[0] is self, "changes land in the order of their arrival")
        async with self.step("advance"):
            await turns(self.script.advance_length)
            branch.tip = commit
            self.advances += 1
            await turns(self.script.advance_length)

    async def land(self):
        branch = self.branch
        branch.in_line.append(self)
        try:
            await branch.queue.land(self)
            self.outcome = "landed"
        except Refused as refusal:
            branch.require(refusal.parent == branch.tip, "a refusal is earned on the real tip")
            branch.require(branch.in_line[0] is self, "a refusal waits for all that are ahead")
            self.outcome = "refused"
        except asyncio.CancelledError:
            branch.require(self.script.cancelled_after is not None, "a cancellation reaches no other change")
            self.outcome = "cancelled"
        branch.require(not self.doing, "nothing runs on after its change has ended")
        branch.in_line.remove(self)

    async def play(self):
        await turns(self.script.arrives_after)
        landing = asyncio.ensure_future(self.land())
        if self.script.cancelled_after is not None:
            await turns(1 + self.script.cancelled_after)
            landing.cancel()
        await landing


def run(coroutine):
    # `asyncio.run` would wait for ever for the tasks of a queue that is stuck.
    with closing(asyncio.new_event_loop()) as loop:
        loop.run_until_complete(coroutine)


async def settles(condition):
    for _ in range(TURNS_TO_SETTLE):
        if condition():
            return True
        await turns(1)
    return False


def start(scripts, width):
    branch = Branch(width)
    changes = [Change(name, script, branch) for name, script in zip(NAMES, scripts, strict=False)]
    return branch, changes, asyncio.gather(*(change.play() for change in changes))


async def finish(branch, changes, playing):
    branch.checks_may_end.set()
    has_ended = await settles(playing.done)
    assert branch.faults == []
    assert has_ended
    await playing
    assert [change.advances for change in changes] == [int(change.outcome == "landed") for change in changes]
    landed = [change.name for change in changes if change.outcome == "landed" and not change.script.is_empty]
    assert sorted(names_in(branch.tip)[1:]) == landed


@settings(max_examples=300, phases=PHASES)
@given(st.lists(scripts, min_size=2, max_size=len(NAMES)), widths)
def test_whatever_the_timing_only_checked_commits_land_in_order_and_everything_ends(scripts, width):
    async def main():
        await finish(*start(scripts, width))

    run(main())


@settings(max_examples=50, phases=PHASES)
@given(st.lists(st.builds(Script, long, short, is_empty=st.booleans()), min_size=1, max_size=len(NAMES)), widths)
def test_checks_overlap_up_to_the_width_and_none_is_repeated_without_cause(scripts, width):
    async def main():
        branch, changes, playing = start(scripts, width)
        assert await settles(lambda: sum(change.doing == "check" for change in changes) == min(width, len(changes)))
        await finish(branch, changes, playing)
        assert {(change.outcome, change.builds) for change in changes} == {("landed", 1)}

    run(main())
