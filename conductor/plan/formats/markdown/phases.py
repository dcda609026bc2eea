"""`phase` comments, which do for a plain list what headings do for other plans."""

from conductor.plan.formats.markdown import wording
from conductor.plan.model import Draft, Phase, Remark, Task


def read_phase_comments(draft: Draft) -> None:
    """Every task keeps its id and its place in the document's order."""
    named = [task for task in draft.tasks if task.named_phase]
    if not named:
        return
    if len(draft.phases) == 1 and not draft.phases[0].number:
        _divide(draft)
        return
    for task in named:
        if not _agrees_with_heading(task, position=draft.phases.index(task.phase) + 1):
            note = (
                f"`phase: {task.named_phase}` is ignored, since the task stands under "
                f"'{task.phase.title}'. Move it under the other heading."
            )
            draft.warnings.append(Remark(task.line, note))


def _number_or_title(name: str) -> str:
    return wording.phase_number(name) or name.lower()


def _agrees_with_heading(task: Task, position: int) -> bool:
    name, phase = _number_or_title(task.named_phase), task.phase
    return name == (phase.number or str(position)) or (
        len(name) > 2 and name in phase.title.lower()
    )


def _divide(draft: Draft) -> None:
    [whole] = draft.phases
    phases = {"": whole}
    whole.tasks = []
    for task in draft.tasks:
        name = _number_or_title(task.named_phase)
        if name not in phases:
            phases[name] = Phase(
                task.named_phase, task.line, name, whole.notes, whole.execution, whole.depends
            )
        task.phase = phases[name]
        task.phase.tasks.append(task)
    draft.phases = [phase for phase in phases.values() if phase.tasks]
