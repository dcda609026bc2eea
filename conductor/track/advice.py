"""What would make a track's run cheaper or quicker."""

from conductor.config import FILE_NAME, Settings
from conductor.lock_names import any_overlap
from conductor.plan.analysis import shared_files, widest_level
from conductor.plan.model import Plan
from conductor.plan.tests_first import writes_failing_tests
from conductor.project import Track
from conductor.text import some

_MOST_GROUPS = 5


def advice(track: Track, plan: Plan, settings: Settings) -> list[str]:
    work = [task for task in plan.tasks.values() if task.is_work]
    notes = []
    if len(work) > 1 and any(task.deps is None for task in work) and widest_level(plan) == 1:
        notes.append(
            f"This plan runs serially. `conductor annotate {track.argument}` finds what can "
            "overlap."
        )
    notes += _groups_that_take_turns(plan)
    alone = [task for task in work if not task.unit and not task.lands_alone]
    failing = [task.id for task in alone if writes_failing_tests(task)]
    if failing and settings.verify:
        notes.append(
            "These tasks write failing tests, which cannot pass `verify` alone, and no task before "
            f"the next gate seems to make them pass: {some(failing, 10)}. Give each "
            "`<!-- lands_with: ID -->`, naming the one that does."
        )
    folders = [folder for folder in track.plan.parents if folder.is_relative_to(track.root)][:-1]
    if nearer := next((folder for folder in folders if (folder / FILE_NAME).exists()), None):
        place = track.relative(nearer)
        notes.append(f"{place}/{FILE_NAME} is not used. To use it, run Conductor in {place}.")
    return notes


def _groups_that_take_turns(plan: Plan) -> list[str]:
    notes = []
    for group in plan.groups:
        work = [plan.tasks[name] for name in group.tasks if plan.tasks[name].is_work]
        if shared := shared_files(work):
            rivals = [task.id for task in work if any_overlap(task.files, shared[:100])]
            notes.append(
                f"{some(rivals)} could run in parallel, but take turns, as they declare "
                f"{some(shared, 3)}. If each only adds a line there, leave it out of `files`: a "
                "worker locks it when it gets there."
            )
    return notes[:_MOST_GROUPS]
