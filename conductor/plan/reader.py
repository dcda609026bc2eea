"""From a file to a checked plan."""

import re
from pathlib import Path

from conductor.errors import ConductorError, PlanError
from conductor.files import decode
from conductor.plan.analysis import find_groups, widest_level
from conductor.plan.begun import reading_of_track
from conductor.plan.formats.known import format_of
from conductor.plan.formats.markdown import wording
from conductor.plan.formats.markdown.outline import MALFORMED
from conductor.plan.model import MAX_PLAN_BYTES, Draft, Plan, Remark
from conductor.plan.order import put_in_order
from conductor.plan.tests_first import join_tests_first
from conductor.project import Track
from conductor.states import TaskState

_SEQUENTIAL = re.compile(r"execution mode\W{1,6}sequential", re.I)
_FORM = """Write each task as a heading such as `### Step 1: title`, or as a box, like this:

  ## Phase 1: Data
  - [ ] Task 1.1: Add the schema
  - [ ] Task 1.2: Generate the client"""


def plan_source(track: Track) -> bytes:
    if track.plan.stat().st_size > MAX_PLAN_BYTES:
        name = track.relative(track.plan)
        raise ConductorError(f"{name} is over the limit of 10 MB. Split the plan into tracks.")
    return track.plan.read_bytes()


def load_plan(track: Track, verify: str | None = None, source: bytes | None = None) -> Plan:
    """Under a `verify`, failing tests cannot land alone, so they are joined to their code."""
    name = track.relative(track.plan)
    source = plan_source(track) if source is None else source
    saved = decode(source, name)
    plan = read_plan(saved.text, name, track.root)
    plan.source = source
    if verify:
        join_tests_first(plan)
    if doubt := saved.doubt(name):
        plan.warnings.append(doubt)
    return plan


def read_plan(text: str, name: str, root: Path) -> Plan:
    try:
        draft = reading_of_track(format_of(name, text).read(text, str(root)), name, root)
        if draft.refusal:
            raise PlanError(*draft.refusal)
        if not draft.tasks:
            raise _no_tasks(draft)
        put_in_order(draft)
    except PlanError as error:
        raise ConductorError(f"{name}:{error.line}: {error}") from None
    tasks = {task.id: task for task in draft.tasks}
    plan = Plan(name, tasks, [], draft.preamble, draft.ignored_boxes, [], closing=draft.closing)
    plan.groups = find_groups(draft.groups, plan)
    remarks = [*draft.warnings, *_doubts(plan, text)]
    plan.warnings = [f"{name}:{remark.line}: {remark.text}" for remark in sorted(remarks)]
    return plan


def _no_tasks(draft: Draft) -> PlanError:
    if not draft.ignored_boxes:
        return PlanError(1, f"no tasks found. {_FORM}")
    line, reason = draft.ignored_boxes[0]
    return PlanError(line, f"no tasks found; the first box was passed over ({reason}). {_FORM}")


def _doubts(plan: Plan, text: str) -> list[Remark]:
    doubts = [
        Remark(
            task.line,
            f"task {task.id} says it is deferred, but its box is open, so it runs. `[-]` skips it.",
        )
        for task in plan.tasks.values()
        if task.state is TaskState.PENDING and not task.gate and wording.says_deferred(task.title)
    ]
    doubts += [
        Remark(
            line, "this looks like a task but is not in the form `- [ ] title`, so it does not run."
        )
        for line, reason in plan.ignored_boxes
        if reason.startswith(MALFORMED)
    ]
    if (mode := _SEQUENTIAL.search(text)) and widest_level(plan) > 1:
        note = (
            "the plan says `Execution Mode: SEQUENTIAL`, but its graph branches. "
            "`-j 1` runs one task at a time."
        )
        doubts.append(Remark(text.count("\n", 0, mode.start()) + 1, note))
    return doubts
