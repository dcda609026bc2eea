"""Writes marks into a plan's text. Every other byte stays."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from conductor.files import decode
from conductor.plan.document import split_lines
from conductor.plan.draft import read_draft
from conductor.plan.model import Box, Task

_COMMIT_NOTE = re.compile(r" <!-- ([0-9a-f]{7,12}) -->")


class Mark(NamedTuple):
    sign: str
    commit: str | None = None


def names_commit(task: Task) -> bool:
    return bool(_COMMIT_NOTE.search(task.text.partition("\n")[0]))


def append_to_line(line: str, addition: str) -> str:
    """Adds text before the line's trailing spaces, which markdown reads as a break."""
    body = line.rstrip("\r\n \t")
    return body + addition + line[len(body) :]


class MarkedText:
    """One version of a plan file, with the place of each task's box."""

    def __init__(self, data: bytes, name: str, root: str, tasks: Iterable[Task] | None = None) -> None:
        """`tasks` saves a second reading where the caller has read these very bytes."""
        self._saved = decode(data, name)
        self._lines = split_lines(self._saved.text)
        found = read_draft(self._saved.text, root, name).tasks if tasks is None else tasks
        self._tasks = {task.id: task for task in found}
        self._boxes = {task.id: list(task.boxes) for task in self._tasks.values()}
        self._by_digest = defaultdict(list)
        for task in self._tasks.values():
            self._by_digest[task.digest].append(task)

    def find(self, task_id: str, digest: str, gist: str) -> Task | None:
        """The task in this version, also if a person has since moved it or added notes."""
        namesake = self._tasks.get(task_id)
        if namesake and namesake.digest == digest:
            return namesake
        twins = self._by_digest.get(digest, [])
        if len(twins) == 1 and twins[0].has_positional_id:
            return twins[0]
        return namesake if namesake and namesake.gist == gist else None

    def mark_of(self, task: Task) -> Mark | None:
        """None for a task that has no place for a mark."""
        boxes = self._boxes[task.id]
        if not boxes:
            return None
        box = next((box for box in boxes if box.mark), boxes[0])
        note = _COMMIT_NOTE.search(self._lines[box.line - 1])
        return Mark(box.mark.lower() or ("x" if task.state == "done" else ""), note[1] if note else None)

    def set(self, task: Task, mark: Mark) -> None:
        self._boxes[task.id] = [self._set_box(box, mark) for box in self._boxes[task.id]]

    def _set_box(self, box: Box, mark: Mark) -> Box:
        line = self._lines[box.line - 1]
        head, tail = line[: box.column], _COMMIT_NOTE.sub("", line[box.column + len(box.mark) :])
        line = head + (mark.sign if box.mark else f"[{mark.sign}] ") + tail
        if mark.commit:
            line = append_to_line(line, f" <!-- {mark.commit[:7]} -->")
        self._lines[box.line - 1] = line
        return Box(box.line, box.column + (not box.mark), mark.sign)

    def encode(self) -> bytes:
        return self._saved.encode("".join(self._lines))
