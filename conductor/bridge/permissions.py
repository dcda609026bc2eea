"""What an ACP agent is allowed when it asks: the same as the other agents are given."""

import os
from pathlib import Path
from typing import NamedTuple

from conductor.agents.acp_events import Orders
from conductor.text import one_line

WRITING = ("edit", "delete", "move")
_READING = ("read", "search")


class ToolCall(NamedTuple):
    kind: str = "other"
    title: str = ""
    command: str = ""
    paths: tuple[str, ...] = ()

    @property
    def detail(self) -> str:
        return self.command or ", ".join(self.paths) or self.title

    @property
    def summary(self) -> str:
        return one_line(f"{self.kind} {self.detail}", 200)


def is_allowed(call: ToolCall, orders: Orders) -> bool:
    is_inside = all(_is_inside(path, orders) for path in call.paths)
    if call.kind == "think" or (call.kind in _READING and is_inside):
        return True
    if orders.is_read_only:
        return False
    # An edit that names no file could be to any.
    return call.kind == "execute" or (call.kind in WRITING and bool(call.paths) and is_inside)


def _is_inside(path: str, orders: Orders) -> bool:
    try:
        real = Path(os.path.realpath(Path(orders.folder, os.path.expanduser(path))))
    except ValueError:  # it holds a NUL
        return False
    return any(real.is_relative_to(os.path.realpath(own)) for own in (orders.folder, orders.bus))
