"""Gathers what a person needs in order to decide. The terminal and the report both show this."""

import re
import shlex
import textwrap
from collections.abc import Callable

from conductor.files import Json
from conductor.graphs import with_ancestors
from conductor.journal.message import to_json
from conductor.plan.model import Plan
from conductor.schedule import decide
from conductor.schedule.records import Proposal, TaskRecord
from conductor.states import Outcome, TaskState
from conductor.track.calls import calls_for_a_person
from conductor.track.flags import describe_flags
from conductor.track.store import TrackStore
from conductor.views.status import (
    answer_to,
    current_exit_code,
    known_failures,
    next_commands,
    tally,
    task_json,
)
from conductor.views.summary import headline, troubles

DiffCommand = Callable[[list[str]], str | None]

_HOW_TO_TRY = re.compile(r"[*_#> ]*\b(?:how )?to try it(?: by hand)?[*_]*[:：][*_]*", re.I)


class Brief:
    def __init__(self, store: TrackStore, plan: Plan | None, diff_command: DiffCommand) -> None:
        """`plan` is None if the file cannot be read just now."""
        self._store = store
        self._state = store.state
        self._plan = plan
        self._diff_command = diff_command
        self._track = store.track.argument

    def as_json(self, only: str | None = None) -> Json:
        """Of the whole track, or of one gate, task or proposal."""
        store, state = self._store, self._state
        calls = [call for call in calls_for_a_person(state) if only in (None, call.task_id)]
        called = {call.task_id: call for call in calls}
        gates = [task for task in state.tasks.values() if task.spec.gate]
        shown = [gate for gate in gates if gate.id == only or (not only and gate.is_open)]
        work = self._work_by_gate(gates)
        if only:
            rest = [t for t in state.tasks.values() if t.id == only and t.id not in called]
            rest = [task for task in rest if not task.spec.gate]
        else:
            rest = [task for task in work[None] if task.is_done and task.history]
        return {
            "track": store.track.name,
            "headline": headline(store).text,
            "running": store.orchestrator() is not None,
            "counts": tally(state),
            "spent": state.usage.describe() or None,
            "troubles": [] if only else troubles(store),
            "failures": [self._failure(call.task_id) for call in calls if call.event == "failed"],
            "questions": [
                self._question(call.task_id, call.text)
                for call in calls
                if call.event == "question"
            ],
            "gates": [self._gate(gate, work[gate.id]) for gate in shown],
            "other_work": self._work(rest) if rest else None,
            "proposals": [
                self._proposal(proposal)
                for proposal in state.open_proposals
                if only in (None, proposal.id, proposal.from_task)
            ],
            "known_failures": known_failures(state),
            "warnings": store.warnings,
            "next_step": decide.next_step(state, current_exit_code(store)),
            "next_commands": [] if only else self._next_commands(),
        }

    def _work_by_gate(self, gates: list[TaskRecord]) -> dict[str | None, list[TaskRecord]]:
        """Each task goes to the first gate that follows it, or else to None."""
        owners: dict[str, str] = {}
        for gate in gates:
            for name in with_ancestors(self._state.frontier.graph, [gate.id]):
                owners.setdefault(name, gate.id)
        work: dict[str | None, list[TaskRecord]] = {None: [], **{gate.id: [] for gate in gates}}
        for task in self._state.tasks.values():
            if not task.spec.gate:
                work[owners.get(task.id)].append(task)
        return work

    def _command(self, verb: str, name: str, note: str = "") -> str:
        return f"conductor {verb} {self._track} {shlex.quote(name)}" + (
            note and f' --note "{note}"'
        )

    def _task(self, task: TaskRecord) -> Json:
        shown = task_json(self._store, task)
        summary, *how_to_try = _HOW_TO_TRY.split(shown["summary"] or "", maxsplit=1)
        landings = task.landings or ([task.result] if task.is_done else [])
        files = [path for result in landings for path in result.files_modified]
        flags = list(dict.fromkeys(flag for result in landings for flag in result.flags))
        return shown | {
            "summary": summary.strip() or None,
            "how_to_try": "".join(how_to_try).strip() or None,
            "files_modified": list(dict.fromkeys(files)),
            "flags": [to_json(flag) for flag in flags],
            "flag_notes": describe_flags(task.id, flags),
            "rejections": task.rejections,
        }

    def _work(self, tasks: list[TaskRecord]) -> Json:
        attempts = {attempt for task in tasks for attempt in task.history}
        landed = [a for a in attempts if a.outcome is Outcome.DONE and a.result.commit_sha]
        landed.sort(key=lambda attempt: attempt.end_time or 0)
        ran = [task for task in tasks if task.is_done and task.history]
        passes = [task.passes[-1] for task in ran if task.passes]
        return {
            "tasks": [self._task(task) for task in tasks],
            "diff_command": self._diff_command([str(a.result.commit_sha) for a in landed]),
            "checks": {
                "commands": list(dict.fromkeys(c for passed in passes for c in passed.commands)),
                "verified": [task.id for task in ran if task.result.verified],
                "unverified": [task.id for task in ran if not task.result.verified],
            },
        }

    def _gate(self, gate: TaskRecord, tasks: list[TaskRecord]) -> Json:
        waits_for = decide.unfinished_before(self._state, gate)
        planned = self._plan.tasks.get(gate.id) if self._plan else None
        notes = planned.text.partition("\n")[2] if planned else ""
        commands = [self._command("reject", gate.id, "WHAT IS WRONG")]
        return {
            "id": gate.id,
            "title": gate.spec.title,
            "state": self._state.state_of(gate),
            "notes": textwrap.dedent(notes).strip() or gate.spec.acceptance or None,
            "waits_for": waits_for,
            **self._work(tasks),
            "commands": [answer_to(self._track, gate)] * (gate.is_open and not waits_for)
            + commands,
        }

    def _failure(self, task_id: str | None) -> Json:
        task = self._state.tasks[str(task_id)]
        blocks = [other.id for other in self._state.tasks.values() if other.blocked_by == task.id]
        commands = [self._command("logs", task.id), self._command("reject", task.id, "A HINT")]
        return self._task(task) | {"blocks": blocks, "commands": commands}

    def _question(self, task_id: str | None, text: str) -> Json:
        task = self._state.tasks[str(task_id)]
        commands = [answer_to(self._track, task)]
        if task.can_land:
            commands.append(self._command("reject", task.id, "WHAT IS WRONG"))
        return self._task(task) | {"question": text, "commands": commands}

    def _proposal(self, proposal: Proposal) -> Json:
        name = proposal.id
        commands = [self._command("approve", name), self._command("reject", name, "WHY NOT")]
        return proposal._asdict() | {"commands": commands}

    def _next_commands(self) -> list[str]:
        """Beyond the answers, which stand with their questions."""
        state, answers = self._state, ("conductor approve ", "conductor logs ")
        others = [
            command for command in next_commands(self._store) if not command.startswith(answers)
        ]
        gates = (task for task in state.tasks.values() if task.spec.gate)
        if not any(state.state_of(gate) is TaskState.WAITING for gate in gates):
            return others
        if self._store.orchestrator() or not state.run or state.run.started.options is None:
            return [f"conductor approve {self._track} --all", *others]
        resumes = f"conductor execute {self._track}"
        others = [c for c in others if not c.startswith(resumes) or c.endswith("MORE")]
        return [f"conductor approve {self._track} --all --resume", *others]
