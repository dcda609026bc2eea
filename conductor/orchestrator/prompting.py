"""Gathers what a worker's prompt says, from the plan and the state."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from conductor.config import Settings
from conductor.errors import ConductorError
from conductor.files import decode
from conductor.plan.model import Plan, Task
from conductor.schedule.records import TaskRecord
from conductor.text import one_line
from conductor.track.store import TrackStore

if TYPE_CHECKING:
    from conductor.agents.prompts import Prompts

_LARGEST_DOCUMENT = 2 * 1024 * 1024
_LONGEST_NOTES = 30_000
_CONVENTIONS = "conventions"
_PLAN = "plan"
_MOST_NEIGHBOURS = 20
_MOST_REPORTS = 50


class PromptWriter:
    """Users' own templates rely on the names of the variables that it gives."""

    def __init__(self, store: TrackStore, settings: Settings, in_worktree: bool) -> None:
        self._state = store.state
        self._track = store.track
        self._settings = settings
        self._in_worktree = in_worktree

    @cached_property
    def _templates(self) -> "Prompts":
        from conductor.agents.prompts import Prompts  # a plan of commands needs no Jinja

        return Prompts(self._track.root, self._settings.types)

    def documents(self, mailbox: Path) -> tuple[list[str], dict[str, str]]:
        """The paths to name in the prompt, and the files to put into the mailbox.

        A worktree may lack the documents, and an agent may not look outside, so it gets copies.
        """
        track = self._track
        names = {path: f"documents/{path.relative_to(track.folder)}" for path in track.documents()}
        for path in track.conventions():
            names.setdefault(path, f"{_CONVENTIONS}/{path.relative_to(track.top)}")
        # The plan is a copy in a shared folder too: a worker that opened it there might tick it.
        names[track.plan] = f"{_PLAN}/{track.plan.name}"
        paths, copies = [], {}
        for path, name in names.items():
            if not self._in_worktree and path != track.plan:
                paths.append(str(path))
                continue
            with suppress(ConductorError, OSError):
                if path.stat().st_size <= _LARGEST_DOCUMENT:
                    copies[name] = decode(path.read_bytes(), path.name).text
                    paths.append(str(mailbox / name))
        return paths, copies

    def write(
        self,
        plan: Plan,
        tasks: list[Task],
        record: TaskRecord,
        checks: list[str],
        documents: list[str],
        conflicts: list[str],
    ) -> str:
        members = record.attempt.tasks if record.attempt else [record]
        neighbours = self._neighbours(members)
        return self._templates.for_type(
            tasks[0].type,
            track=self._track.name,
            tasks=tasks,
            task=tasks[0],
            attempt=record.attempts,
            files=record.attempt.locks if record.attempt else tasks[0].files,
            checks=checks,
            in_worktree=self._in_worktree,
            protected=self._settings.protect,
            preamble=plan.preamble,
            phase=tasks[0].phase.title,
            phase_notes=_shortened(tasks[0].phase.notes),
            notes=_shortened("\n\n".join(dict.fromkeys(_notes_on(tasks)))),
            closing=_shortened(plan.closing),
            documents=documents,
            reports=self._reports(tasks),
            neighbours=neighbours,
            later_tasks=[name for name in self._later_tasks(tasks) if name not in neighbours],
            precedes_gate=tasks[-1].id in plan.before_open_gates,
            findings=record.findings,
            rejections=[note for member in members for note in member.rejections],
            earlier_commits=_earlier_commits(members),
            setback=record.why_not_landed,
            has_earlier_work=bool(record.work),
            conflicts=conflicts,
            answers=[answer for member in members for answer in member.answers],
        )

    def _neighbours(self, members: list[TaskRecord]) -> list[str]:
        """The other tasks that are running, or could be."""
        busy = [task for attempt in self._state.in_flight.values() for task in attempt.tasks]
        nearby = dict.fromkeys(
            [*busy, *islice(self._state.frontier.ready.in_order(), _MOST_NEIGHBOURS)]
        )
        others = [task for task in nearby if task not in members]
        return [f"{task.id}: {task.spec.title}" for task in others[:_MOST_NEIGHBOURS]]

    def _later_tasks(self, tasks: list[Task]) -> list[str]:
        """Of the same phase, which a worker might be tempted to do as well."""
        phase, known = tasks[-1].phase.tasks, self._state.tasks
        below = islice(phase, phase.index(tasks[-1]) + 1, None)
        later = (task for task in below if task.id in known and known[task.id].is_open)
        work = islice((task for task in later if not task.gate), _MOST_NEIGHBOURS)
        return [f"{task.id}: {known[task.id].spec.title}" for task in work]

    def _reports(self, tasks: list[Task]) -> list[str]:
        """From the tasks directly before, looking through gates and skipped ones."""
        names = list(dict.fromkeys(name for task in tasks for name in task.depends_on))
        reports = []
        for name in islice(names, _MOST_REPORTS):
            if not (record := self._state.tasks.get(name)):
                continue
            if record.spec.gate or record.is_skipped:
                names += [other for other in record.spec.depends_on if other not in names]
            summary, files = record.result.summary, record.result.files_modified
            if summary or files:
                said = one_line(summary or "Done.", 2000)
                changed = f" Changed: {', '.join(files[:20])}" if files else ""
                reports.append(f"{name} ({record.spec.title}): {said}{changed}")
        return reports


def _notes_on(tasks: list[Task]) -> Iterator[str]:
    """A unit may reach into another phase than its first task's."""
    for task in tasks:
        if task.phase is not tasks[0].phase and task.phase.notes:
            yield f"{task.phase.title}\n\n{task.phase.notes}"
        yield from task.notes


def _shortened(text: str) -> str:
    if len(text) <= _LONGEST_NOTES:
        return text
    return f"{text[:_LONGEST_NOTES]}\n\n[This goes on in your copy of the plan. Read it there.]"


def _earlier_commits(members: list[TaskRecord]) -> list[str]:
    commits = (result.commit_sha for member in members for result in member.landings)
    return list(dict.fromkeys(filter(None, commits)))
