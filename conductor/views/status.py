"""A track's state as JSON, and the facts that every other view shares."""

import shlex
from collections import Counter
from collections.abc import Mapping
from datetime import datetime

from conductor.config import as_arguments
from conductor.files import Json
from conductor.journal.entries import RunEnded
from conductor.journal.message import to_json
from conductor.journal.values import Result
from conductor.lock_names import overlap
from conductor.schedule import decide
from conductor.schedule.plan_order import may_yet_land_above
from conductor.schedule.records import Attempt, TaskRecord
from conductor.schedule.state import State
from conductor.states import ExitCode, HaltReason, TaskState
from conductor.text import some
from conductor.track.flags import describe_flags
from conductor.track.store import TrackStore


def ending_of(store: TrackStore) -> RunEnded | None:
    """How the last run ended. None while it runs, or if there has been none."""
    run = store.state.run
    if not run or store.orchestrator():
        return None
    return run.ended or RunEnded(ExitCode.STOPPED, HaltReason.CRASHED)


def exit_code_of(store: TrackStore) -> ExitCode:
    ended = ending_of(store)
    return ended.exit_code if ended else ExitCode.STILL_RUNNING


def _was_cut_short(ended: RunEnded | None) -> bool:
    return ended is not None and ended.exit_code in (ExitCode.ERROR, ExitCode.STOPPED)


def _is_unfinished(ended: RunEnded | None) -> bool:
    """For a reason that the tasks' states do not show."""
    return ended is not None and ended.reason in (HaltReason.RED, HaltReason.PLAN)


def current_exit_code(store: TrackStore) -> ExitCode | None:
    """The one that fits the track now: an approval or a reset may have changed it since the run."""
    state, ended = store.state, ending_of(store)
    if store.orchestrator():
        return None
    if ended and (_was_cut_short(ended) or ended.merge_left or _is_unfinished(ended)):
        return ended.exit_code
    code = decide.exit_code(state)
    needs_nobody = not ended or (not ended.reason and decide.has_work_left(state, 0))
    return None if code is ExitCode.NEEDS_PERSON and needs_nobody else code


def tally(state: State) -> Counter[TaskState]:
    return Counter(state.state_of(task) for task in state.tasks.values())


def flag_notes(state: State) -> list[str]:
    """Of all done tasks. A unit's are told once."""
    done = [task for task in state.tasks.values() if task.is_done and task.result.flags]
    leads = [task for task in done if not task.history or task.history[-1].lead is task]
    return [note for task in leads for note in describe_flags(task.id, task.result.flags)]


def known_failures(state: State) -> list[str]:
    return state.known_tests.failing if state.known_tests else []


def log_of(store: TrackStore, task: TaskRecord) -> str | None:
    return str(store.bus.log(task.history[-1].worker_id)) if task.history else None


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
        return "after " + some(
            [f"gate {other.id}" if other.spec.gate else other.id for other in before], 3
        )
    if task.waits_for_order and (above := may_yet_land_above(state, task)):
        return f"failed ahead of plan order; tries again after {some([t.id for t in above], 3)}"
    if needs := frontier.unmet_needs(task):
        return f"after gate {needs[0].id}"
    if task.spec.gate:
        return "gate: needs approval"
    if task.attempt:
        return "finished; lands with the next run"
    if frontier.menders and task not in frontier.menders:
        return f"after {frontier.menders[0].id}, which has to mend the branch"
    members = decide.open_members(state, task)
    if reason := decide.halt_reason(state):
        return f"stopped by --{reason}"
    if pause := decide.pause_of(state, members, now):
        return f"agent paused until {datetime.fromtimestamp(pause.until):%H:%M:%S}"
    for lock, holder in holders.items():
        if any(overlap(lock, wanted) for wanted in decide.locks_of(members)):
            return f"lock {lock}, held by {_name_of(state, holder)}"
    return "waits for a slot" if state.has_open_run else "ready"


def waits_for(state: State, attempt: Attempt) -> str:
    """What a running worker is waiting for, if anything."""
    if wait := attempt.lock_wait:
        return f"lock {wait.resource}, held by {_name_of(state, str(wait.held_by))}"
    if attempt.awaits_review:
        return "its review"
    return "its check" if attempt.check_requests and attempt.is_at_work else ""


def _name_of(state: State, worker_id: str) -> str:
    return state.in_flight[worker_id].lead.id if worker_id in state.in_flight else worker_id


def serial_seconds(attempts: list[Attempt]) -> float:
    """How long the workers and checks would have taken one after another."""
    total = 0.0
    for attempt in attempts:
        spans = [(span.kind, (span.end or span.start) - span.start) for span in attempt.spans]
        total += (attempt.exit_time or attempt.began) - attempt.began
        last_check = next((seconds for kind, seconds in reversed(spans) if kind == "check"), 0.0)
        total += last_check if attempt.check_seconds is None else attempt.check_seconds
        total += sum((one.end_time or one.began) - one.began for one in attempt.reviews)
        total -= sum(seconds for kind, seconds in spans if kind == "lock")
    return total


