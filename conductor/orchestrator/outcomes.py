"""Records the end of an attempt, and frees what it held."""

import time
from datetime import datetime

from conductor.bus.locks import Locks
from conductor.messages import Json
from conductor.orchestrator.ledger import Ledger
from conductor.orchestrator.verdicts import Asked, Failed, Limited, Restart, Setback
from conductor.schedule import decide
from conductor.schedule.records import Attempt, TaskRecord
from conductor.text import one_line, some


def record_completion(ledger: Ledger, attempt: Attempt, result: Json) -> None:
    """`result` has commit_sha, files_modified, undeclared_files, verified and summary."""
    unblocks = ledger.state.frontier.would_reach(attempt.tasks)
    common = {"worker_id": attempt.worker_id, **result, "unblocks": [task.id for task in unblocks]}
    ledger.bus.close_mailbox(attempt.worker_id)
    ledger.record_all(
        [*(("TASK_COMPLETE", {"task_id": task.id, **common}) for task in attempt.tasks), *ready(unblocks)]
    )
    Locks(ledger.bus).release(attempt.worker_id)
    if undeclared := result["undeclared_files"]:
        ledger.notice(f"Task {attempt.lead.id} changed files that it did not declare: {some(undeclared)}.")


def ready(tasks: list[TaskRecord]) -> list[tuple[str, Json]]:
    return [("DEP_READY", {"task_id": task.id, "dependencies": task.spec.depends_on[:100]}) for task in tasks]


def record_setback(ledger: Ledger, attempt: Attempt, setback: Setback) -> None:
    state = ledger.state
    about = {"worker_id": attempt.worker_id, "task_id": attempt.lead.id, "attempt": attempt.number}
    ledger.bus.close_mailbox(attempt.worker_id)
    if isinstance(setback, Limited):
        pause = decide.next_pause(state, str(attempt.agent), time.time(), setback.resets_at)
        ledger.record("AGENT_PAUSED", agent=attempt.agent, reason=setback.message, **pause._asdict())
        until = datetime.fromtimestamp(pause.until).strftime("%H:%M:%S")
        ledger.notice(
            f"{attempt.agent} hit a rate or usage limit and is paused until {until}: {one_line(setback.message)}"
        )
        setback = Restart("rate limit", is_counted=False)
    if isinstance(setback, Restart) and setback.is_counted and attempt.lead.restarts >= decide.MAX_FREE_RESTARTS:
        setback = Failed(f"Restarted {attempt.lead.restarts} times without landing. {setback.reason}")

    if isinstance(setback, Restart):
        ledger.record("TASK_REQUEUED", **about, **vars(setback))
    elif isinstance(setback, Asked):
        ledger.record("TASK_WAITING", **about, question=setback.question)
    elif isinstance(setback, Failed):
        _record_failure(ledger, attempt, about, setback)
    for task in attempt.tasks:  # a worker may have made one to vouch for itself
        if task.status != "done" and state.tasks.get(task.id) is task:
            ledger.bus.event_path("TASK_COMPLETE", task.id).unlink(missing_ok=True)
    Locks(ledger.bus).release(attempt.worker_id)


def _record_failure(ledger: Ledger, attempt: Attempt, about: Json, failure: Failed) -> None:
    retries = decide.retries_of(ledger.state, attempt)
    if not failure.is_final and attempt.lead.failures < retries:
        ledger.record("TASK_RETRY", **about, error=failure.error)
        return
    payload = {**about, "error": failure.error, "was_retried": retries > 0 and not failure.is_final}
    ledger.record_all([("TASK_FAILED", {**payload, "task_id": task.id}) for task in attempt.tasks])
    announce(ledger)


def announce(ledger: Ledger) -> None:
    """Journals what follows from the state and has not been said: who is blocked, and whose wait is over."""
    state = ledger.state
    frontier, tasks = state.frontier, state.tasks.values()
    blocked = [
        ("TASK_BLOCKED", {"task_id": task.id, "blocked_by": task.blocked_by, "reason": f"{task.blocked_by} failed"})
        for task in tasks
        if task.blocked_by and "TASK_BLOCKED" not in task.events
    ]
    reached = [
        task
        for task in tasks
        if task.status == "open"
        and task.spec.depends_on
        and frontier.has_reached(task)
        and "DEP_READY" not in task.events
    ]
    ledger.record_all([*blocked, *ready(reached)])


def restore_events(ledger: Ledger) -> None:
    announce(ledger)
    ledger.bus.restore_task_events(ledger.state.true_events())


def tidy_bus(ledger: Ledger, keep: list[str]) -> None:
    """Rebuilds the files that mirror the journal, and drops what all attempts but those in `keep` have left."""
    bus = ledger.bus
    restore_events(ledger)
    bus.remove_mailboxes(keep)
    Locks(bus).release_attempts(keep)
    busy = {name for name, entry in bus.worker_status().items() if entry.get("status") in ("RUNNING", "BLOCKED")}
    ended: dict[str, Json] = {
        attempt.worker_id: {"status": "COMPLETE" if attempt.outcome in ("done", None) else "FAILED"}
        for attempt in ledger.state.attempts
        if attempt.worker_id in busy and attempt.worker_id not in keep
    }
    if ended:
        bus.update_workers(ended, {})
