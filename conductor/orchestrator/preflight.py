"""Everything that can be found wrong before a worker is paid. Writes nothing."""

from collections.abc import Collection
from typing import NamedTuple

from conductor.agents.roster import Choice
from conductor.config import Settings
from conductor.errors import ConductorError, did_you_mean
from conductor.graphs import reachable
from conductor.orchestrator.jobs import Jobs
from conductor.orchestrator.ledger import AlreadyRunning, Ledger
from conductor.orchestrator.listing import settle_plan
from conductor.orchestrator.run import roster_for
from conductor.orchestrator.site import Site
from conductor.plan import wording
from conductor.plan.analysis import widest_level
from conductor.plan.model import Plan, Task
from conductor.plan.reader import load_plan
from conductor.project import Track
from conductor.schedule.records import Spec, TaskRecord
from conductor.text import some


class Prepared(NamedTuple):
    ledger: Ledger
    plan: Plan
    site: Site
    programs: list[str]
    warnings: list[str]


def require_task(name: str, known: Collection[str]) -> None:
    if name not in known:
        remedy = did_you_mean(name, known) or " `conductor plan` lists the ids."
        raise ConductorError(f"The plan has no task '{name}'.{remedy}")


def selected_tasks(plan: Plan, settings: Settings) -> set[str]:
    """What --only names, and all that this needs."""
    for name in settings.only:
        require_task(name, plan.tasks)
    needs = {task.id: [*task.unit, *task.depends_on] for task in plan.tasks.values()}
    return set(reachable(settings.only, needs) or plan.tasks)


def advice(track: Track, plan: Plan, settings: Settings) -> list[str]:
    """What would make the run cheaper or quicker."""
    work = [task for task in plan.tasks.values() if task.is_work]
    notes = []
    if len(work) > 1 and any(task.deps is None for task in work) and widest_level(plan) == 1:
        notes.append(f"This plan runs serially. `conductor annotate {track.argument}` finds what can overlap.")
    failing = [task.id for task in work if not task.unit and wording.writes_failing_tests(task.title)]
    if failing and settings.verify:
        notes.append(
            f"These tasks write failing tests, which cannot pass `verify` alone: {some(failing, 10)}. Give each "
            "`<!-- lands_with: ID -->`, naming the task that makes them pass; `conductor annotate` proposes it."
        )
    return notes


def prepare(track: Track, settings: Settings) -> Prepared:
    ledger = Ledger(track)
    if process := ledger.orchestrator():
        raise AlreadyRunning(
            f"{track.name} is already running (pid {process.pid}). "
            f"Follow it with `conductor wait {track.argument}`, or end it with `conductor stop {track.argument}`."
        )
    plan = load_plan(track)
    site = Site(track, settings)
    site.require_ready()
    _require_same_site(ledger, site)
    work = _work_ahead(ledger, plan, settings)
    choices = _choose_agents(ledger, plan, site, [task for task in work if task.needs_agent])
    warnings = [*plan.warnings, *advice(track, plan, settings), *_caveats(site, work, choices)]
    return Prepared(ledger, plan, site, sorted({choice.program for choice in choices}), warnings)


def _require_same_site(ledger: Ledger, site: Site) -> None:
    last = ledger.state.run
    if not last or not ledger.state.in_flight:
        return
    if last.setup["isolation"] != site.isolation:
        raise ConductorError(f"The last run left work in flight. Finish it with --isolation {last.setup['isolation']}.")
    if ledger.state.at_work and bool(last.setup["cluster"]) != bool(site.settings.cluster):
        how = f"with --cluster {last.setup['cluster']}" if last.setup["cluster"] else "without --cluster"
        raise ConductorError(
            f"The last run may still have workers. Resume it {how}, or end them with `conductor stop`."
        )


def _work_ahead(ledger: Ledger, plan: Plan, settings: Settings) -> list[Task]:
    entries = settle_plan(ledger, plan)[0]["tasks"]
    names = {entry["id"] for entry in entries if entry["standing"] in ("pending", "waiting")}
    names &= selected_tasks(plan, settings)
    return [task for task in plan.tasks.values() if task.id in names and not task.gate]


def _choose_agents(ledger: Ledger, plan: Plan, site: Site, tasks: list[Task]) -> list[Choice]:
    roster = roster_for(site.settings)
    jobs = Jobs(ledger, plan, site.settings, roster, site.branch is not None)
    if site.settings.agent:
        roster.choose()
    choices = []
    for task in {(task.type, task.agent): task for task in reversed(tasks)}.values():
        try:
            choices.append(roster.choose(task.type, task.agent))
        except ConductorError as error:
            raise ConductorError(f"{plan.name}:{task.line}: {error}" if task.agent else str(error)) from None
        if not site.settings.cluster:
            roster.require(choices[-1])
        jobs.prompt([task], TaskRecord(Spec(task.id)), [], [], [])  # a broken template fails here
    return choices


def _caveats(site: Site, work: list[Task], choices: list[Choice]) -> list[str]:
    """What this run cannot vouch for or keep to."""
    settings, notes = site.settings, []
    if not settings.verify and any(not task.verify for task in work):
        notes.append("No check is set, so tasks are ticked unverified, on their worker's word. --verify sets one.")
    if work and not site.branch:
        notes.append(
            "In shared isolation nothing is committed, and Conductor cannot vouch for who changed what, "
            "nor for a check that ran beside other work."
        )
    costless = sorted({choice.name for choice in choices if not (choice.adapter and choice.adapter.reports_cost)})
    if settings.budget is not None and costless:
        notes.append(f"{some(costless)} reports no cost, so --budget cannot limit it. --max-tokens or --deadline may.")
    uncounted = sorted({choice.name for choice in choices if not choice.adapter})
    if settings.max_tokens is not None and uncounted:
        notes.append(f"{some(uncounted)} reports no tokens, so --max-tokens cannot limit it. --deadline can.")
    if settings.cluster and settings.copy and not settings.cluster_copy:
        notes.append("The files in `copy` are not sent to the cluster. `cluster_copy = true` sends them.")
    return notes
