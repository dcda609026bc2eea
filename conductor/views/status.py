"""A track's state as JSON, and the facts that every other view shares."""

import shlex
from collections import Counter
from collections.abc import Mapping
from datetime import datetime

from conductor.claims import overlap
from conductor.messages import Json
from conductor.orchestrator.ledger import Ledger
from conductor.schedule import decide
from conductor.schedule.records import Attempt, TaskRecord
from conductor.schedule.state import State
from conductor.text import some


def ending_of(ledger: Ledger) -> Json:
    """How the last run ended. Empty while it runs, or if there has been none."""
    run = ledger.state.run
    if not run or ledger.orchestrator():
        return {}
    return run.ending or {"exit_code": 130, "reason": "crashed"}


def _standing_code(ledger: Ledger) -> int | None:
    """The exit code that fits the track now, which an approval or a reset may have changed since the run."""
    state, ending = ledger.state, ending_of(ledger)
    if ledger.orchestrator():
        return None
    if ending.get("exit_code") in (2, 130) or ending.get("merge_left"):
        return int(ending["exit_code"])
    code = decide.exit_code(state)
    needs_nobody = not ending or (not ending.get("reason") and decide.has_work_left(state, 0))
    return None if code == 3 and needs_nobody else code


def tally(state: State) -> Counter[str]:
    return Counter(state.state_of(task) for task in state.tasks.values())


def log_of(ledger: Ledger, task: TaskRecord) -> str | None:
    return str(ledger.bus.log(task.history[-1].worker_id)) if task.history else None


def why_waiting(state: State, task: TaskRecord, holders: Mapping[str, str], now: float) -> str:
    """For an open task that no worker has."""
    frontier = state.frontier
    if task.blocked_by:
        return f"after {task.blocked_by}, which failed"
    if task.question:
        return f"asks: {task.question}"
    if task.is_held:
        return "held until approved"
    if task.id not in frontier.selected:
        return "left out by --only"
    if not frontier.has_reached(task):
        before = [state.tasks[name] for name in frontier.waits_for(task)]
        return "after " + some([f"gate {other.id}" if other.spec.gate else other.id for other in before], 3)
    if task.spec.gate:
        return "gate: needs approval"
    if task.attempt:
        return "finished; lands with the next run"
    members = decide.open_members(state, task)
    if reason := decide.halt_reason(state):
        return f"stopped by --{reason}"
    if pause := decide.pause_of(state, members, now):
        return f"rate limit until {datetime.fromtimestamp(pause.until):%H:%M:%S}"
    for claim, holder in holders.items():
        if any(overlap(claim, wanted) for wanted in decide.locks_of(members)):
            return f"lock {claim}, held by {_name_of(state, holder)}"
    return "waits for a slot" if state.run and not state.run.ending else "ready"


def lock_wait(state: State, attempt: Attempt) -> str:
    """What a running worker is waiting for, if anything."""
    wait = attempt.lock_wait
    return f"lock {wait.get('resource')}, held by {_name_of(state, str(wait.get('held_by')))}" if wait else ""


def _name_of(state: State, worker_id: str) -> str:
    return state.in_flight[worker_id].lead.id if worker_id in state.in_flight else worker_id


def serial_seconds(attempts: list[Attempt]) -> float:
    """How long the workers and checks would have taken one after another."""
    total = 0.0
    for attempt in attempts:
        spans = [(span.kind, (span.end or span.start) - span.start) for span in attempt.spans]
        total += (attempt.exited or attempt.began) - attempt.began
        total += next((seconds for kind, seconds in reversed(spans) if kind == "check"), 0.0)
        total -= sum(seconds for kind, seconds in spans if kind == "lock")
    return total


def next_commands(ledger: Ledger) -> list[str]:
    state, ending, track = ledger.state, ending_of(ledger), ledger.track.argument
    waiting = [task for task in state.tasks.values() if state.state_of(task) == "waiting"]
    failed = [task for task in state.tasks.values() if task.status == "failed"]
    commands = [f"conductor logs {track} {shlex.quote(task.id)}" for task in failed[:3]]
    for task in waiting[:3]:
        commands.append(
            f"conductor approve {track} {shlex.quote(task.id)}" + (' --note "ANSWER"' if task.question else "")
        )
    if ledger.orchestrator():
        return [*commands, f"conductor wait {track}"]
    if state.run and (ending.get("merge_left") or ending.get("is_unmerged")):
        target = str(state.branch.target).removeprefix("refs/heads/")
        switch = (
            f"git switch {shlex.quote(target)} && "
            if "switched" in ending.get("merge_left", "") and target != "HEAD"
            else ""
        )
        commands.append(f"{switch}git merge {shlex.quote(state.run.setup['branch'])}")
    if not all(task.is_settled for task in state.tasks.values()) or ending.get("exit_code") in (2, 130):
        raised = f" --{ending['reason']} MORE" if ending.get("reason") in ("budget", "max-tokens") else ""
        commands.append(f"conductor execute {track}{raised}")
    return commands


def _task_json(ledger: Ledger, task: TaskRecord) -> Json:
    result = task.result if task.status == "done" else {}
    return {
        "id": task.id,
        "title": task.spec.title,
        "state": ledger.state.state_of(task),
        "gate": task.spec.gate,
        "attempts": task.attempts,
        "starts": len(task.history),
        "verified": result.get("verified", False),
        "commit_sha": result.get("commit_sha"),
        "files_modified": result.get("files_modified", []),
        "undeclared_files": result.get("undeclared_files", []),
        "summary": result.get("summary") or None,
        "error": task.error,
        "blocked_by": task.blocked_by,
        "question": task.question,
        "saved_work": task.work_ref,
        "host": task.history[-1].host if task.history else None,
        "log": log_of(ledger, task),
    }


def status_json(ledger: Ledger) -> Json:
    state, process, ending, code = (ledger.state, ledger.orchestrator(), ending_of(ledger), _standing_code(ledger))
    tasks = {name: _task_json(ledger, task) for name, task in state.tasks.items()}
    groups = [
        {
            "id": group,
            "tasks": names,
            "all_succeeded": all(state.tasks[name].is_settled for name in names),
            "commits": list(dict.fromkeys(filter(None, (tasks[name]["commit_sha"] for name in names)))),
            "files_modified": sorted({path for name in names for path in tasks[name]["files_modified"]}),
        }
        for group, names in state.groups.items()
    ]
    return {
        "track": ledger.track.name,
        "running": process is not None,
        "pid": process.pid if process else None,
        "success": code == 0,
        "next_step": decide.next_step(state, code),
        "next_commands": next_commands(ledger),
        "exit_code": ending.get("exit_code"),
        "reason": ending.get("reason"),
        "branch": state.run.setup["branch"] if state.run else None,
        "merge_left": ending.get("merge_left"),
        "tasks": list(tasks.values()),
        "parallel_groups": groups,
        "usage": state.usage._asdict(),
        "orphaned_work": list(dict.fromkeys(state.orphaned_work)),
        "warnings": list(dict.fromkeys([*(state.run.notices if state.run else []), *ledger.warnings])),
    }
