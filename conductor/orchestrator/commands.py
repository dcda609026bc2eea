"""What a person can do to a track: execute, stop, approve, reset and clean."""

import asyncio
import signal
import time
from collections.abc import Callable
from contextlib import suppress

from conductor.config import Settings
from conductor.errors import ConductorError
from conductor.graphs import reachable
from conductor.messages import USER, Json
from conductor.orchestrator.ledger import AlreadyRunning, Ledger
from conductor.orchestrator.listing import settle_plan, survey
from conductor.orchestrator.loop import Loop
from conductor.orchestrator.outcomes import restore_events
from conductor.orchestrator.preflight import Prepared, require_task
from conductor.orchestrator.publisher import Publisher
from conductor.orchestrator.run import Run
from conductor.orchestrator.site import PLAN_NOTE, Site
from conductor.plan.reader import load_plan
from conductor.project import Track, state_folder
from conductor.text import some
from conductor.workers.pool import Supervisors

_STOP_PATIENCE = 45


def execute(prepared: Prepared, supervisors: Supervisors, on_turn: Callable[[], None]) -> None:
    """How the run ended is in the ledger afterwards."""
    ledger, plan, site, programs, warnings = prepared
    with site.occupy(), ledger.claim("execute"):
        if ledger.track.plan.read_bytes() != plan.source:  # a run that has just ended ticked it
            plan = load_plan(ledger.track)
        asyncio.run(Loop(Run(ledger, site, supervisors, plan, programs), on_turn).execute(warnings))


def stop(track: Track, warn: Callable[[str], None]) -> bool:
    """Returns once the run and its workers are gone. False if there was nothing to stop."""
    ledger = Ledger(track)
    if process := ledger.orchestrator():
        process.send(signal.SIGTERM)
        process.send(signal.SIGCONT)
        deadline = time.monotonic() + _STOP_PATIENCE
        while process.is_alive():
            if time.monotonic() > deadline:
                process.send(signal.SIGKILL)
            time.sleep(0.02)
        ledger.catch_up()
    last = ledger.state.run
    if not last or (last.ending and not ledger.state.at_work):
        return process is not None
    # From the journal alone: a broken plan or config must not keep a worker alive.
    site = Site(track, Settings(isolation=last.setup["isolation"], cluster=last.setup["cluster"], cluster_wait=0))
    with site.occupy(), ledger.claim("stop"):
        asyncio.run(Loop(Run(ledger, site, Supervisors(state_folder()), None, [])).wind_up(warn))
    return True


def _take_stock(ledger: Ledger) -> Publisher:
    plan = load_plan(ledger.track)
    ledger.record("PLAN_READ", **settle_plan(ledger, plan)[0])
    return Publisher(ledger, plan)


def _publish(ledger: Ledger, publisher: Publisher) -> None:
    publisher.publish(is_final=True, reports_ticks=False)
    restore_events(ledger)


def approve(track: Track, task_id: str, note: str | None) -> str:
    """Returns what was approved: a gate, a question or a held task."""
    state = survey(track).state
    require_task(task_id, state.tasks)
    task = state.tasks[task_id]
    if task.status != "open" or not (task.spec.gate or task.is_held):
        raise ConductorError(
            f"Task {task_id} is {state.state_of(task)} and waits for nobody. `conductor status` shows what does."
        )
    before = (state.tasks[name] for name in reachable([task_id], state.frontier.needs))
    undone = [other.id for other in before if not other.is_settled and not other.spec.gate]
    if task.spec.gate and undone:
        raise ConductorError(f"The gate {task_id} follows work that is not done: {some(undone)}. Run that first.")
    _post_approval(Ledger(track), {"task_id": task_id, "digest": task.spec.digest, "note": note})
    return "gate" if task.spec.gate else "question" if task.question else "task"


def _post_approval(ledger: Ledger, approval: Json) -> None:
    """A run acts on it by itself. Between runs, its mark and events are written here."""
    if not ledger.orchestrator():
        with suppress(AlreadyRunning), ledger.claim("approve"):
            publisher = _take_stock(ledger)
            ledger.bus.post("APPROVED", USER, approval)
            ledger.catch_up()
            _publish(ledger, publisher)
            return
    ledger.bus.post("APPROVED", USER, approval)


def reset(track: Track, task_ids: list[str]) -> list[str]:
    """Reopens tasks and their dependants, and returns them all."""
    known = survey(track).state.tasks
    for name in task_ids:
        require_task(name, known)
    ledger = Ledger(track)
    with ledger.claim("reset"):
        publisher, state = _take_stock(ledger), ledger.state
        named = [member for name in task_ids for member in state.tasks[name].spec.unit or [name]]
        reached = reachable(named, state.frontier.dependants)
        reopened = [name for name, task in state.tasks.items() if name in reached and task.status != "skipped"]
        ledger.record("TASK_RESET", task_ids=reopened)
        _publish(ledger, publisher)
    return reopened


def clean(track: Track, may_drop: Callable[[list[str]], bool]) -> Json:
    """Removes a track's worktrees. Work that did not land goes only if `may_drop` agrees."""
    ledger = Ledger(track)
    report: Json = {"track": track.name, "worktrees_removed": 0, "dropped": [], "kept": []}
    if ledger.orchestrator() or ledger.state.at_work:
        raise AlreadyRunning(
            f"{track.name} is running, or its workers may be. Run `conductor stop {track.argument}` first."
        )
    if not (track.root / ".git").exists():
        return report
    site = Site(track, Settings(isolation="worktree"))
    assert site.branch and site.pool
    with site.occupy():
        report["worktrees_removed"] = site.pool.remove_all()
        saved = site.branch.saved_refs()
        if saved and may_drop(saved):
            if ledger.state.tasks:
                with ledger.claim("clean"):
                    ledger.record("WORK_DROPPED")
            site.branch.drop(saved)
            report["dropped"] = saved
        else:
            report["kept"] = saved
        if not report["kept"]:
            (site.folder / PLAN_NOTE).unlink()
    return report
