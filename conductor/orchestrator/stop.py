"""`conductor stop`. It goes by the journal alone: a broken plan or config keeps no worker alive."""

import asyncio
import signal
import time
from collections.abc import Callable

from conductor.config import Settings
from conductor.errors import ConductorError
from conductor.isolation.base import Isolation
from conductor.isolation.choice import isolation_for
from conductor.journal.entries import RunEnded
from conductor.orchestrator.ending import recording_outcome, require_finished, save_work, stopped
from conductor.orchestrator.judging import AgentUnusable
from conductor.orchestrator.recovery import end_run, recover
from conductor.processes import Process
from conductor.project import Track
from conductor.review.reviewer import adopt
from conductor.schedule.records import Attempt
from conductor.states import AttemptPhase, ExitCode, HaltReason, RestartCause
from conductor.track.mirrors import Mirrors
from conductor.track.outcomes import Restart
from conductor.track.store import TrackStore
from conductor.workers.pool import Supervisors

_PATIENCE = 45


def stop(track: Track, warn: Callable[[str], None]) -> bool:
    """Returns once the run and its workers are gone. False if there was nothing to stop."""
    store = TrackStore(track)
    if orchestrator := store.orchestrator():
        _end_orchestrator(orchestrator)
        store.catch_up()
    run = store.state.run
    if not run or (run.ended and not store.state.has_live_jobs):
        return orchestrator is not None
    last = run.started
    settings = Settings(isolation=last.isolation, cluster=last.cluster, cluster_wait=0)
    isolation = isolation_for(store, settings, Supervisors())
    with isolation.occupied(), store.writing("stop"):
        asyncio.run(_end_workers(store, isolation))
    for warning in dict.fromkeys(store.take_warnings()):
        warn(warning)
    return True


def _end_orchestrator(process: Process) -> None:
    """It ends its own workers, unless it has to be killed."""
    process.send(signal.SIGTERM)
    process.send(signal.SIGCONT)
    deadline = time.monotonic() + _PATIENCE
    while process.is_alive():
        if time.monotonic() > deadline:
            process.send(signal.SIGKILL)
        time.sleep(0.02)


async def _end_workers(store: TrackStore, isolation: Isolation) -> None:
    mirrors = Mirrors(store)
    try:
        await recover(store, isolation)
        try:
            await isolation.open_hosts(programs=[])
        except ConductorError as error:
            store.notice(f"The run's workers cannot be reached, and are written off. {error}")
        reviews = store.state.reviewing.values()
        endings = [adopt(store, isolation.hosts, review, is_wanted=False) for review in reviews]
        endings += [
            _end_attempt(store, isolation, attempt) for attempt in store.state.in_flight.values()
        ]
        # One that fails must not keep the others' workers alive.
        for result in await asyncio.gather(*endings, return_exceptions=True):
            if isinstance(result, AgentUnusable):
                store.notice(str(result))
            elif result:
                raise result
        await end_run(store, isolation, mirrors, RunEnded(ExitCode.STOPPED, HaltReason.STOPPED))
    finally:
        await isolation.close()


async def _end_attempt(store: TrackStore, isolation: Isolation, attempt: Attempt) -> None:
    """One whose worker had finished stays in flight, for the next run to land."""
    with recording_outcome(store, attempt):
        if attempt.phase is AttemptPhase.PREPARING:
            raise Restart(RestartCause.INTERRUPTED, is_counted=False)
        if attempt.started and attempt.phase is AttemptPhase.WORKING:
            folder = isolation.hosts.adopt(attempt.started.address)
            worker = folder.stop(attempt.worker_id, attempt.started.token)
            await save_work(store, isolation, attempt, folder, worker, is_adopted=True)
        require_finished(store, attempt, stopped(), is_adopted=True)
