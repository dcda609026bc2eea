"""The steps after a worker's end, which a run and `conductor stop` share."""

from collections.abc import Awaitable, Iterator
from contextlib import contextmanager

from msgspec.structs import replace

from conductor.errors import ConductorError
from conductor.hosts.interface import HostLost, SetupFailed, WorkFolder
from conductor.isolation.base import Isolation
from conductor.journal.entries import NeedAdded, WorkerExited
from conductor.journal.values import Exit, Verdict
from conductor.lock_names import any_overlap
from conductor.orchestrator.judging import AgentUnusable, judge, out_of_budget
from conductor.orchestrator.logins import is_stray_refusal
from conductor.schedule import decide
from conductor.schedule.records import Attempt
from conductor.states import RestartCause
from conductor.track.outcomes import (
    Asked,
    Failed,
    NotLanded,
    Restart,
    record_not_landed,
    superseded,
)
from conductor.track.store import TrackStore
from conductor.workspace.worktree import WorktreeGone


def stopped() -> Restart:
    reason = "The last attempt was stopped before it finished."
    return Restart(RestartCause.STOPPED, reason, is_counted=False)


@contextmanager
def recording_outcome(store: TrackStore, attempt: Attempt) -> Iterator[None]:
    """Records whatever keeps the attempt from landing. Lets through what must stop the run."""
    setup_fault = Restart(RestartCause.SETUP_FAULT, is_counted=False)
    try:
        yield
    except NotLanded as why:
        record_not_landed(store, attempt, why)
    except (HostLost, WorktreeGone) as loss:
        reason = f"The last attempt was lost. {loss}"
        record_not_landed(store, attempt, Restart(RestartCause.INTERRUPTED, reason))
    except AgentUnusable:
        record_not_landed(store, attempt, setup_fault)
        raise
    except SetupFailed as fault:
        if attempt.is_at_work:  # finished work stays in flight, for the next run to land
            record_not_landed(store, attempt, setup_fault)
        raise ConductorError(
            f"{fault}\nMend `setup` in conductor.toml and run again. If the plan is to write what "
            "it needs, as in a new project, run with --from-red."
        ) from None


async def save_work(
    store: TrackStore,
    isolation: Isolation,
    attempt: Attempt,
    folder: WorkFolder,
    worker: Awaitable[Exit],
    is_adopted: bool,
) -> None:
    """Waits for the worker's end, records it with what it has left, and frees its folder."""
    holds_only_copy = False
    try:
        exit = await worker
        holds_only_copy = True
        snapshot, ref, ignored_ref, files = await isolation.collect(folder, attempt)
        store.record(
            WorkerExited(
                attempt.worker_id,
                attempt.lead.id,
                exit,
                was_unwatched=is_adopted,
                work=snapshot.commit if snapshot else None,
                work_ref=ref,
                snapshot=replace(snapshot, files=[]) if snapshot else None,  # git knows them
                files=list(files),
                ignored_ref=ignored_ref,
                has_only_notes=_are_only_notes(snapshot.files if snapshot else [], store, attempt),
            )
        )
        holds_only_copy = False
    except (HostLost, WorktreeGone):
        holds_only_copy = False
        raise
    finally:
        if not holds_only_copy:
            await folder.release()


def _are_only_notes(files: list[str], store: TrackStore, attempt: Attempt) -> bool:
    track = store.track
    declared = [lock for task in attempt.tasks for lock in task.spec.locks]

    def is_note(path: str) -> bool:
        is_text = path.lower().endswith((".md", ".txt"))
        is_beside_plan = (track.top / path).is_relative_to(track.folder)
        return is_text and is_beside_plan and not any_overlap([track.from_git(path)], declared)

    return bool(files) and track.folder != track.root and all(map(is_note, files))


def require_finished(
    store: TrackStore, attempt: Attempt, interruption: Restart | None, is_adopted: bool
) -> None:
    """Returns if the ended worker's work may go on to its checks. Else raises why it may not."""
    exited = attempt.exited
    assert exited, "its worker has ended"
    if attempt.is_superseded:
        raise superseded(attempt)
    if attempt.was_accepted:
        return
    if interruption and exited.exit.was_cut_off:
        raise interruption
    kind = attempt.failure.kind if attempt.failure else None
    if kind == "login" and is_stray_refusal(store, attempt):
        raise Restart(RestartCause.LOGIN, "The last attempt was cut short by its provider.")
    if kind == "budget" and decide.limit_reached(store.state.policy, store.state.usage):
        raise out_of_budget()
    if (verdict := exited.exit.verdict) and verdict.kind == "needs":
        raise _wait_for_needed(store, attempt, verdict)
    judge(exited, attempt.agent, is_adopted)
    if attempt.agent and exited.claims_no_change and any(t.must_change for t in attempt.tasks):
        why = (verdict.text if verdict else "") or "It gave no reason."
        raise Asked(
            f"You sent this back, and its worker says that nothing needs to change. {why}", True
        )


def add_need(store: TrackStore, attempt: Attempt, needed: str) -> str | None:
    """Has the attempt's task wait for that one. Else returns why it cannot."""
    refusal = decide.why_cannot_need(store.state, attempt.lead, needed)
    if not refusal and store.state.tasks[needed] not in attempt.lead.needs:
        store.record(NeedAdded(attempt.worker_id, needed))
    return refusal


def _wait_for_needed(store: TrackStore, attempt: Attempt, verdict: Verdict) -> NotLanded:
    needed = str(verdict.needed)
    if refusal := add_need(store, attempt, needed):
        return Failed(f"The worker said that it needs task {needed}. {refusal}")
    task = store.state.tasks[needed]
    why = f" ({verdict.text})" if verdict.text else ""
    reason = (
        f"The last attempt stopped to wait for task {needed}{why}. That has landed, and its work "
        "is in this folder, unless a person has skipped it."
    )
    # Waiting for what was there all along could go on for ever.
    is_old_news = task.is_settled and task.done_at < attempt.began
    return Restart(RestartCause.NEEDS, reason, is_counted=is_old_news)
