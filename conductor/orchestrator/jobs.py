"""Writes out what a supervisor is to run: a worker with its prompt, or a task's checks."""

import json
from functools import cached_property
from itertools import groupby, islice
from pathlib import Path
from typing import TYPE_CHECKING

from conductor.agents.roster import Roster
from conductor.agents.stream import Launch
from conductor.bus.client import Caller
from conductor.bus.directory import Bus
from conductor.config import Settings
from conductor.errors import ConductorError
from conductor.files import decode
from conductor.hosts.station import Place
from conductor.orchestrator.ledger import Ledger
from conductor.plan.model import Plan, Task
from conductor.schedule.records import Attempt, TaskRecord
from conductor.text import one_line
from conductor.workers.job import Job, Step

if TYPE_CHECKING:
    from conductor.agents.prompts import Prompts

_LARGEST_DOCUMENT = 2 * 1024 * 1024
_MOST_NEIGHBOURS = 20


class Jobs:
    def __init__(self, ledger: Ledger, plan: Plan, settings: Settings, roster: Roster, in_worktree: bool) -> None:
        self.plan = plan
        self._ledger = ledger
        self._track = ledger.track
        self._settings = settings
        self._roster = roster
        self._in_worktree = in_worktree

    @cached_property
    def _prompts(self) -> "Prompts":
        from conductor.agents.prompts import Prompts

        return Prompts(self._track.root, self._settings.types)

    def tasks_of(self, attempt: Attempt) -> list[Task]:
        return [self.plan.tasks[record.id] for record in attempt.tasks]

    def environment(self, place: Place, task_id: str, number: int, slot: int) -> dict[str, str | None]:
        track = self._track
        return {
            "CONDUCTOR_TRACK": track.name,
            "CONDUCTOR_TRACK_DIR": str(
                Path(place.folder, track.relative(track.folder)) if place.host else track.folder
            ),
            "CONDUCTOR_PROJECT": None if place.host else str(track.root),
            "CONDUCTOR_BUS": place.bus,
            "CONDUCTOR_TASK_ID": task_id,
            "CONDUCTOR_ATTEMPT": str(number),
            "CONDUCTOR_SLOT": str(slot),
        }

    def checks(self, tasks: list[Task]) -> list[str]:
        """The tasks' own, then the run's."""
        own = [task.verify for task in tasks if task.verify != self._settings.verify]
        return list(dict.fromkeys(command for command in [*own, self._settings.verify] if command))

    def worker(self, attempt: Attempt, place: Place, token: str, offset: int, conflicts: list[str]) -> Job:
        """`offset` is where the journal stood when the attempt's starting commit was chosen."""
        tasks, bus = self.tasks_of(attempt), Bus(Path(place.bus)) if place.host else self._ledger.bus
        mailbox = bus.mailbox(attempt.worker_id).path
        caller = Caller(attempt.worker_id, tasks[0].id, True, self._in_worktree, offset, place.folder, bool(place.host))
        files = {"briefing.json": json.dumps(caller._asdict())}
        steps = []
        # Neighbouring agent tasks of a unit go to one agent; each command is a step of its own.
        for _, members in groupby(tasks, key=lambda task: task.run and task.id):
            first, *rest = members
            env = self.environment(place, first.id, attempt.number, attempt.slot)
            env["CONDUCTOR_WORKER_ID"] = attempt.worker_id
            # The same for all attempts of the task, and new once it has been edited or reset.
            env["CONDUCTOR_TASK_KEY"] = attempt.lead.history[0].worker_id
            if first.run:
                steps.append(Step.shell(first.run, env))
                continue
            choice = self._roster.choose(first.type, first.agent, first.model)
            command = choice.command(Launch(place.folder, place.bus, str(mailbox)))
            documents, copies = self._documents(mailbox)
            files |= command.files | copies
            prompt = self.prompt([first, *rest], attempt.lead, self.checks(tasks), documents, conflicts)
            steps.append(Step(command.arguments, env | command.env, prompt, choice.stream))
        return Job(
            token,
            steps,
            place.folder,
            str(bus.log(attempt.worker_id)),
            timeout=sum(task.timeout or self._settings.timeout for task in tasks),
            stale_after=max(task.stale_after or self._settings.stale_after for task in tasks),
            mailbox=str(mailbox),
            files=files,
            outlives_caller=True,
        )

    def _documents(self, mailbox: Path) -> tuple[list[str], dict[str, str]]:
        """Paths for the prompt. A worktree may lack the files, and an agent may not look outside: it gets copies."""
        paths = self._track.documents()
        if not self._in_worktree:
            return [str(path) for path in paths], {}
        copies = {}
        for path in paths:
            try:
                if path.stat().st_size <= _LARGEST_DOCUMENT:
                    copies[f"documents/{path.relative_to(self._track.folder)}"] = decode(
                        path.read_bytes(), path.name
                    ).text
            except (ConductorError, OSError):
                continue
        return [str(mailbox / name) for name in copies], copies

    def prompt(
        self, tasks: list[Task], record: TaskRecord, checks: list[str], documents: list[str], conflicts: list[str]
    ) -> str:
        state = self._ledger.state
        members = record.attempt.tasks if record.attempt else [record]
        busy = [task for other in state.in_flight.values() for task in other.tasks]
        beside = (
            task for task in dict.fromkeys([*busy, *state.frontier.ready[:_MOST_NEIGHBOURS]]) if task not in members
        )
        return self._prompts.for_type(
            tasks[0].type,
            track=self._track.name,
            tasks=tasks,
            task=tasks[0],
            attempt=record.attempts,
            files=record.attempt.locks if record.attempt else tasks[0].files,
            checks=checks,
            in_worktree=self._in_worktree,
            preamble=self.plan.preamble,
            phase=tasks[0].phase.title,
            phase_notes=tasks[0].phase.notes,
            documents=documents,
            reports=self._reports(tasks),
            neighbours=[f"{task.id}: {task.spec.title}" for task in islice(beside, _MOST_NEIGHBOURS)],
            setback=record.setback,
            has_earlier_work=bool(record.work),
            conflicts=conflicts,
            answers=[answer for member in members for answer in member.answers],
        )

    def _reports(self, tasks: list[Task]) -> list[str]:
        """From the tasks directly before, looking through gates and skipped ones."""
        reports, names = [], list(dict.fromkeys(name for task in tasks for name in task.depends_on))
        for name in islice(names, 50):
            if not (record := self._ledger.state.tasks.get(name)):
                continue
            if record.spec.gate or record.status == "skipped":
                names += [other for other in record.spec.depends_on if other not in names]
            summary, files = record.result.get("summary"), record.result.get("files_modified")
            if summary or files:
                changed = f" Changed: {', '.join(files[:20])}" if files else ""
                reports.append(f"{name} ({record.spec.title}): {one_line(summary or 'Done.', 2000)}{changed}")
        return reports
