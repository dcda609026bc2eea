"""Writes marks into a plan of any format. Every other byte stays."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from conductor.files import decode
from conductor.plan.begun import reading_of_track
from conductor.plan.formats.known import format_of
from conductor.plan.model import Mark, Task


class MarkedText:
    """One version of a plan file, in which tasks can be found and marked."""

    def __init__(
        self, data: bytes, name: str, root: str, tasks: Iterable[Task] | None = None
    ) -> None:
        """`tasks` saves a second reading where the caller has read these very bytes."""
        self._saved = decode(data, name)
        format = format_of(name, self._saved.text)
        if tasks is None:
            tasks = reading_of_track(format.read(self._saved.text, root), name, Path(root)).tasks
        self._tasks = {task.id: task for task in tasks}
        self._writer = format.mark_writer(self._saved.text, self._tasks.values())
        self._by_digest = defaultdict(list)
        for task in self._tasks.values():
            self._by_digest[task.digest].append(task)

    def find(self, task_id: str, digest: str, title_digest: str) -> Task | None:
        """The task in this version, also if a person has since moved it or added notes."""
        namesake = self._tasks.get(task_id)
        if namesake and namesake.digest == digest:
            return namesake
        twins = self._by_digest.get(digest, [])
        if len(twins) == 1 and twins[0].has_positional_id:
            return twins[0]
        return namesake if namesake and namesake.title_digest == title_digest else None

    def mark_of(self, task: Task) -> Mark | None:
        return self._writer.mark_of(task)

    def set(self, task: Task, mark: Mark) -> None:
        self._writer.set(task, mark)

    def encode(self) -> bytes:
        return self._saved.encode(self._writer.text())
