"""The landing queue. Each candidate is built on the one ahead of it and checked at once."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from conductor.waiting import cancel, to_the_end


class Change(Protocol):
    """`build` and `check` raise to refuse it."""

    async def build(self, parent: str) -> str: ...
    async def check(self, commit: str) -> None: ...
    async def advance(self, commit: str) -> None: ...


@dataclass(eq=False)
class _Entry:
    parent: str | None = None  # what its candidate is built on
    head: str | None = None  # what the next one builds on: its candidate, or its parent if it was refused


class LandingQueue:
    def __init__(self, tip: Callable[[], str], width: int) -> None:
        """`width` bounds the candidates in hand, and with them the worktrees and the checks at once."""
        self._tip = tip
        self._width = width
        self._entries: list[_Entry] = []
        self._changed = asyncio.Event()

    async def land(self, change: Change) -> None:
        """Returns once the change is on the branch. A refusal is raised only if it was earned on the real tip."""
        entry = _Entry()
        self._entries.append(entry)
        try:
            while not await self._try_once(entry, change):
                pass
        finally:
            self._entries.remove(entry)
            self._announce()

    async def _try_once(self, entry: _Entry, change: Change) -> bool:
        """False if what it was built on has been replaced."""
        entry.parent = entry.head = None
        while not (parent := self._parent_for(entry)):
            await self._changed.wait()
        entry.parent = parent
        trial = asyncio.ensure_future(self._build_and_check(entry, change, parent))
        trial.add_done_callback(lambda _: self._announce())
        try:
            while self._parent_for(entry) == parent:
                if trial.done() and entry is self._entries[0]:
                    await to_the_end(change.advance(trial.result()))
                    return True
                await self._changed.wait()
            return False
        finally:
            await cancel(trial)

    async def _build_and_check(self, entry: _Entry, change: Change, parent: str) -> str:
        try:
            commit = entry.head = await change.build(parent)
            self._announce()
            await change.check(commit)
        except Exception:
            entry.head = parent
            raise
        return commit

    def _parent_for(self, entry: _Entry) -> str | None:
        parent: str | None = self._tip()
        for ahead in self._entries[: self._width]:
            if ahead is entry:
                return parent
            # The first entry stays in the queue for a moment after it has become the tip.
            has_landed = ahead is self._entries[0] and ahead.head == parent
            if parent is None or not (ahead.parent == parent or has_landed):
                return None
            parent = ahead.head
        return None

    def _announce(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()
