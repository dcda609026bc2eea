"""Printing. Text from plans and agents is never markup or an escape."""

import os
from collections.abc import Iterable
from typing import NamedTuple, TextIO

from conductor.states import TaskState
from conductor.text import printable

STYLES = {
    TaskState.DONE: "green",
    TaskState.FAILED: "red",
    TaskState.BLOCKED: "magenta",
    TaskState.WAITING: "yellow",
    TaskState.RUNNING: "cyan",
    TaskState.LANDING: "blue",
    TaskState.PENDING: "",
    TaskState.SKIPPED: "dim",
}


class Line(NamedTuple):
    text: str = ""
    style: str = ""


def is_terminal(stream: TextIO) -> bool:
    return stream.isatty() and os.environ.get("TERM") != "dumb"


def show(lines: Iterable[Line], stream: TextIO) -> None:
    try:
        if is_terminal(stream):
            from rich.console import Console
            from rich.text import Text

            styled = Text("\n").join(Text(printable(text), style) for text, style in lines)
            Console(file=stream).print(styled, soft_wrap=True)
        else:
            stream.write("".join(f"{printable(line.text)}\n" for line in lines))
            stream.flush()
    except OSError:  # the reader has gone, which is no reason to abandon the workers
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
