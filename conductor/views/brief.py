"""Gathers what a person needs in order to decide. The terminal and the report both show this."""

import re
import shlex
import textwrap
from collections.abc import Callable

from conductor.files import Json
from conductor.journal.entries import Rejected
from conductor.journal.message import to_json
from conductor.plan.model import Plan
from conductor.schedule import decide
from conductor.schedule.records import Proposal, TaskRecord
from conductor.states import TaskState
from conductor.text import count
from conductor.track.calls import calls_for_a_person, work_by_gate
from conductor.track.flags import describe_flags
from conductor.track.store import TrackStore
from conductor.views.status import (
    answer_to,
    branch_name,
    current_exit_code,
    known_failures,
    next_commands,
    tally,
    task_json,
)
from conductor.views.summary import headline, troubles

DiffCommand = Callable[[list[str]], str | None]

# In lower case it has to begin a line: "I was unable to try it: no browser" is no caption.
_HOW_TO_TRY = re.compile(
    r"(?:^[-*_#> ]*+(?i:(?:how )?to try it)|[*_]{0,2}(?:How t|T)o try it)(?: by hand)?"
    r"[*_]*+ *+(?:[:：][*_]*+|$)",
    re.M,
)
_FENCED = re.compile(r"^ *+```[\w-]*+ *+\n(.*?)^ *+``` *+$\n?", re.M | re.S)
_STOCK_GATE = re.compile(r"Conductor - User Manual Verification '(.+)'(?: \(Protocol in \S+\))?")


