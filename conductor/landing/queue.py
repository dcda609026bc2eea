"""The landing queue. Each candidate is built on the one ahead of it and checked at once.

The invariant: the branch only ever moves to a commit that was built on its tip of that moment, and
that passed its own check.

    tip --- A --- B --- C      three checks run at once; A lands first, then B, then C

    tip --- A --- B --- C      B's check fails, so C's candidate holds a change that will not
             \\                 land. It is cancelled, and C is built and checked again on A.
              `-- C'

B's failure is believed only once A has landed. If A is refused, B gets another try on the tip.
While B's check runs a second time, C waits: a check of B's change may hang as well as fail.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from conductor.waiting import cancel, raise_if_cancelled, to_the_end


class Change(Protocol):
    """`build` and `check` raise to refuse it."""

    async def build(self, parent: str) -> str: ...
    async def check(self, commit: str, on_doubt: Callable[[], None]) -> None:
        """Calls `on_doubt` when it has failed and will try again."""

    async def advance(self, commit: str) -> None: ...


@dataclass(eq=False)
class _Place:
    parent: str | None = None  # what its candidate is built on
    # What the next one builds on: its candidate, its parent if it was refused, None if in doubt.
    head: str | None = None


class LandingQueue:
    """Lands changes in the order of their arrival."""

    def __init__(self, tip: Callable[[], str], width: int) -> None:
        """`width` bounds the candidates in hand."""
        self._tip = tip
        self._width = width
        self._places: list[_Place] = []
        self._changed = asyncio.Event()

    async def land(self, change: Change) -> None:
        """Returns once the change is on the branch.

        A refusal is raised only if it was earned on the real tip.
        """
        place = _Place()
        self._places.append(place)
        try:
            while not await self._try_once(place, change):
                raise_if_cancelled()  # the wait for its old check's end would not be cut short
        finally:
            self._places.remove(place)
            self._announce()

    async def _try_once(self, place: _Place, change: Change) -> bool:
        """False if what it was built on has been replaced."""
        place.parent = place.head = None
        while not (parent := self._parent_for(place)):
            await self._changed.wait()
        place.parent = parent
        trial = asyncio.ensure_future(self._build_and_check(place, change, parent))
        trial.add_done_callback(lambda _: self._announce())
        try:
            while self._parent_for(place) == parent:
                if trial.done() and place is self._places[0]:
                    await to_the_end(change.advance(trial.result()))
                    return True
                await self._changed.wait()
            return False
        finally:
            await cancel(trial)

    async def _build_and_check(self, place: _Place, change: Change, parent: str) -> str:
        def hold_back_those_behind() -> None:
            place.head = None
            self._announce()

        try:
            commit = place.head = await change.build(parent)
            self._announce()
            await change.check(commit, hold_back_those_behind)
            place.head = commit
        except Exception:
            place.head = parent
            raise
        return commit

    def _parent_for(self, place: _Place) -> str | None:
        """What it should be built on: the end of the unbroken chain of candidates from the tip.

        None while one ahead of it has yet to be built on that chain, or it is beyond the width.
        """
        parent: str | None = self._tip()
        for ahead in self._places[: self._width]:
            if ahead is place:
                return parent
            # The first place stays in the queue for a moment after it has become the tip.
            has_landed = ahead is self._places[0] and ahead.head == parent
            if parent is None or not (ahead.parent == parent or has_landed):
                return None
            parent = ahead.head
        return None

    def _announce(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()
