"""The format that takes every plan which no other does."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import ClassVar

from conductor.plan.formats.markdown.adding import ways_to_add
from conductor.plan.formats.markdown.marks import BoxWriter
from conductor.plan.formats.markdown.reader import read_draft
from conductor.plan.model import Draft, NewTask, Task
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

    def ways_to_add(self, text: str, root: str, new: NewTask, before: str | None) -> Iterator[str]:
        def tasks_of(version: str, is_first_reading: bool) -> list[Task]:
            draft = self.read(version, root)
            is_other = draft.is_first_reading != is_first_reading
            return (draft.other_reading if is_other and draft.other_reading else draft).tasks

        # Which reading the track goes by is not known here. The caller tries each text by it.
        draft = self.read(text, root)
        for reading in (draft, draft.other_reading):
            if reading and reading.tasks:
                read = partial(tasks_of, is_first_reading=reading.is_first_reading)
                yield from ways_to_add(text, read, new, before)
