"""Writes marks into boxes."""

import re
from collections.abc import Iterable

from conductor.plan.formats.markdown.document import split_lines
from conductor.plan.model import Box, Mark, Task
from conductor.states import TaskState

COMMIT_NOTE = re.compile(r" <!-- ([0-9a-f]{7,12}) -->")


def append_to_line(line: str, addition: str) -> str:
    """Adds text before the line's trailing spaces, which markdown reads as a break."""
    body = line.rstrip("\r\n \t")
    return body + addition + line[len(body) :]


class BoxWriter:
    """Knows the place of each task's boxes, and gives a heading one if it has none."""

    def __init__(self, text: str, tasks: Iterable[Task]) -> None:
        self._lines = split_lines(text)
        self._boxes = {task.id: list(task.boxes) for task in tasks}

    def mark_of(self, task: Task) -> Mark | None:
        boxes = self._boxes[task.id]
        if not boxes:
            return None
        box = next((box for box in boxes if box.mark), boxes[0])
        note = COMMIT_NOTE.search(self._lines[box.line - 1])
        sign = box.mark.lower() or ("x" if task.state is TaskState.DONE else "")
        return Mark(sign, note[1] if note else None)

    def set(self, task: Task, mark: Mark) -> None:
        self._boxes[task.id] = [self._set_box(box, mark) for box in self._boxes[task.id]]

    def _set_box(self, box: Box, mark: Mark) -> Box:
        line = self._lines[box.line - 1]
        head, tail = line[: box.column], COMMIT_NOTE.sub("", line[box.column + len(box.mark) :])
        line = head + (mark.sign if box.mark else f"[{mark.sign}] ") + tail
        if mark.commit:
            line = append_to_line(line, f" <!-- {mark.commit[:7]} -->")
        self._lines[box.line - 1] = line
        return Box(box.line, box.column + (not box.mark), mark.sign)

    def text(self) -> str:
        return "".join(self._lines)
