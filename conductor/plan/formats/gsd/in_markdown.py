"""A GSD plan whose tasks are headings or boxes in place of `<task>` elements."""

from pathlib import Path

from conductor.plan.formats.gsd.neighbours import has_summary
from conductor.plan.formats.markdown.format import Markdown
from conductor.plan.model import Draft
from conductor.states import TaskState


class GsdInMarkdown(Markdown):
    def __init__(self, file: str) -> None:
        self._file = file

    def recognises(self, name: str, text: str) -> bool:
        return ".planning" in Path(name).parts and name.endswith("PLAN.md")

    def read(self, text: str, root: str) -> Draft:
        draft = super().read(text, root)
        if has_summary(Path(root, self._file)):
            for reading in filter(None, [draft, draft.other_reading]):
                _finish_unless_marked(reading)
        return draft


def _finish_unless_marked(draft: Draft) -> None:
    """GSD ticks no box, so a mark shows that someone else keeps count."""
    if not any(box.mark.strip() for task in draft.tasks for box in task.boxes):
        for task in draft.tasks:
            if task.state is TaskState.PENDING and not task.is_added:
                task.state = TaskState.DONE
