"""Lets checks run side by side, up to a limit, or one of them alone."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field


@dataclass(eq=False)
class Turn:
    is_alone: bool
    number: int = 0  # the lowest that no other running check has
    has_overlapped: bool = False
    _granted: asyncio.Event = field(default_factory=asyncio.Event)


class Turns:
    """First come, first served, so that one which is to run alone does not wait for ever."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._waiting: list[Turn] = []
        self._running: list[Turn] = []

    @asynccontextmanager
    async def take(self, is_alone: bool) -> AsyncIterator[Turn]:
        turn = Turn(is_alone)
        self._waiting.append(turn)
        try:
            self._grant()
            await turn._granted.wait()
            yield turn
        finally:
            (self._running if turn in self._running else self._waiting).remove(turn)
            self._grant()

    def _grant(self) -> None:
        while self._waiting and self._has_room_for(turn := self._waiting[0]):
            taken = {other.number for other in self._running}
            turn.number = min(set(range(len(taken) + 1)) - taken)
            self._running.append(self._waiting.pop(0))
            for running in self._running:
                running.has_overlapped |= len(self._running) > 1
            turn._granted.set()

    def _has_room_for(self, turn: Turn) -> bool:
        wants_quiet = any(other.is_alone for other in [turn, *self._running])
        return len(self._running) < (1 if wants_quiet else self.limit)
