"""One plain line for each event that matters to a reader."""

from conductor.durations import format_duration
from conductor.journal import entries
from conductor.journal.message import Entry, Message
from conductor.schedule.state import State
from conductor.text import count, one_line
from conductor.views.lines import Line
from conductor.views.status import waits_for


def describe(state: State, entry: Entry, message: Message) -> Line | None:
    """For an entry that has just been applied to `state`."""
    if isinstance(entry, entries.Approved):
        return Line(f"approved {one_line(entry.task_id)}", "green")
    if isinstance(entry, entries.Rejected):
        return Line(f"rejected {one_line(entry.task_id)}: {one_line(entry.note)}", "yellow")
    run = state.run
    if not run or message.run not in (None, run.token):
        return None
    clock = f"[{format_duration(message.time - run.began):>6}]"

    def about(task_id: str, word: str, detail: str, style: str = "") -> Line:
        return Line(f"{clock} {word:<7} {one_line(task_id)} {detail}", style)

    def title(task_id: str, width: int) -> str:
        return one_line(state.tasks[task_id].spec.title, width) if task_id in state.tasks else ""

    match entry:
        case entries.Notice(text):
            return Line(f"note: {one_line(text, 600)}", "yellow")
        case entries.RunStarted(jobs=jobs, isolation=isolation):
            left = count(sum(state.tasks[name].is_open for name in state.frontier.selected), "task")
            return Line(f"{left} to do, {jobs} at a time, {isolation} isolation", "bold")
        case entries.DeadlockResolved(cycle, victim):
            return Line(f"{clock} deadlock {' -> '.join(cycle)}: {victim} restarts", "yellow")
        case entries.Blocked() if len((attempt := state.in_flight[message.source]).spans) == 1:
            wait = one_line(waits_for(state, attempt))
            return about(attempt.lead.id, "waits", f"for {wait}", "dim")
        case entries.WorkerStarted(worker_id, task_id, host=host):
            attempt = state.in_flight[worker_id]
            facts = _aside(
                f"attempt {attempt.number}" if attempt.number > 1 else "",
                f"by {attempt.agent}" if attempt.stand_ins else "",
                f"on {host}" if host else "",
            )
            return about(task_id, "start", title(task_id, 80) + facts)
        case entries.TaskComplete(task_id=task_id, commit_sha=commit, verified=verified):
            facts = _aside(
                (commit or "")[:7],
                "verified" if verified else "unverified",
                f"review {entry.review}" if entry.review else "",
            )
            return about(task_id, "done", title(task_id, 60) + facts, "green")
        case entries.TaskRetry(task_id=task_id, error=error):
            return about(task_id, "retry", one_line(error.partition("\n")[0]), "yellow")
        case entries.TaskFailed(task_id=task_id, error=error):
            return about(task_id, "failed", one_line(error.partition("\n")[0]), "red")
        case entries.TaskReopened([task_id, *_], error, is_final):
            word, style = ("failed", "red") if is_final else ("reopen", "yellow")
            return about(task_id, word, one_line(error.partition("\n")[0]), style)
        case entries.TaskRequeued(task_id=task_id, cause=cause):
            return about(task_id, "requeue", f"{cause}; no retry spent", "yellow")
        case entries.TaskWaiting(task_id=task_id, question=question):
            return about(task_id, "asks", one_line(question), "yellow")
        case entries.ReviewStarted(review_id) | entries.ReviewEnded(review_id):
            review = next(one for one in reversed(state.reviews) if one.id == review_id)
            name = review.attempt.lead.id if review.attempt else "the track"
            if not review.ended:
                return about(name, "review", f"by {review.agent}", "dim")
            findings = review.judgement.findings if review.judgement else []
            said = one_line(": ".join([review.ending, *findings[:1]]))
            return about(name, "review", said, "green" if review.ending == "pass" else "yellow")
        case entries.NeedAdded(worker_id, needed):
            return about(state.in_flight[worker_id].lead.id, "needs", one_line(needed), "yellow")
        case entries.TaskProposed(title=suggested):
            return about(state.in_flight[message.source].lead.id, "suggests", one_line(suggested))
        case entries.DepReady(task_id) if task_id in state.tasks and state.tasks[task_id].spec.gate:
            return about(task_id, "gate", title(task_id, 80), "yellow")
    return None


def _aside(*facts: str) -> str:
    return f" ({', '.join(filter(None, facts))})" if any(facts) else ""
