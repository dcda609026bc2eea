"""Adds a task to a plan of any format, and proves that nothing else has changed."""

from pathlib import Path

from conductor.errors import ConductorError
from conductor.files import SavedText, decode
from conductor.plan.formats.known import format_of
from conductor.plan.model import NewTask, Plan, Task
from conductor.plan.reader import read_plan
from conductor.states import TaskState


def with_task(
    source: bytes, name: str, root: Path, new: NewTask, before: str | None
) -> tuple[bytes, Task]:
    """The plan with the task above the gate `before`, or else last; and the task as it is read."""
    saved = decode(source, name)
    old = read_plan(saved.text, name, root)
    # A title may happen to read as a gate, or to name a dependency. Its id does neither.
    untitled = NewTask(new.id, f"Do {new.id}", f"{new.title}\n\n{new.details}".strip())
    for wording in (new, untitled):
        for text in format_of(name, saved.text).ways_to_add(saved.text, str(root), wording, before):
            if task := _added_task(old, text, root, new.id, before):
                return _encode(saved, text, name), task
    where = f"above {before}" if before else "at its end"
    raise ConductorError(
        f"No task can be added to {name} {where} without changing another. Write it in by hand."
    )


def _encode(saved: SavedText, text: str, name: str) -> bytes:
    try:
        return saved.encode(text)
    except UnicodeEncodeError:
        raise ConductorError(
            f"{name} is saved as {saved.encoding}, which cannot hold that text. Save it as UTF-8."
        ) from None


def _added_task(old: Plan, text: str, root: Path, added: str, before: str | None) -> Task | None:
    """None unless `text` is the old plan with one more task for an agent, which the gate awaits."""
    try:
        tasks = dict(read_plan(text, old.name, root).tasks)
    except ConductorError:
        return None
    task = tasks.pop(added, None)
    if not task or not task.needs_agent or task.state is not TaskState.PENDING or task.depends:
        return None
    if list(map(_essence, tasks.values())) != list(map(_essence, old.tasks.values())):
        return None
    return task if before is None or added in tasks[before].depends_on else None


def _essence(task: Task) -> object:
    return task.id, task.digest, task.state, task.gate, task.files
