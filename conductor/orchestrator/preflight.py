"""Everything that can be found wrong before a worker is paid. Writes nothing."""

from typing import NamedTuple

from conductor.agents.choice import AgentChooser, Choice
from conductor.config import FILE_NAME, Settings
from conductor.errors import ConductorError
from conductor.files import Json
from conductor.isolation.base import Isolation
from conductor.isolation.choice import isolation_for
from conductor.journal.entries import PlanRead
from conductor.journal.values import TaskSpec
from conductor.landing.change_view import Change
from conductor.orchestrator.prompting import PromptWriter
from conductor.plan.model import Plan, Task
from conductor.plan.reader import load_plan
from conductor.project import Track
from conductor.review.prompt import ReviewPrompt
from conductor.schedule.decide import with_fallbacks
from conductor.schedule.records import TaskRecord
from conductor.schedule.state import State
from conductor.states import TaskState
from conductor.text import some
from conductor.track.advice import advice
from conductor.track.exclusive import AlreadyRunning
from conductor.track.store import TrackStore
from conductor.track.sync import selected_tasks, sync_plan
from conductor.workers.pool import Supervisors


class Prepared(NamedTuple):
    store: TrackStore
    plan: Plan
    settings: Settings
    isolation: Isolation
    chooser: AgentChooser
    programs: list[str]  # what each host must have
    warnings: list[str]
    has_work: bool = True
    options: Json | None = None  # those of `execute` that were given, for `approve --resume`


def prepare(track: Track, settings: Settings, supervisors: Supervisors) -> Prepared:
    store = TrackStore(track)
    if process := store.orchestrator():
        raise AlreadyRunning(
            f"{track.name} is already running (pid {process.pid}). "
            f"Follow it with `conductor wait {track.argument}`, "
            f"or end it with `conductor stop {track.argument}`."
        )
    plan = load_plan(track, settings.verify)
    isolation = isolation_for(store, settings, supervisors)
    isolation.require_ready()
    _require_same_place(store.state, isolation, settings)
    prepared = Prepared(store, plan, settings, isolation, _chooser_for(settings), [], [])
    entry = sync_plan(store, plan)[0]
    choices, work = require_workable(prepared, entry), _work_ahead(plan, entry, settings)
    warnings = [
        *plan.warnings,
        *advice(track, plan, settings),
        *_caveats(settings, work, choices),
        *(isolation.caveats() if work else []),
    ]
    programs = sorted({choice.program for choice in choices})
    return prepared._replace(programs=programs, warnings=warnings, has_work=bool(work))


def require_workable(prepared: Prepared, entry: PlanRead) -> list[Choice]:
    """Raises unless each task ahead has an agent and a prompt. Returns those agents."""
    plan, settings, chooser = prepared.plan, prepared.settings, prepared.chooser
    work = _work_ahead(plan, entry, settings)
    # The first task of each kind speaks for the rest.
    kinds = {(task.type, task.agent): task for task in reversed(work) if task.needs_agent}
    choices = [_choose_agent(chooser, settings, plan, task) for task in kinds.values()]
    is_track_reviewed = settings.is_review_on and bool(work)
    if is_track_reviewed or any(task.needs_agent and chooser.reviews(task.review) for task in work):
        choices.append(_choose_reviewer(chooser, settings))
        ReviewPrompt(prepared.store, settings).write(
            plan, None, Change(), None
        )  # tries its template
    choices += _fallbacks_of(choices, chooser, settings)
    prompts = PromptWriter(prepared.store, settings, prepared.isolation.has_worktrees)
    for task in kinds.values():
        prompts.write(plan, [task], TaskRecord(TaskSpec(task.id)), [], [], [])  # tries its template
    return choices


def _require_same_place(state: State, isolation: Isolation, settings: Settings) -> None:
    if not state.run or not (state.in_flight or state.reviewing):
        return
    last = state.run.started
    if last.isolation != isolation.name:
        raise ConductorError(
            f"The last run left work in flight. Finish it with --isolation {last.isolation}."
        )
    if state.has_live_jobs and bool(last.cluster) != bool(settings.cluster):
        how = f"with --cluster {last.cluster}" if last.cluster else "without --cluster"
        raise ConductorError(
            f"The last run may still have workers. Resume it {how}, "
            "or end them with `conductor stop`."
        )


def _work_ahead(plan: Plan, entry: PlanRead, settings: Settings) -> list[Task]:
    states = selected_tasks(entry, settings.only)
    return [
        task
        for task in plan.tasks.values()
        if not task.gate and states.get(task.id) in (TaskState.PENDING, TaskState.WAITING)
    ]


def _chooser_for(settings: Settings) -> AgentChooser:
    """On a cluster it is the hosts that need the programs, and they are asked when they join."""
    if settings.cluster and (settings.agent or settings.worker_cmd):
        chooser = AgentChooser(settings, is_installed=bool)
    else:
        chooser = AgentChooser(settings)
    if settings.agent:
        chooser.choose()  # an unknown name is refused even if no task needs an agent
    return chooser


def _choose_agent(chooser: AgentChooser, settings: Settings, plan: Plan, task: Task) -> Choice:
    try:
        choice = chooser.choose(task.type, task.agent)
    except ConductorError as error:
        place = f"{plan.name}:{task.line}: " if task.agent else ""
        raise ConductorError(f"{place}{error}") from None
    if not settings.cluster:
        chooser.require(choice)
    return choice


def _choose_reviewer(chooser: AgentChooser, settings: Settings) -> Choice:
    try:
        choice = chooser.choose_reviewer()
        if not settings.cluster:
            chooser.require(choice)
    except ConductorError as error:
        raise ConductorError(f"review: {error} [types.review] picks the reviewer.") from None
    return choice


def _fallbacks_of(choices: list[Choice], chooser: AgentChooser, settings: Settings) -> list[Choice]:
    """Found wanting now, and not in the night when they are needed."""
    names = {
        name for choice in choices for name in with_fallbacks(settings.fallbacks, choice.name)[1:]
    }
    try:
        fallbacks = [chooser.choose(agent=name) for name in sorted(names)]
        for choice in [] if settings.cluster else fallbacks:
            chooser.require(choice)
    except ConductorError as error:
        raise ConductorError(f"{FILE_NAME}: fallback: {error}") from None
    return fallbacks


def _caveats(settings: Settings, work: list[Task], choices: list[Choice]) -> list[str]:
    """What this run cannot vouch for or keep to."""
    notes = []
    if not settings.verify and any(not task.verify for task in work):
        notes.append(
            "No check is set, so tasks are ticked unverified, on their worker's word. "
            "--verify sets one."
        )
    if not settings.verify and (settings.test_report or settings.from_red):
        notes.append("`test_report` and --from-red do nothing without `verify`.")
    costless = {c.name for c in choices if not (c.adapter and c.adapter.reports_cost)}
    if settings.budget is not None and costless:
        notes.append(
            f"{some(sorted(costless))} reports no cost that Conductor can rely on, so --budget may "
            "not limit it. "
            "--max-tokens or --deadline may."
        )
    uncounted = {choice.name for choice in choices if not choice.adapter}
    if settings.max_tokens is not None and uncounted:
        notes.append(
            f"{some(sorted(uncounted))} reports no tokens, so --max-tokens cannot limit it. "
            "--deadline can."
        )
    return notes
