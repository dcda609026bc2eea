"""`execute` and `wait`."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Annotated, Any, NoReturn, TextIO

import typer

from conductor.cli import options as o
from conductor.durations import parse_duration
from conductor.errors import ConductorError
from conductor.views.lines import Line, is_terminal, show

if TYPE_CHECKING:
    from conductor.orchestrator.ledger import Ledger

STILL_RUNNING = 124


def _duration(name: str, help: str) -> Any:
    return typer.Option(name, metavar="D", help=help)


def execute(
    track: o.TrackName,
    jobs: o.JobCount = None,
    agent: o.AgentName = None,
    model: o.ModelName = None,
    worker_cmd: o.WorkerCmd = None,
    verify: o.VerifyCmd = None,
    isolation: Annotated[
        str | None,
        typer.Option(metavar="MODE", help="worktree (the default in git) or shared: your folder, no commits."),
    ] = None,
    retries: Annotated[int | None, typer.Option(metavar="N", help="Attempts after the first. Default: 2.")] = None,
    timeout: Annotated[str | None, _duration("--timeout", "For one attempt, like 90s or 1h30m. Default: 30m.")] = None,
    stale_after: Annotated[
        str | None, _duration("--stale-after", "Silence that ends an attempt. Default: 10m.")
    ] = None,
    deadline: Annotated[str | None, _duration("--deadline", "For the whole run.")] = None,
    only: Annotated[list[str] | None, typer.Option(metavar="ID", help="Only this task and what it needs.")] = None,
    fail_fast: Annotated[bool, typer.Option("--fail-fast", help="Start nothing after a final failure.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show what would run, and change nothing.")] = False,
    detach: Annotated[bool, typer.Option("--detach", help="Start the run in the background and return.")] = False,
    no_merge: Annotated[bool, typer.Option("--no-merge", help="Leave the work on its branch.")] = False,
    defer_gates: Annotated[bool, typer.Option("--defer-gates", help="Work on past gates, which stay open.")] = False,
    budget: Annotated[
        float | None, typer.Option(metavar="USD", help="Start nothing once the track has cost this.")
    ] = None,
    max_tokens: Annotated[int | None, typer.Option(metavar="N", help="The same, in tokens.")] = None,
    cluster: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run workers on this Dask cluster.")] = None,
    as_json: o.AsJson = False,
) -> None:
    """Run a plan, or resume it."""
    flags = {name: value for name, value in locals().items() if name not in ("track", "dry_run", "detach", "as_json")}
    from conductor.config import load_settings
    from conductor.project import find_track, state_folder
    from conductor.workers.pool import Supervisors

    found = find_track(track)
    settings = load_settings(found.root).with_flags({name: None if v is False else v for name, v in flags.items()})
    if dry_run:
        from conductor.cli.inspect import show_plan

        show_plan(found, settings, as_json)
        return
    if detach:
        from conductor.cli.detach import start_detached

        start_detached(found, settings, as_json)
        return
    with closing(Supervisors(state_folder())) as supervisors:
        supervisors.warm_up()  # while the plan is being read
        from conductor.orchestrator import commands, preflight

        prepared = preflight.prepare(found, settings)
        with watching(prepared.ledger, sys.stderr if as_json else sys.stdout) as redraw:
            commands.execute(prepared, supervisors, redraw)
    _conclude(prepared.ledger, as_json)


@contextmanager
def watching(ledger: "Ledger", stream: TextIO) -> Iterator[Callable[[], None]]:
    """Shows a run as it goes: live on a terminal, else a line for each event."""
    if is_terminal(stream):
        from conductor.views.live import live_view

        with live_view(ledger, stream) as redraw:
            yield redraw
    else:
        from conductor.views.events import describe

        ledger.listeners.append(
            lambda message: show([line], stream) if (line := describe(ledger.state, message)) else None
        )
        yield lambda: None


def follow(ledger: "Ledger", redraw: Callable[[], None], timeout: float | None = None) -> None:
    """Reads the journal until the run has ended or the time is up."""
    began = time.monotonic()
    while ledger.orchestrator() and (timeout is None or time.monotonic() - began < timeout):
        redraw()
        time.sleep(0.1)
        ledger.catch_up()
    ledger.catch_up()


def _conclude(ledger: "Ledger", as_json: bool) -> NoReturn:
    from conductor.views.status import ending_of, status_json
    from conductor.views.summary import closing as closing_lines
    from conductor.views.summary import headline

    ending = ending_of(ledger)
    error = {"error": ending["error"]} if "error" in ending else {}
    show([headline(ledger), *closing_lines(ledger)], sys.stderr if as_json else sys.stdout)
    if error:
        show([Line(f"error: {ending['error']}", "red")], sys.stderr)
    if as_json:
        o.answer(True, status_json(ledger) | error, [])
    raise typer.Exit(ending.get("exit_code", STILL_RUNNING))


def wait(
    track: o.TrackName,
    timeout: Annotated[str | None, _duration("--timeout", "Exit 124 if the run is still going after this.")] = None,
    as_json: o.AsJson = False,
) -> None:
    """Wait for a run's end, and exit as `execute` would."""
    from conductor.orchestrator.ledger import Ledger
    from conductor.project import find_track

    seconds = None if timeout is None else parse_duration(timeout)
    ledger = Ledger(find_track(track))
    follow(ledger, lambda: None, seconds)
    if not ledger.state.run and not ledger.orchestrator():
        raise ConductorError(
            f"{ledger.track.name} has not been run. Start it: conductor execute {ledger.track.argument} --detach"
        )
    _conclude(ledger, as_json)
