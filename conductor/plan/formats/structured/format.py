"""The part of a format that is the same for all of these."""

from collections.abc import Iterable, Mapping
from typing import ClassVar

from conductor.plan.formats.structured.marks import StatusWriter
from conductor.plan.model import Task


class Structured:
    """It is made for one file, since its tool may keep a part of the state beside that."""

    NAME: ClassVar[str]
    WORDS: ClassVar[Mapping[str, str]]  # the status for each sign, as it is written

    def __init__(self, file: str) -> None:
        self._file = file

    def mark_writer(self, text: str, tasks: Iterable[Task]) -> StatusWriter:
        return StatusWriter(text, tasks, self.WORDS)
