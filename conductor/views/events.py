"""One plain line for each event that matters to a reader."""

from conductor.durations import format_duration
from conductor.messages import ORCHESTRATOR, USER, Message
from conductor.schedule.state import State
from conductor.text import count, one_line
from conductor.views.lines import Line
from conductor.views.status import lock_wait


def describe(state: State, message: Message) -> Line | None:
    """For a message that has just been applied to `state`."""
    payload, run = message.payload, state.run
    if message.source == USER and message.type == "APPROVED":
        return Line(f"approved {one_line(str(payload.get('task_id')))}", "green")
    if not run:
        return None
    clock = f"[{format_duration(message.time - run.began):>6}]"
    attempt = state.in_flight.get(message.source)
    if attempt and message.type == "BLOCKED" and len(attempt.spans) == 1:
        return Line(f"{clock} waits   {one_line(attempt.lead.id)} for {one_line(lock_wait(state, attempt))}", "dim")
    if message.source != ORCHESTRATOR or message.run != run.token:
        return None
    if message.type == "NOTICE":
        return Line(f"note: {one_line(payload['text'], 600)}", "yellow")
    if message.type == "RUN_STARTED":
        left = sum(state.tasks[name].status == "open" for name in state.frontier.selected)
        return Line(
            f"{count(left, 'task')} to do, {payload['jobs']} at a time, {payload['isolation']} isolation", "bold"
        )
    if message.type == "DEADLOCK_RESOLVED":
        return Line(f"{clock} deadlock {' -> '.join(payload['cycle'])}: {payload['victim']} restarts", "yellow")
    if not (task := state.tasks.get(payload.get("task_id", ""))):
        return None
    match message.type:
        case "WORKER_STARTED":
            facts = [f"attempt {task.attempts}"] * (task.attempts > 1) + [f"on {payload['host']}"] * bool(
                payload["host"]
            )
            word, style, detail = (
                "start",
                "",
                one_line(task.spec.title, 80) + (f" ({', '.join(facts)})" if facts else ""),
            )
        case "TASK_COMPLETE":
            facts = [(payload["commit_sha"] or "")[:7], "verified" if payload["verified"] else "unverified"]
            word, style = "done", "green"
            detail = f"{one_line(task.spec.title, 60)} ({', '.join(filter(None, facts))})"
        case "TASK_RETRY" | "TASK_FAILED":
            word, style = ("retry", "yellow") if message.type == "TASK_RETRY" else ("failed", "red")
            detail = one_line(payload["error"].partition("\n")[0])
        case "TASK_REQUEUED":
            word, style, detail = "requeue", "yellow", f"{payload['cause']}; no retry spent"
        case "TASK_WAITING":
            word, style, detail = "asks", "yellow", one_line(payload["question"])
        case "DEP_READY" if task.spec.gate:
            word, style, detail = "gate", "yellow", one_line(task.spec.title, 80)
        case _:
            return None
    return Line(f"{clock} {word:<7} {one_line(task.id)} {detail}", style)