class Brief:
    def __init__(self, store: TrackStore, plan: Plan | None, diff_command: DiffCommand) -> None:
        """`plan` is None if the file cannot be read just now."""
        self._store = store
        self._state = store.state
        self._plan = plan
        self._diff_command = diff_command
        self._track = store.track.argument
        self._rejected = list(store.bus.journal.find(Rejected))

    def as_json(self, only: str | None = None) -> Json:
        """Of the whole track, or of one gate, task or proposal."""
        store, state = self._store, self._state
        calls = [call for call in calls_for_a_person(state) if only in (None, call.task_id)]
        called = {call.task_id: call for call in calls}
        gates = [task for task in state.tasks.values() if task.spec.gate]
        shown = [gate for gate in gates if gate.id == only or (not only and gate.is_open)]
        work = work_by_gate(state)
        if only:
            rest = [t for t in state.tasks.values() if t.id == only and t.id not in called]
            rest = [task for task in rest if not task.spec.gate]
        else:
            rest = [task for task in work[None] if task.is_done and task.history]
        brief: Json = {
            "track": store.track.name,
            "argument": self._track,
            "headline": headline(store).text,
            "running": store.orchestrator() is not None,
            "counts": tally(state),
            "track_review": self._track_review(),
            "spent": state.usage.describe() or None,
            "troubles": [] if only else troubles(store),
            "failures": [self._failure(call.task_id) for call in calls if call.event == "failed"],
            "questions": [
                self._question(call.task_id, call.text)
                for call in calls
                if call.event == "question"
            ],
            "gates": sorted((self._gate(gate, work[gate.id]) for gate in shown), key=_gate_order),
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
        return brief | {"for_you": None if only else _in_a_line(brief)}

    def _track_review(self) -> str | None:
        whole = [review for review in self._state.reviews if not review.attempt]
        if not whole or not (judgement := whole[-1].judgement):
            return whole[-1].ending if whole else None
        findings = judgement.findings
        return f"{count(len(findings), 'finding')}, as proposals" if findings else "passed"

    def _command(self, verb: str, name: str, note: str = "") -> str:
        return f"conductor {verb} {self._track} {shlex.quote(name)}" + (
            note and f' --note "{note}"'
        )

    def _task(self, task: TaskRecord) -> Json:
        shown = task_json(self._store, task)
        summary, how_to_try = _apart(shown["summary"] or "")
        landings = task.landings or ([task.result] if task.is_done else [])
        earlier = [_apart(one.summary) for one in landings if one.summary != shown["summary"]]
        files = [path for result in landings for path in result.files_modified]
        flags = list(dict.fromkeys(flag for result in landings for flag in result.flags))
        return shown | {
            "summary": summary or None,
            "earlier_summaries": [said for said, _ in earlier if said],
            "how_to_try": how_to_try or next((how for _, how in reversed(earlier) if how), None),
            "files_modified": list(dict.fromkeys(files)),
            "flags": [to_json(flag) for flag in flags],
            "flag_notes": [
                note.removeprefix(f"Task {task.id} ") for note in describe_flags(task.id, flags)
            ],
            "rejections": self._notes_on(task),
            "review_note": _review_note(task),
        }

    def _notes_on(self, task: TaskRecord) -> list[str]:
        """What the person found wrong, also once it is mended: they judge the repair by it."""
        at_gate = [
            added.details
            for added in self._state.added
            if (added.task_id, added.digest) == (task.id, task.spec.digest)
            and task.id.startswith(f"{added.before}-fix")
        ]
        sent_back = [
            entry.note
            for entry, message in self._rejected
            if entry.task_id == task.id and task.history and message.time >= task.history[0].began
        ]
        return list(dict.fromkeys([*at_gate, *sent_back, *task.rejections]))

    def _work(self, tasks: list[TaskRecord]) -> Json:
        attempts = {attempt for task in tasks for attempt in task.history}
        landed = [one for one in self._state.landed if one in attempts and one.result.commit_sha]
        ran = [task for task in tasks if task.is_done and task.history]
        passes = [task.passes[-1] for task in ran if task.passes]
        commits = [str(attempt.result.commit_sha) for attempt in landed]
        is_merged = self._state.branch.unmerged.isdisjoint(commits)
        shown = sorted(map(self._task, tasks), key=_task_order)
        return {
            "tasks": shown,
            "files_modified": sorted({path for task in shown for path in task["files_modified"]}),
            "diff_command": self._diff_command(commits),
            "unmerged_on": None if is_merged else branch_name(self._state),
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
        stock = _STOCK_GATE.fullmatch(gate.spec.title)
        return {
            "id": gate.id,
            "title": gate.spec.title,
            "subject": stock[1] if stock else gate.spec.title,
            "state": self._state.state_of(gate),
            "notes": textwrap.dedent(notes).strip() or gate.spec.acceptance or None,
            "waits_for": waits_for,
            "has_news": not waits_for or any(task.is_done and task.history for task in tasks),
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


def _apart(summary: str) -> tuple[str, str]:
    """What a worker did, and how to try it. Fenced code becomes indented code."""
    text = _FENCED.sub(lambda code: textwrap.indent(textwrap.dedent(code[1]), "    "), summary)
    said, *rest = _HOW_TO_TRY.split(text, maxsplit=1)
    return said.strip(), "".join(rest).lstrip(" ").strip("\n").rstrip()


def _review_note(task: TaskRecord) -> str | None:
    if not task.is_done or not task.result.review:
        return None
    judgements = [attempt.judgement for attempt in task.history if attempt.judgement]
    refusals = [judgement for judgement in judgements if judgement.verdict == "fix"]
    if task.result.review == "overruled":
        return f"overruled: {' '.join(refusals[-1].findings)}" if refusals else "overruled"
    return f"passed after {count(len(refusals), 'round')}" if refusals else "passed"


def _is_doubtful(task: Json) -> bool:
    return bool(task["flags"]) or task["review"] == "overruled"


def _task_order(task: Json) -> tuple[bool, bool, bool]:
    return task["state"] != "done", not _is_doubtful(task), not task["rejections"]


def _gate_order(gate: Json) -> tuple[bool, bool, bool]:
    """Those that can be decided now come first, and of them the doubtful and the repaired."""
    is_doubtful = gate["checks"]["unverified"] or any(map(_is_doubtful, gate["tasks"]))
    is_repaired = any(task["rejections"] for task in gate["tasks"])
    return bool(gate["waits_for"]), not is_doubtful, not is_repaired


def _in_a_line(brief: Json) -> str | None:
    work = filter(None, [*brief["gates"], brief["other_work"]])
    numbers = {
        "failure": len(brief["failures"]),
        "question": len(brief["questions"]),
        "gate": sum(not gate["waits_for"] for gate in brief["gates"]),
        "flagged task": sum(bool(task["flags"]) for part in work for task in part["tasks"]),
        "proposal": len(brief["proposals"]),
    }
    return ", ".join(count(number, noun) for noun, number in numbers.items() if number) or None