def answer_to(track: str, task: TaskRecord) -> str:
    """For a task that waits for a person."""
    note = ' --note "ANSWER"' if task.question and not task.can_land else ""
    return f"conductor approve {track} {shlex.quote(task.id)}{note}"


def next_commands(store: TrackStore) -> list[str]:
    state, ended, track = store.state, ending_of(store), store.track.argument
    tasks = state.tasks.values()
    failed = [task for task in tasks if task.has_failed]
    commands = [f"conductor logs {track} {shlex.quote(task.id)}" for task in failed[:3]]
    waiting = [task for task in tasks if state.state_of(task) is TaskState.WAITING]
    if sum(task.spec.gate for task in waiting) > 1:
        commands += [answer_to(track, task) for task in waiting if not task.spec.gate][:3]
        commands.append(f"conductor approve {track} --all")
    else:
        commands += [answer_to(track, task) for task in waiting[:3]]
    if store.orchestrator():
        return [*commands, f"conductor wait {track}"]
    if ended and (ended.merge_left or ended.is_unmerged) and not state.frontier.menders:
        commands.append(_merge_command(state, ended))
    if not all(task.is_settled for task in tasks) or _was_cut_short(ended) or _is_unfinished(ended):
        commands.append(f"conductor execute {track}{_options_to_go_on(state, ended)}")
    return commands


def _options_to_go_on(state: State, ended: RunEnded | None) -> str:
    """The last run's, as a next one without its `--verify` would land work unchecked."""
    if not state.run:
        return ""
    started = state.run.started
    options = {name: value for name, value in (started.options or {}).items() if name != "only"}
    options |= {"from_red": True} if started.from_red else {}
    if ended and ended.reason in (HaltReason.BUDGET, HaltReason.MAX_TOKENS):
        limit = ended.reason.replace("-", "_")
        options.pop(limit, None)
        options[limit] = "MORE"
    return "".join(f" {shlex.quote(word)}" for word in as_arguments(options))


def branch_name(state: State) -> str | None:
    return state.run.started.branch if state.run else None


def _merge_command(state: State, ended: RunEnded) -> str:
    merge = f"git merge {shlex.quote(str(branch_name(state)))}"
    target = str(state.branch.target).removeprefix("refs/heads/")
    if "switched" in (ended.merge_left or "") and target != "HEAD":
        return f"git switch {shlex.quote(target)} && {merge}"
    return merge


def _agent_of(task: TaskRecord) -> str | None:
    """The one that had its last attempt."""
    agent = task.spec.agent
    return task.history[-1].stand_ins.get(agent, agent) if agent and task.history else None


def task_json(store: TrackStore, task: TaskRecord) -> Json:
    result = task.result if task.is_done else Result()
    return {
        "id": task.id,
        "title": task.spec.title,
        "state": store.state.state_of(task),
        "gate": task.spec.gate,
        "acceptance": task.spec.acceptance or None,
        "attempts": task.attempts,
        "starts": len(task.history),
        "verified": result.verified,
        "review": result.review,
        "commit_sha": result.commit_sha,
        "files_modified": result.files_modified,
        "undeclared_files": result.undeclared_files,
        "flags": [to_json(flag) for flag in result.flags],
        "summary": result.summary or None,
        "error": task.error,
        "blocked_by": task.blocked_by,
        "question": task.question,
        "saved_work": task.work_ref,
        "agent": _agent_of(task),
        "host": task.history[-1].host if task.history else None,
        "log": log_of(store, task),
    }


def status_json(store: TrackStore) -> Json:
    state, process = store.state, store.orchestrator()
    ended, code = ending_of(store), current_exit_code(store)
    tasks = {name: task_json(store, task) for name, task in state.tasks.items()}
    groups = [
        {
            "id": group,
            "tasks": names,
            "all_succeeded": all(state.tasks[name].is_settled for name in names),
            "commits": list(
                dict.fromkeys(filter(None, (tasks[name]["commit_sha"] for name in names)))
            ),
            "files_modified": sorted(
                {path for name in names for path in tasks[name]["files_modified"]}
            ),
        }
        for group, names in state.groups.items()
    ]
    return {
        "track": store.track.name,
        "running": process is not None,
        "pid": process.pid if process else None,
        "success": code is ExitCode.SUCCESS,
        "next_step": decide.next_step(state, code),
        "next_commands": next_commands(store),
        "exit_code": ended.exit_code if ended else None,
        "reason": ended.reason if ended else None,
        "branch": branch_name(state),
        "merge_left": ended.merge_left if ended else None,
        "known_failures": known_failures(state),
        "proposals": [
            {"title": title, "details": details, "from_task": from_task}
            for _, title, details, from_task in state.open_proposals
        ],
        "tasks": list(tasks.values()),
        "parallel_groups": groups,
        "usage": state.usage._asdict(),
        "orphaned_work": list(dict.fromkeys(state.orphaned_work)),
        "warnings": list(
            dict.fromkeys([*(state.run.notices if state.run else []), *store.warnings])
        ),
    }
