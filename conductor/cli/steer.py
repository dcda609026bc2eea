"""A person's hand on a track: `stop`, `approve`, `reject`, `reset` and `clean`."""

import os
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from conductor.cli import options as o
from conductor.errors import ConductorError
from conductor.files import Json
from conductor.text import count, some

if TYPE_CHECKING:
    from conductor.project import Track


def stop(track: o.TrackName, as_json: o.AsJson = False) -> None:
    """End a run and its workers, keeping their work. Returns when they are gone."""
    from conductor.orchestrator.stop import stop as stop_track
    from conductor.project import find_track

    found = find_track(track)
    was_running = stop_track(found, warn=lambda text: print(f"warning: {text}", file=sys.stderr))
    said = (
        f"Stopped {found.name}. `conductor execute {found.argument}` carries on."
        if was_running
        else f"{found.name} is not running."
    )
    o.answer(as_json, {"track": found.name, "stopped": was_running}, [said])


_REPEAT = " An earlier command had done that already."
_Resume = Annotated[
    bool,
    typer.Option("--resume", help="Then start the run again, detached, with its last options."),
]


def approve(
    track: o.TrackName,
    task_id: Annotated[
        str | None, typer.Argument(metavar="ID", help="A gate, a task that waits, or a proposal.")
    ] = None,
    every_gate: Annotated[
        bool, typer.Option("--all", help="Pass every gate whose work is done.")
    ] = False,
    note: Annotated[
        str | None, typer.Option(metavar="TEXT", help="The answer, or a note for later tasks.")
    ] = None,
    resume: _Resume = False,
    as_json: o.AsJson = False,
) -> None:
    """Pass a gate, answer a task's question, or add a proposal to the plan."""
    from conductor.project import find_track
    from conductor.track import steering

    o.refuse_in_worker("approve")
    if (task_id is not None) == every_gate:
        raise ConductorError(
            "Give the track, and then either an ID or --all. `conductor brief TRACK` shows what "
            "waits."
        )
    found = find_track(track)
    options = _last_options(found) if resume else None
    if task_id is None:
        gates = steering.approve_all(found, note)
        said = f"Passed {some(gates, 20)}." if gates else "No gate has all its work done."
        value: Json = {"id": None, "approved": "gate" if gates else None, "ids": gates}
    else:
        subject, _, is_repeat = steering.approve(found, task_id, note)
        if is_repeat and subject != "proposal" and not resume:
            raise ConductorError(
                f"Task {task_id} is approved already, and waits for nobody. `conductor status` "
                "shows what does."
            )
        said = {
            "gate": f"Passed the gate {task_id}.",
            "question": f"Answered the question of {task_id}.",
            "task": f"Released {task_id}.",
            "proposal": f"Added {task_id} to the plan.",
        }[subject] + _REPEAT * is_repeat
        value = {"id": task_id, "approved": subject, "ids": [task_id]}
    _conclude(found, said, value, options, as_json)


def reject(
    track: o.TrackName,
    task_id: o.TaskId,
    note: Annotated[str, typer.Option(metavar="TEXT", help="What is wrong, for the worker.")],
    resume: _Resume = False,
    as_json: o.AsJson = False,
) -> None:
    """Send a task's or a gate's work back with a note, or decline a proposal."""
    from conductor.project import find_track
    from conductor.track import steering

    o.refuse_in_worker("reject")
    found = find_track(track)
    options = _last_options(found) if resume else None
    subject, added, is_repeat = steering.reject(found, task_id, note)
    if options and options.get("only") and subject != "proposal":
        options = options | {"only": [*options["only"], added or task_id]}
    said = {
        "gate": f"Added the task {added} before the gate {task_id}, with your note.",
        "proposal": f"Declined {task_id}.",
    }.get(subject, f"Sent {task_id} back with your note. What it has landed stays.")
    said += _REPEAT * is_repeat
    _conclude(found, said, {"id": task_id, "rejected": subject, "added": added}, options, as_json)


def _last_options(track: "Track") -> Json:
    """Asked before anything is decided, so that an error leaves all as it was."""
    from conductor.track.store import TrackStore

    if os.environ.get("CONDUCTOR_NOTIFY"):
        raise ConductorError(
            "--resume is refused inside `notify`, since all that this starts ends with it. "
            "Leave it out."
        )
    run = TrackStore(track).state.run
    if not run or run.started.options is None:
        why = "An earlier version ran it, and kept no options" if run else "It has not been run"
        raise ConductorError(
            f"{track.name} cannot be resumed. {why}. Leave out --resume, and then run "
            f"`conductor execute {track.argument}`."
        )
    return run.started.options


def _conclude(track: "Track", said: str, value: Json, options: Json | None, as_json: bool) -> None:
    """With `options`, it first starts the run again, unless that is still going."""
    from conductor.track.store import TrackStore
    from conductor.views.status import next_commands

    store, started = TrackStore(track), None
    if options is not None:
        from conductor.cli.detach import resume

        try:
            started = resume(store, options)
        except ConductorError as error:
            raise ConductorError(f"{said} But the run could not start again. {error}") from None
    following = next_commands(started.store if started else store)
    value = {"track": track.name, **value, "resumed": bool(started), "next_commands": following}
    lines = started.lines() if started else [f"Next: {command}" for command in following[-1:]]
    o.answer(as_json, value, [said, *lines])


def reset(
    track: o.TrackName,
    task_ids: Annotated[list[str], typer.Argument(metavar="ID", help="The tasks to run again.")],
    as_json: o.AsJson = False,
) -> None:
    """Reopen tasks and their dependants. Their commits stay."""
    from conductor.project import find_track
    from conductor.track import steering

    found = find_track(track)
    reopened, set_aside = steering.reset(found, task_ids)
    lines = [
        f"Reopened {some(reopened, 20) or 'nothing'}.",
        *(f"Its unfinished work is set aside in {ref}." for ref in set_aside),
        f"Next: conductor execute {found.argument}",
    ]
    o.answer(as_json, {"track": found.name, "reset": reopened}, lines)


def clean(
    track: o.OptionalTrack = None,
    yes: Annotated[
        bool,
        typer.Option("--yes", "-y", "--force", help="Also drop work that did not land, unasked."),
    ] = False,
    as_json: o.AsJson = False,
) -> None:
    """Remove worktrees, of one track or all. Asks before it drops work that did not land."""
    from conductor.isolation.clean import clean as clean_track
    from conductor.isolation.clean import tracks_with_leftovers
    from conductor.project import find_root, find_track
    from conductor.track.exclusive import AlreadyRunning

    def may_drop(refs: list[str]) -> bool:
        return yes or o.confirm(f"This work did not land: {some(refs, 20)}. Drop it?")

    reports, lines = [], []
    for found in [find_track(track)] if track else tracks_with_leftovers(find_root()):
        try:
            report = clean_track(found, may_drop)
        except AlreadyRunning as error:
            if track:
                raise
            lines.append(f"Skipped: {error}")
            continue
        reports.append(report._asdict())
        lines.append(f"{found.name}: removed {count(report.worktrees_removed, 'worktree')}.")
        lines += [f"  dropped {ref}" for ref in report.dropped]
        lines += [f"  kept {ref}, which did not land; --yes drops it" for ref in report.kept]
    o.answer(as_json, reports, lines or ["Nothing to clean."])
