"""Takes a finished worker's change through its checks and onto the branch."""

from conductor.claims import overlap
from conductor.messages import Json
from conductor.orchestrator.checks import CheckFailed
from conductor.orchestrator.ledger import Ledger
from conductor.orchestrator.outcomes import record_completion
from conductor.orchestrator.run import Run
from conductor.orchestrator.verdicts import Failed, Restart
from conductor.schedule.records import Attempt
from conductor.text import one_line, printable, some
from conductor.waiting import off_loop
from conductor.workspace.branch import Branch


class Landing:
    """One attempt's change, as the landing queue handles it."""

    def __init__(self, run: Run, attempt: Attempt, summary: str) -> None:
        self._run = run
        self._attempt = attempt
        self._summary = summary
        self._tasks = run.jobs.tasks_of(attempt)
        self._checks = run.jobs.checks(self._tasks)
        self.is_immediate = not run.branch and not self._checks
        self._parent = ""
        self._files: list[str] = []

    async def land(self) -> None:
        """Raises the setback if the change is refused."""
        run = self._run
        try:
            if run.branch:
                await run.queue.land(self)
            else:
                await self.check(None)
                files = (self._attempt.exit or {})["files"]
                record_completion(run.ledger, self._attempt, self._result(None, files))
        except CheckFailed as failure:
            if run.branch and failure.is_the_runs:
                await run.checks.require_green(self._parent)
            raise Failed(str(failure)) from None

    async def build(self, parent: str) -> str:
        branch, work = self._run.require_branch(), (self._attempt.exit or {})["work"]
        self._parent, self._files = parent, []
        if not work:
            return parent
        merged = await off_loop(branch.git.apply, work, parent)
        if merged.conflicts:
            reason = f"The change conflicted with work that landed meanwhile, in {some(merged.conflicts)}."
            # It restarts holding those files, so that the same race is not lost twice.
            raise Restart("conflict", reason, merged.conflicts[:100])
        if not await off_loop(branch.git.changed, parent, merged.tree):
            return parent
        commit = await self._run.checks.commit(branch, merged.tree, self._message(), parent, self._attempt.worker_id)
        self._files = await off_loop(branch.git.changed, parent, commit)
        return commit

    async def check(self, commit: str | None) -> None:
        if not self._checks:
            return
        attempt, ledger = self._attempt, self._run.ledger
        about = {"worker_id": attempt.worker_id, "task_id": attempt.lead.id}
        ledger.record("CHECK_STARTED", **about, commit=commit)
        try:
            await self._run.checks.run(self._checks, commit, attempt.worker_id, attempt.lead.id, attempt.number)
        finally:
            ledger.record("CHECK_ENDED", **about)

    async def advance(self, commit: str) -> None:
        ledger, branch, attempt = self._run.ledger, self._run.require_branch(), self._attempt
        result = self._result(commit if commit != self._parent else None, self._files)
        if commit != self._parent:
            ledger.record("LANDING", worker_id=attempt.worker_id, task_id=attempt.lead.id, result=result)
            await off_loop(ledger.bus.journal.sync)
            await self._run.move_branch(commit)
        await _conclude(ledger, branch, attempt, result)

    def _result(self, commit: str | None, files: list[str]) -> Json:
        declared = [claim for task in self._tasks for claim in task.files]
        undeclared = [path for path in files if declared and not any(overlap(path, claim) for claim in declared)]
        return {
            "commit_sha": commit,
            "files_modified": files,
            "undeclared_files": undeclared,
            "verified": bool(self._checks),
            "summary": self._summary,
        }

    def _message(self) -> str:
        track, last = self._run.ledger.track.name, self._tasks[-1]
        subject = self._run.subject(last.title, last.id, last.type)
        # Indented, so that nothing an agent wrote can pass for a trailer.
        body = "\n".join(f"  {line}".rstrip() for line in printable(self._summary)[:2000].strip().splitlines())
        trailers = [f"Conductor-Track: {one_line(track)}", *(f"Conductor-Task: {one_line(t.id)}" for t in self._tasks)]
        return "\n\n".join(filter(None, [subject, body, "\n".join(trailers)])) + "\n"


async def _conclude(ledger: Ledger, branch: Branch, attempt: Attempt, result: Json) -> None:
    # Refs first: once the completion is recorded, nothing would come back for them after a crash.
    saved = [past.exit.get("work_ref") for task in attempt.tasks for past in task.history if past.exit]
    await off_loop(branch.drop, filter(None, saved))
    record_completion(ledger, attempt, result)


async def reconcile_landings(ledger: Ledger, branch: Branch) -> None:
    """An intent with no outcome: git says whether the branch moved."""
    for attempt in list(ledger.state.in_flight.values()):
        if not attempt.landing:
            continue
        result = attempt.landing["result"]
        if await off_loop(branch.holds, result["commit_sha"]):
            await _conclude(ledger, branch, attempt, result)
