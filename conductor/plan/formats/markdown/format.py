"""The format that takes every plan which no other does."""

from collections.abc import Iterable, Mapping
from typing import ClassVar

from conductor.plan.formats.markdown.marks import BoxWriter
from conductor.plan.formats.markdown.reader import read_draft
from conductor.plan.model import Draft, Task
from conductor.states import TaskState


class Markdown:
    """One set of rules for several tools' plans, since people mix their forms in one file."""

    # Any other sign in a box means that the task is to do.
    SIGNS: ClassVar[Mapping[str, TaskState]] = {
        "x": TaskState.DONE,
        "X": TaskState.DONE,
        "-": TaskState.SKIPPED,
        "!": TaskState.WAITING,
        "?": TaskState.WAITING,
    }

    def recognises(self, name: str, text: str) -> bool:
        return True

    def read(self, text: str, root: str) -> Draft:
        return read_draft(text, root, self.SIGNS)

    def mark_writer(self, text: str, tasks: Iterable[Task]) -> BoxWriter:
        return BoxWriter(text, tasks)
