"""A person's hand on a track: `stop`, `approve`, `reset` and `clean`."""

import sys
from typing import Annotated

import typer

from conductor.cli import options as o
from conductor.text import count, some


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


def approve(
    track: o.TrackName,
    task_id: o.TaskId,
    note: Annotated[
        str | None, typer.Option(metavar="TEXT", help="The answer, or a note for later tasks.")
    ] = None,
    as_json: o.AsJson = False,
) -> None:
    """Pass a gate, or answer a task's question."""
    from conductor.project import find_track
    from conductor.track import steering
    from conductor.track.store import TrackStore
    from conductor.views.status import next_commands

    o.refuse_in_worker("approve")
    found = find_track(track)
    kind = steering.approve(found, task_id, note)
    said = {"gate": "Passed the gate", "question": "Answered the question of", "task": "Released"}[
        kind
    ]
    following = next_commands(TrackStore(found))
    value = {"track": found.name, "id": task_id, "approved": kind, "next_commands": following}
    o.answer(
        as_json, value, [f"{said} {task_id}.", *(f"Next: {command}" for command in following[-1:])]
    )


def reset(
    track: o.TrackName,
    task_ids: Annotated[list[str], typer.Argument(metavar="ID...", help="The tasks to run again.")],
    as_json: o.AsJson = False,
) -> None:
    """Reopen tasks and their dependants. Their commits stay."""
    from conductor.project import find_track
    from conductor.track import steering

    found = find_track(track)
    reopened = steering.reset(found, task_ids)
    lines = [
        f"Reopened {some(reopened, 20) or 'nothing'}.",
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
