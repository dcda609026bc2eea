"""What a format provides. Order, groups and matching are the same for all, and none of its job."""

from collections.abc import Iterable, Iterator
from typing import Protocol

from conductor.plan.model import Draft, Mark, NewTask, Task


class MarkWriter(Protocol):
    """One version of a plan's text. Setting a mark changes nothing else in it."""

    def mark_of(self, task: Task) -> Mark | None:
        """None for a task that has no place for a mark."""

    def set(self, task: Task, mark: Mark) -> None: ...

    def text(self) -> str: ...


class Format(Protocol):
    def recognises(self, name: str, text: str) -> bool:
        """`name` is the file's path in the project."""

    def read(self, text: str, root: str) -> Draft:
        """The tasks with their ids, and their dependencies as written. Raises PlanError."""

    def mark_writer(self, text: str, tasks: Iterable[Task]) -> MarkWriter:
        """`tasks` are those that `read` found in this very text."""

    def ways_to_add(self, text: str, root: str, new: NewTask, before: str | None) -> Iterator[str]:
        """Texts with the task above the one named, or else last. The best form comes first."""
