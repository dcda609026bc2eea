"""Commands that only read: `plan`, `status`, `brief`, `logs`, `graph` and `report`."""

import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from conductor.cli import options as o
from conductor.errors import ConductorError
from conductor.text import one_line
from conductor.views.lines import Line

if TYPE_CHECKING:
    from conductor.files import Json
    from conductor.project import Track
    from conductor.track.store import TrackStore


def plan(track: o.TrackName, verify: o.VerifyCmd = None, as_json: o.AsJson = False) -> None:
    """Read and check a plan: tasks, order, groups, critical path and every command it would run."""
    from conductor.config import load_settings
    from conductor.project import find_track
    from conductor.views.plan import plan_json, plan_lines

    found = find_track(track)
    shown = plan_json(found, load_settings(found.root).with_flags({"verify": verify}))
    o.answer(as_json, shown, plan_lines(shown))


def status(
    track: o.OptionalTrack = None,
    watch: Annotated[
        bool, typer.Option("--watch", "-w", help="Follow the run until it ends.")
    ] = False,
    as_json: o.AsJson = False,
) -> None:
    """Show the state of a run, or of all tracks."""
    from conductor.project import find_root, find_track, list_tracks, tracks_run_by_path
    from conductor.track.store import TrackStore
    from conductor.track.sync import preview
    from conductor.views.following import follow, watching
    from conductor.views.status import status_json
    from conductor.views.summary import full_status

    tracks = [find_track(track)] if track else list_tracks(find_root())
    if not track and not as_json:  # programs rely on what the JSON list holds
        tracks += tracks_run_by_path(find_root())
    for store in map(TrackStore, tracks if watch else []):
        with watching(store, sys.stderr if as_json else sys.stdout) as redraw:
            follow(store, redraw)
    if track:
        store = preview(tracks[0])
        o.answer(as_json, status_json(store), full_status(store))
    else:
        _overview(tracks, as_json)


def _overview(tracks: "list[Track]", as_json: bool) -> None:
    from conductor.track.sync import preview
    from conductor.views.status import status_json
    from conductor.views.summary import headline

    values, lines = [], []
    for track in tracks:
        try:
            store = preview(track)
        except ConductorError as error:
            values.append({"track": track.name, "error": str(error)})
            lines.append(Line(f"{track.name}: {one_line(str(error), 300)}", "red"))
        else:
            values.append(status_json(store))
            lines.append(headline(store))
    o.answer(as_json, values, lines or ["No tracks here. `conductor init` writes a first one."])


def brief(
    track: o.TrackName,
    name: Annotated[
        str | None, typer.Argument(metavar="ID", help="One gate, task or proposal, in full.")
    ] = None,
    as_json: o.AsJson = False,
) -> None:
    """Show what you need in order to decide: failures, questions, gates and proposals."""
    from conductor.project import find_track
    from conductor.track.sync import preview, require_task
    from conductor.views.brief_lines import BriefLines

    store = preview(find_track(track))
    if name is not None:
        require_task(name, [*store.state.tasks, *(one.id for one in store.state.open_proposals)])
    shown = _brief_of(store, name)
    o.answer(as_json, shown, BriefLines(shown, is_whole=name is not None))


def _brief_of(store: "TrackStore", only: str | None = None) -> "Json":
    from conductor.plan.reader import load_plan
    from conductor.views.brief import Brief
    from conductor.workspace.diff_command import diff_command
    from conductor.workspace.git import Git

    plan = None
    with suppress(ConductorError):  # the brief has it as a warning
        plan = load_plan(store.track)
    return Brief(store, plan, partial(diff_command, Git(store.track.top))).as_json(only)


def logs(
    track: o.TrackName,
    task_id: o.TaskId,
    follow: Annotated[
        bool, typer.Option("-f", "--follow", help="Keep printing until the task ends.")
    ] = False,
    raw: Annotated[
        bool, typer.Option("--raw", help="The worker's own bytes, such as an agent's event stream.")
    ] = False,
    as_json: o.AsJson = False,
) -> None:
    """Print a task's output, attempt by attempt."""
    from conductor.project import find_track
    from conductor.track.sync import preview, require_task
    from conductor.views.transcript import transcript

    store = preview(find_track(track))
    require_task(task_id, store.state.tasks)
    chunks = transcript(store, task_id, raw, follow)
    if as_json:
        return o.answer(True, {"id": task_id, "log": b"".join(chunks).decode(errors="replace")}, [])
    for chunk in chunks:
        sys.stdout.buffer.write(chunk)
        if follow:
            sys.stdout.buffer.flush()
    if not store.state.tasks[task_id].history:
        print(f"Task {task_id} has not run, so it has no log.", file=sys.stderr)
    return None


def _critical_path(track: "Track") -> list[str]:
    from conductor.plan.analysis import critical_path
    from conductor.plan.reader import load_plan

    return critical_path(load_plan(track))


def graph(
    track: o.TrackName,
    format: Annotated[
        str, typer.Option(metavar="mermaid|dot", help="The graph's language.")
    ] = "mermaid",
    dot: Annotated[bool, typer.Option("--dot", help="Short for --format dot.")] = False,
    as_json: o.AsJson = False,
) -> None:
    """Print the task graph, with states and the critical path."""
    from conductor.project import find_track
    from conductor.track.sync import preview
    from conductor.views import graph as graphs

    format = "dot" if dot else format.lower()
    if format not in ("mermaid", "dot"):
        raise ConductorError(f"--format: '{format}' will not do. Give mermaid or dot.")
    found = find_track(track)
    text = (graphs.dot if format == "dot" else graphs.mermaid)(
        preview(found).state, _critical_path(found)
    )
    o.answer(as_json, {"format": format, "graph": text}, [text])


def report(
    track: o.TrackName,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="Default: in the bus folder."),
    ] = None,
    as_json: o.AsJson = False,
) -> None:
    """Write one offline HTML file: the brief, timeline, graph, commits and spend."""
    from conductor.project import find_track
    from conductor.track.sync import preview
    from conductor.views.report import report_html

    found = find_track(track)
    store = preview(found)
    page = report_html(store, _brief_of(store), _critical_path(found))
    if not output:
        store.bus.open()
        output = store.bus.path / "report.html"
    if output.suffix.lower() in (".md", ".json", ".toml"):
        raise ConductorError(
            f"-o: {output} is not an HTML file, so it is left alone. Give a name like report.html."
        )
    output.write_text(page, "utf-8")
    o.answer(as_json, {"report": str(output.absolute())}, [str(output)])
