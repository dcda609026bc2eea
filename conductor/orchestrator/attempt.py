"""Sees one attempt from dispatch to its end. It can pick up at any point that the journal records."""

import asyncio
from collections.abc import Awaitable
from typing import TypeVar

from conductor.claims import any_overlap
from conductor.errors import ConductorError
from conductor.hosts.station import HostLost, SetupFailed, Station
from conductor.messages import Json
from conductor.orchestrator.landing import Landing
from conductor.orchestrator.outcomes import record_setback
from conductor.orchestrator.run import Run
from conductor.orchestrator.verdicts import Restart, Setback, Unusable, judge
from conductor.processes import new_token
from conductor.schedule.records import Attempt
from conductor.waiting import cancel, off_loop
from conductor.workers.job import Exit
from conductor.workspace.git import GitError
from conductor.workspace.shared import touched_since
from conductor.workspace.snapshot import Snapshot
from conductor.workspace.worktree import WorktreeGone

T = TypeVar("T")


class Interrupted(Exception):
    pass


class Driver:
    def __init__(self, run: Run, attempt: Attempt, is_adopted: bool = False) -> None:
        self.attempt = attempt
        self.interruption: Restart | None = None
        self.news = asyncio.Event()
        self._run = run
        self._is_adopted = is_adopted
        self._station: Station | None = None

    def interrupt(self, why: Restart) -> None:
        """Ends the worker. Its work is kept, and the task starts again for free."""
        self.interruption = self.interruption or why
        self.news.set()

    async def drive(self) -> None:
        """Raises only what must stop the whole run."""
        run, attempt = self._run, self.attempt
        try:
            if not attempt.exit:
                await self._work()
            if attempt.is_superseded:
                raise Restart("task edited", is_counted=False)
            await self._conclude()
        except Interrupted:
            # Finished work stays in flight, so the next run lands it without paying for it again.
            if not attempt.exit:
                record_setback(run.ledger, attempt, self.interruption or Restart("stopped"))
        except (HostLost, WorktreeGone) as loss:
            record_setback(run.ledger, attempt, Restart("interrupted", f"The last attempt was lost. {loss}"))
        except (Unusable, SetupFailed) as fault:
            if isinstance(fault, Unusable) or not attempt.exit:  # else it is finished work, which is kept
                record_setback(run.ledger, attempt, Restart("set-up fault", is_counted=False))
            remedy = "\nMend `setup` in conductor.toml and run again." if isinstance(fault, SetupFailed) else ""
            raise ConductorError(f"{fault}{remedy}") from None
        except Setback as setback:
            record_setback(run.ledger, attempt, setback)

    async def _work(self) -> None:
        run, attempt = self._run, self.attempt
        if self._is_adopted and not attempt.start:
            raise Restart("interrupted", is_counted=False)
        if attempt.start:
            station = run.hosts.adopt(attempt.start["address"])
        else:
            station = await self._unless_interrupted(run.hosts.lease())
        self._station = station
        is_kept = False
        try:
            exit = await self._see_worker_end(station)
            is_kept = bool(run.branch)  # until its work is safe, the worktree is the only copy
            await self._record_exit(station, exit)
            is_kept = False
        except (HostLost, WorktreeGone):
            is_kept = False
            raise
        finally:
            self._station = None
            if not is_kept:
                await station.release()

    async def _see_worker_end(self, station: Station) -> Exit:
        attempt = self.attempt
        running: Awaitable[Exit]
        if attempt.start:
            running = station.follow(attempt.worker_id, attempt.start["token"])
        else:
            running = await self._start(station)
        assert attempt.start
        try:
            return await self._unless_interrupted(running)
        except Interrupted:
            return await station.stop(attempt.worker_id, attempt.start["token"])

    async def _start(self, station: Station) -> Awaitable[Exit]:
        run, attempt, lead = self._run, self.attempt, self.attempt.lead
        offset, conflicts = run.ledger.offset, {}
        if run.branch:
            # An agent carries on from its own work. A command starts clean, or it would do its deed twice.
            work = lead.work if attempt.agent else None
            found = await self._unless_interrupted(station.prepare(run.branch.tip, work, attempt.worker_id))
            conflicts = {**lead.conflicts, **found} if work else {}
        job = run.jobs.worker(attempt, station.place, new_token(), offset, list(conflicts))
        run.ledger.record(
            "WORKER_STARTED",
            worker_id=attempt.worker_id,
            task_id=lead.id,
            address=station.address,
            host=station.place.host,
            token=job.token,
            conflicts=conflicts,
        )
        run.ledger.bus.open_mailbox(attempt.worker_id)
        return station.run(job)

    async def _record_exit(self, station: Station, exit: Exit) -> None:
        run, attempt = self._run, self.attempt
        found: Json = {"work": None, "work_ref": None, "snapshot": None, "files": []}
        if run.branch:
            snapshot = await station.collect(attempt.lead.conflicts)
            found |= {"work": snapshot.commit, "snapshot": snapshot._replace(files=[])._asdict()}
            if snapshot.commit:
                found["work_ref"] = await off_loop(run.branch.save, attempt.worker_id, snapshot.commit)
        elif claims := [*attempt.locks, *attempt.later_locks]:
            found["files"] = await off_loop(touched_since, run.ledger.track.root, claims, attempt.began)
        run.ledger.record(
            "WORKER_EXITED",
            worker_id=attempt.worker_id,
            task_id=attempt.lead.id,
            exit=exit._asdict(),
            was_unwatched=self._is_adopted,
            **found,
        )

    async def _conclude(self) -> None:
        attempt, record = self.attempt, self.attempt.exit
        assert record
        exit = Exit.from_json(record["exit"])
        if self.interruption and exit.cause in ("stopped", "lost"):
            raise self.interruption
        agent = attempt.agent
        try:
            judge(exit, record["snapshot"] and Snapshot(**record["snapshot"]), agent, record["was_unwatched"])
        except Restart as restart:
            restart.is_counted = not self._is_adopted
            raise
        if self.interruption and self.interruption.cause != "stopped":
            self.interruption = None  # it finished before it could be ended
        if not self._run.plan:
            raise Interrupted
        summary = (exit.verdict or {}).get("text") or exit.summary or (exit.output[-500:] if agent else "")
        landing = Landing(self._run, attempt, summary)
        # With nothing to wait for, its dependants are ready before its slot is given away.
        await (landing.land() if landing.is_immediate else self._unless_interrupted(landing.land()))

    async def _unless_interrupted(self, work: Awaitable[T]) -> T:
        """Awaits `work`, and meanwhile serves the worker's requests."""
        task = asyncio.ensure_future(work)
        task.add_done_callback(lambda _: self.news.set())
        try:
            while not task.done() and not self.interruption:
                if self._station and (request := next(iter(self.attempt.requests), None)):
                    await self._serve(self._station, request, self.attempt.requests[request])
                else:
                    await self.news.wait()
                    self.news.clear()
        finally:
            await cancel(task)
        if task.cancelled():
            raise Interrupted
        return task.result()

    async def _serve(self, station: Station, request: str, asked: Json) -> None:
        run, attempt = self._run, self.attempt
        claims = [str(claim) for claim in asked["claims"]]
        setback = None
        try:
            if run.branch and asked.get("action") == "find_changed":
                changed = await station.changed_files()
                claims = [claim for claim in claims if any_overlap([claim], changed)]
            elif run.branch and not await station.catch_up(run.branch.tip):
                setback = "conflict", "Its changes conflicted with work that landed while it waited for a lock."
        except (WorktreeGone, GitError) as error:
            setback = "interrupted", f"The last attempt's worktree could not be read. {error}"
        if setback:
            self.interrupt(Restart(*setback, run.locks.held_by(attempt.worker_id)))
        else:
            run.ledger.record("TREE_REPLY", worker_id=attempt.worker_id, request=request, claims=claims)
