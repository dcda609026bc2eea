"""What `conductor plan` shows: the plan as Conductor reads it."""

import re
from collections import defaultdict
from collections.abc import Iterator

from conductor.config import Settings
from conductor.files import Json
from conductor.plan.analysis import critical_path
from conductor.plan.reader import load_plan
from conductor.project import Track
from conductor.states import TaskState
from conductor.text import count, one_line, some
from conductor.track.advice import advice
from conductor.track.store import TrackStore
from conductor.track.sync import selected_tasks, sync_plan
from conductor.views.lines import STYLES, Line


def plan_json(track: Track, settings: Settings) -> Json:
    plan = load_plan(track, settings.verify)
    plan_read, notes = sync_plan(TrackStore(track), plan)
    states = selected_tasks(plan_read, settings.only)
    warnings = [*plan.warnings, *notes, *advice(track, plan, settings)]
    to_do = (TaskState.PENDING, TaskState.WAITING)
    commands = [
        {"task": None, "kind": kind, "command": command}
        for kind, command in [
            ("setup", settings.setup),
            ("worker", settings.worker_cmd),
            ("verify", settings.verify),
            ("review", settings.review_cmd),
            ("notify", settings.notify),
        ]
        if command
    ]
    commands += [
        {"task": task.id, "kind": kind, "command": command}
        for task in plan.tasks.values()
        for kind, command in [("run", task.run), ("verify", task.verify)]
        if command and not task.gate and states.get(task.id) in to_do
    ]
    return {
        "track": track.name,
        "tasks": [
            {
                "id": task.id,
                "title": task.title,
                "line": task.line,
                "state": states[task.id],
                "gate": task.gate,
                "depends_on": task.depends_on,
                "files": task.files,
                "type": task.type,
                "run": task.run,
                "verify": task.verify,
                "lands_with": [name for name in task.unit if name != task.id],
                "estimated_duration": task.estimated_duration,
            }
            for task in plan.tasks.values()
            if task.id in states
        ],
        "parallel_groups": [
            {
                key: getattr(group, key)
                for key in ("id", "tasks", "conflict_free", "shared_resources")
            }
            for group in plan.groups
        ],
        "critical_path": critical_path(plan),
        "commands": commands,
        "ignored_boxes": [{"line": line, "reason": reason} for line, reason in plan.ignored_boxes],
        "warnings": warnings,
    }


def plan_lines(plan: Json) -> Iterator[Line]:
    tasks = plan["tasks"]
    done, gates = (
        sum(task["state"] == "done" for task in tasks),
        sum(task["gate"] for task in tasks),
    )
    yield Line(
        f"{plan['track']}: {count(len(tasks), 'task')}, {done} done, {count(gates, 'gate')}", "bold"
    )
    width = min(max(len(task["id"]) for task in tasks), 20)
    for task in tasks:
        kind = "gate" if task["gate"] and task["state"] == "pending" else task["state"]
        style = STYLES[TaskState.WAITING if kind == "gate" else task["state"]]
        yield Line(f"  {kind:<8} {task['id']:<{width}}  {one_line(task['title'], 100)}", style)
        facts = [
            ("after", task["depends_on"]),
            ("lands with", task["lands_with"]),
            ("locks", task["files"]),
        ]
        if details := [f"{name} {some(items, 8)}" for name, items in facts if items]:
            yield Line(f"  {'':<{width + 9}}  {'; '.join(details)}", "dim")
    if groups := [group for group in plan["parallel_groups"] if len(group["tasks"]) > 1]:
        yield Line("\nParallel groups", "bold")
    for group in groups:
        shared = (
            f" (take turns on {some(group['shared_resources'])})"
            if group["shared_resources"]
            else ""
        )
        yield Line(f"  {group['id']}: {some(group['tasks'], 20)}{shared}")
    yield Line(f"\nCritical path: {' > '.join(plan['critical_path'])}")
    if plan["commands"]:
        yield Line("\nCommands that would run", "bold")
    for command in plan["commands"]:
        # Escaped, not dropped: a reader has to see all of what would run.
        text = re.sub(
            r"[^\n\t]",
            lambda c: c[0] if c[0].isprintable() else ascii(c[0])[1:-1],
            command["command"],
        )
        yield Line(
            f"  {command['task'] or 'all'} {command['kind']}: "
            f"{text.replace(chr(10), chr(10) + '      ')}"
        )
    by_reason = defaultdict(list)
    for box in plan["ignored_boxes"]:
        by_reason[box["reason"]].append(str(box["line"]))
    if by_reason:
        yield Line("\nBoxes that are not tasks", "bold")
    for reason, lines in by_reason.items():
        yield Line(f"  line{'s' * (len(lines) > 1)} {', '.join(lines)}: {reason}", "dim")
    yield from (Line(f"warning: {warning}", "yellow") for warning in plan["warnings"])
