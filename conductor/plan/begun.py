"""Keeps a track on the tasks that it began with, where today's rules would find others."""

from collections.abc import Container
from pathlib import Path

from conductor.journal.entries import PlanRead
from conductor.journal.file import Journal
from conductor.plan.model import Draft, Remark, Task
from conductor.project import Track


def choose_by_ticks(first: Draft, revised: Draft, numbered: Container[int]) -> Draft:
    """The reading that the plan's own text calls for, with the other beside it.

    Only a run writes a commit id, so one on a task that is now lost or renumbered shows that a run
    went by the first reading. On a `numbered` line it shows nothing, as its box may be a run's too.
    """
    if not first.tasks or (_identities(first) == _identities(revised) and not revised.refusal):
        return revised
    first.is_first_reading = True
    first.other_reading, revised.other_reading = revised, first
    old_ids = {task.line: task.id for task in first.tasks}
    new_ids = {} if revised.refusal else {task.line: task.id for task in revised.tasks}
    changed = [
        task
        for task in first.tasks
        if new_ids.get(task.line) != task.id and task.line - 1 not in numbered
    ]
    found = [
        task for task in revised.tasks if task.line not in old_ids or task.line - 1 in numbered
    ]
    first.warnings.append(
        _difference([task for task in found if task.line not in old_ids], changed)
    )
    ran_by_first = any(task.names_commit for task in changed)
    return first if ran_by_first and not any(task.names_commit for task in found) else revised


def reading_of_track(draft: Draft, name: str, root: Path) -> Draft:
    """The track's first record of its plan knows better than the text, where there is one."""
    if not (other := draft.other_reading):
        return draft
    record = next(Journal(Track(root, root / name).bus).find(PlanRead), None)
    if not record:
        return draft
    first, revised = (draft, other) if draft.is_first_reading else (other, draft)
    tasks = record[0].tasks
    is_by_first_release = not any(task.text_digest for task in tasks)
    known = {(task.id, task.title_digest) for task in tasks}
    old, new = _identities(first), set() if revised.refusal else _identities(revised)
    fits_first = bool(known & (old - new)) and not known & (new - old)
    return first if is_by_first_release or fits_first else revised


def _identities(draft: Draft) -> set[tuple[str, str]]:
    return {(task.id, task.title_digest) for task in draft.tasks}


def _difference(missed: list[Task], changed: list[Task]) -> Remark:
    kept = "this track keeps the tasks that it was begun with"
    if missed:
        return Remark(
            missed[0].line,
            f"{kept}, so the work from here on is given to nobody. To have it done, write "
            "`- [ ] Task: title` for each piece.",
        )
    return Remark(
        changed[0].line if changed else 1,
        f"{kept}, though some look like checks, not work. `[-]` skips one.",
    )
