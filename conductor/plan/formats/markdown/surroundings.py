"""Makes a task a gate, or done, by the words on and around it."""

import re
from collections import Counter
from functools import cache

from conductor.plan.formats.markdown import finished, persons, wording
from conductor.plan.formats.markdown.document import Document
from conductor.plan.formats.markdown.outline import Entry
from conductor.plan.formats.markdown.sections import Section, Sections
from conductor.plan.model import Draft, Remark, Task
from conductor.states import TaskState
from conductor.text import some

_LINES_FOR_A_STATUS = 8


def find_gates(document: Document, sections: Sections, entries: list[Entry], draft: Draft) -> None:
    """`entries` and `draft.tasks` are in step."""
    for entry, task in zip(entries, draft.tasks, strict=True):
        if not (task.gate or task.declares_gate or task.run or task.is_added):
            above = [entry.lead_in, *(section.text for section in _around(sections, entry))]
            above += [entry.container.caption.title[:300]] if entry.container else []
            task.gate = persons.is_a_persons(task.wording, _own_prose(document, entry), above)


def find_finished(
    document: Document, sections: Sections, entries: list[Entry], draft: Draft
) -> None:
    """A task's box outranks its words, and its open steps outrank its phase's words."""
    tabled = _finished_by_table(document, sections, entries)
    is_finished = cache(lambda section: section.start in tabled or _is_finished(document, section))
    contradicted, out_of_turn, is_work_above = [], [], False
    for entry, task in zip(entries, draft.tasks, strict=True):
        if task.state is not TaskState.PENDING or task.is_added:
            continue
        has_box = any(box.mark for box in task.boxes)
        by_itself = _says_done(document, entry, task.names_commit and not has_box)
        if by_itself is None and entry.start in tabled:
            by_itself = True
        by_phase = by_itself is None and any(map(is_finished, _around(sections, entry)))
        if not has_box and (by_itself or (by_phase and not entry.steps)):
            task.state = TaskState.DONE
            out_of_turn += [task] if is_work_above else []
            continue
        is_work_above = True
        if (by_itself or by_phase) and not task.gate:
            contradicted.append(task)
    _warn(
        draft, contradicted, "called finished, yet with an open box, so they run. `[x]` says done"
    )
    _warn(draft, out_of_turn, "called finished, so they do not run. `[ ]` says otherwise")
    is_untouched = not any(box.mark for task in draft.tasks for box in task.boxes)
    if is_work_above and is_untouched and _looks_begun(document, sections, draft):
        pending = [task for task in draft.tasks if task.is_open]
        _warn(
            draft,
            pending,
            "not ticked, so they run, though ticks or a status elsewhere say that work was done",
        )


def _finished_by_table(document: Document, sections: Sections, entries: list[Entry]) -> set[int]:
    """The lines of the headings that a table of progress, outside the tasks, calls finished."""
    taken = document.code_lines.union(*(range(entry.start, entry.end) for entry in entries))
    done = finished.done_in_tables(
        "" if number in taken else line for number, line in enumerate(document.lines)
    )
    names = {section.start: finished.named_by(section.text) for section in sections.all}
    uses = Counter(names.values())
    return {line for line, name in names.items() if name in done and uses[name] == 1}


def _warn(draft: Draft, tasks: list[Task], what: str) -> None:
    if tasks:
        lines = some([str(task.line) for task in tasks])
        draft.warnings.append(Remark(tasks[0].line, f"the tasks at lines {lines} are {what}."))


def _around(sections: Sections, entry: Entry) -> list[Section]:
    return [one for one in sections.at(entry.start).outward() if one.start != entry.start]


def _own_prose(document: Document, entry: Entry) -> str:
    """Down to its first step or subheading, whose fields are not the task's."""
    end = entry.steps[0].line - 1 if entry.steps else entry.end
    return document.prose(entry.start + 1, end).partition("\n#")[0]


def _says_done(document: Document, entry: Entry, names_commit: bool) -> bool | None:
    status = finished.status_says_done(_own_prose(document, entry))
    if status is None and entry.steps and entry.heading_level:
        # Unindented, it is the task's also below the steps.
        below = document.prose(entry.steps[-1].line, entry.end).partition("\n#")[0]
        status = finished.status_says_done(re.sub(r"(?m)^[ \t].*", "", below))
    if status is not None:
        return status
    line = wording.plain(document.lines[entry.start]).strip("# ")
    return names_commit or finished.title_says_done(line) or None


def _status_of(document: Document, section: Section) -> bool | None:
    opening = document.prose(section.body, min(section.own_end, section.body + _LINES_FOR_A_STATUS))
    # Below the first item, a status is that item's.
    return finished.status_says_done(re.split(r"(?m)^(?:[-*+] \[|\d+[.)] )", opening)[0])


def _is_finished(document: Document, section: Section) -> bool:
    if section.is_ticked:
        return True
    if (status := _status_of(document, section)) is not None:
        return status
    is_plain = wording.phase_number(section.text) or finished.names_the_word(section.text)
    return bool(is_plain) and finished.title_says_done(section.text)


def _looks_begun(document: Document, sections: Sections, draft: Draft) -> bool:
    """Only a doubt, since its status may be that of the document and not of the work."""
    checks = (box.line - 1 for box in draft.ignored_boxes if box.text.startswith("under"))
    has_ticks = any("[x]" in document.lines[line][:20].lower() for line in checks)
    return has_ticks or any(_status_of(document, one) for one in sections.all if one.is_title)
