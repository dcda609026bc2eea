"""`annotate`."""

from collections.abc import Iterator
from typing import Annotated

import typer

from conductor.cli import options as o
from conductor.durations import format_duration
from conductor.errors import ConductorError
from conductor.files import Json
from conductor.text import count, one_line
from conductor.views.lines import Line


def annotate(
    track: o.TrackName,
    write: Annotated[
        bool, typer.Option("--write", help="Add the result to the plan, as comments.")
    ] = False,
    unattended: Annotated[
        bool,
        typer.Option("--unattended", help="Look through gates too, and mark them non-blocking."),
    ] = False,
    agent: o.AgentName = None,
    model: o.ModelName = None,
    worker_cmd: o.WorkerCmd = None,
    jobs: o.JobCount = None,
    as_json: o.AsJson = False,
) -> None:
    """Have an agent propose dependencies and files, so that a plan runs in parallel."""
    from difflib import unified_diff

    from conductor.annotate.consult import consult
    from conductor.annotate.gain import measure
    from conductor.config import load_settings
    from conductor.files import decode, replace_user_file
    from conductor.plan.reader import load_plan
    from conductor.project import find_track

    found = find_track(track)
    settings = load_settings(found.root).with_flags(
        {"agent": agent, "model": model, "worker_cmd": worker_cmd, "jobs": jobs}
    )
    plan = load_plan(found)
    saved, annotation = decode(plan.source, plan.name), consult(found, plan, settings, unattended)
    diff = unified_diff(
        saved.text.splitlines(),
        annotation.text.splitlines(),
        plan.name,
        plan.name,
        n=0,
        lineterm="",
    )
    result = {
        "track": found.name,
        "tasks": [proposal._asdict() for proposal in annotation.proposals],
        "diff": "\n".join(diff),
        "jobs": settings.jobs,
        "before": measure(plan, annotation.plan, settings.jobs),
        "after": measure(annotation.plan, annotation.plan, settings.jobs),
        "has_estimates": any(task.estimated_duration for task in annotation.plan.tasks.values()),
        "written": write and annotation.text != saved.text,
        "usage": annotation.usage._asdict(),
    }
    try:
        if result["written"] and not replace_user_file(
            found.plan, saved.encode(annotation.text), plan.source
        ):
            raise ConductorError(
                f"{plan.name} changed while the agent worked, so nothing was written. "
                "Run this again."
            )
    except UnicodeEncodeError:
        raise ConductorError(
            f"{plan.name}'s encoding cannot hold a proposed path. Save it as UTF-8."
        ) from None
    o.answer(as_json, result, _lines(result))


def _lines(result: Json) -> Iterator[Line]:
    def path(side: Json) -> str:
        return (
            f"{count(len(side['critical_path']), 'task')} "
            f"({format_duration(side['critical_path_seconds'])})"
        )

    styles = {"+": "green", "-": "red", "@": "dim"}
    yield from (Line(line, styles.get(line[:1], "")) for line in result["diff"].splitlines())
    yield from (
        Line(f"{task['id']}: {one_line(task['reason'])}", "dim")
        for task in result["tasks"]
        if task["reason"]
    )
    before, after = result["before"], result["after"]
    yield Line(f"Critical path: {path(before)} before, {path(after)} after.", "bold")
    times = (format_duration(side["expected_seconds"]) for side in (before, after))
    assumption = "" if result["has_estimates"] else ", assuming 10m a task"
    yield Line(
        "Expected time at -j {}: {} before, {} after{}.".format(result["jobs"], *times, assumption),
        "bold",
    )
    yield Line(
        "Written."
        if result["written"]
        else "--write adds this to the plan."
        if result["diff"]
        else "Nothing to change."
    )
