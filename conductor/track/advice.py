"""What would make a track's run cheaper or quicker."""

from conductor.config import FILE_NAME, Settings
from conductor.plan.analysis import widest_level
from conductor.plan.model import Plan
from conductor.plan.tests_first import writes_failing_tests
from conductor.project import Track
from conductor.text import some


def advice(track: Track, plan: Plan, settings: Settings) -> list[str]:
    work = [task for task in plan.tasks.values() if task.is_work]
    notes = []
    if len(work) > 1 and any(task.deps is None for task in work) and widest_level(plan) == 1:
        notes.append(
            f"This plan runs serially. `conductor annotate {track.argument}` finds what can "
            "overlap."
        )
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
