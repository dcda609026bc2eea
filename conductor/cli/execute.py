"""`execute` and `wait`."""

import sys
from contextlib import closing
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer

from conductor.cli import options as o
from conductor.durations import parse_duration
from conductor.errors import ConductorError
from conductor.states import ExitCode
from conductor.views.lines import Line, show

if TYPE_CHECKING:
    from conductor.track.store import TrackStore

# The help shows first what a newcomer needs, and the rest under these headings.
_COURSE = "The run's course"
_CHECKS = "Checks and review"
_LIMITS = "Limits"
_WORK = "Where workers work, and what they may change"


def _time_limit(name: str, help: str) -> Any:
    return typer.Option(name, metavar="D", help=help, rich_help_panel=_LIMITS)


def execute(
    track: o.TrackName,
    verify: o.VerifyCmd = None,
    unattended: Annotated[
        bool, typer.Option("--unattended", help="Prove the set-up first, then work past gates.")
    ] = False,
    detach: Annotated[
        bool, typer.Option("--detach", help="Start the run in the background and return.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what would run, and change nothing.")
    ] = False,
    jobs: o.JobCount = None,
    agent: o.AgentName = None,
    model: o.ModelName = None,
    worker_cmd: o.WorkerCmd = None,
    as_json: o.AsJson = False,
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ID",
            help="Only this task and what it needs. Repeatable.",
            rich_help_panel=_COURSE,
        ),
    ] = None,
    defer_gates: Annotated[
        bool,
        typer.Option(
            "--defer-gates", help="Work on past gates, which stay open.", rich_help_panel=_COURSE
        ),
    ] = False,
    fail_fast: Annotated[
        bool,
        typer.Option(
            "--fail-fast", help="Start nothing after a final failure.", rich_help_panel=_COURSE
        ),
    ] = False,
    no_merge: Annotated[
        bool,
        typer.Option("--no-merge", help="Leave the work on its branch.", rich_help_panel=_COURSE),
    ] = False,
    notify: Annotated[
        str | None,
        typer.Option(
            metavar="CMD", help="Run when you are needed; JSON on stdin.", rich_help_panel=_COURSE
        ),
    ] = None,
    test_report: Annotated[
        str | None,
        typer.Option(
            metavar="GLOB",
            help="The JUnit XML that `verify` writes: judge by test.",
            rich_help_panel=_CHECKS,
        ),
    ] = None,
    from_red: Annotated[
        bool,
        typer.Option(
            "--from-red",
            help="Land unverified until `verify` first passes.",
            rich_help_panel=_CHECKS,
        ),
    ] = False,
    check_jobs: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Checks at once. Default: as --jobs.", rich_help_panel=_CHECKS
        ),
    ] = None,
    check_retries: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Reruns of a failed check. Default: 1.", rich_help_panel=_CHECKS
        ),
    ] = None,
    review: Annotated[
        bool,
        typer.Option(
            "--review",
            help="Have a second agent judge each agent's change.",
            rich_help_panel=_CHECKS,
        ),
    ] = False,
    review_cmd: Annotated[
        str | None,
        typer.Option(
            metavar="CMD", help="A shell command as the reviewer.", rich_help_panel=_CHECKS
        ),
    ] = None,
    review_rounds: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="How often findings go back. Default: 2.", rich_help_panel=_CHECKS
        ),
    ] = None,
    retries: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Attempts after the first. Default: 2.", rich_help_panel=_LIMITS
        ),
    ] = None,
    timeout: Annotated[
        str | None, _time_limit("--timeout", "For one attempt, like 90s or 1h30m. Default: 30m.")
    ] = None,
    stale_after: Annotated[
        str | None, _time_limit("--stale-after", "Silence that ends an attempt. Default: 10m.")
    ] = None,
    deadline: Annotated[str | None, _time_limit("--deadline", "For the whole run.")] = None,
    budget: Annotated[
        float | None,
        typer.Option(
            metavar="USD",
            help="Stop the agents once the track has cost this.",
            rich_help_panel=_LIMITS,
        ),
    ] = None,
    max_tokens: Annotated[
        int | None,
        typer.Option(metavar="N", help="As --budget, in tokens.", rich_help_panel=_LIMITS),
    ] = None,
    isolation: Annotated[
        str | None,
        typer.Option(
            metavar="MODE",
            help="worktree (the default in git) or shared: your folder, no commits.",
            rich_help_panel=_WORK,
        ),
    ] = None,
    confine: Annotated[
        str | None,
        typer.Option(
            metavar="auto|true|false",
            help="Make your checkout read-only for workers.",
            rich_help_panel=_WORK,
        ),
    ] = None,
    protect: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PATH", help="An agent's change may not touch this.", rich_help_panel=_WORK
        ),
    ] = None,
    max_file_size: Annotated[
        str | None,
        typer.Option(
            metavar="SIZE",
            help="For a file in an agent's change. Default: 50MB.",
            rich_help_panel=_WORK,
        ),
    ] = None,
    cluster: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS", help="Run workers on this Dask cluster.", rich_help_panel=_WORK
        ),
    ] = None,
) -> None:
    """Run a plan, or resume it.

    Most runs need only --verify and --unattended. To keep a setting, put it in conductor.toml.
    """
    flags = {
        name: value
        for name, value in locals().items()
        if name not in ("track", "dry_run", "detach", "as_json")
    }
    from conductor.config import load_settings
    from conductor.project import find_track
    from conductor.workers.pool import Supervisors

    found = find_track(track)
    given = {
        name: value for name, value in flags.items() if value is not False and value is not None
    }
    settings = load_settings(found.root).with_flags(given)
    if dry_run:
        from conductor.views.plan import plan_json, plan_lines

        shown = plan_json(found, settings)
        o.answer(as_json, shown, plan_lines(shown))
        return
    if detach:
        from conductor.cli.detach import start_detached
        from conductor.views.status import status_json

        started = start_detached(found, given)
        o.answer(
            as_json, status_json(started.store) | {"warnings": started.warnings}, started.lines()
        )
        return
    with closing(Supervisors()) as supervisors:
        supervisors.warm_up()  # while the rest is imported and the plan is read
        from conductor.orchestrator import preflight, run
        from conductor.views.following import watching

        prepared = preflight.prepare(found, settings, supervisors)._replace(options=given)
        with watching(prepared.store, sys.stderr if as_json else sys.stdout) as redraw:
            run.execute(prepared, redraw)
    if settings.notify:
        _notify_of_end(prepared.store, settings.notify)
    _conclude(prepared.store, as_json)


def _notify_of_end(store: "TrackStore", command: str) -> None:
    """Once the track is free, so that the command may read the brief, or answer it."""
    import asyncio

    from conductor.orchestrator.notifier import notify
    from conductor.track.calls import Call
    from conductor.views.summary import ending_in_words

    if warning := asyncio.run(notify(store, command, Call("ended", None, ending_in_words(store)))):
        store.warnings.append(warning)
        show([Line(f"warning: {warning}", "yellow")], sys.stderr)


def _conclude(store: "TrackStore", as_json: bool) -> NoReturn:
    from conductor.views import summary
    from conductor.views.status import ending_of, exit_code_of, status_json

    ended = ending_of(store)
    error = ended.error if ended else None
    show([summary.headline(store), *summary.closing(store)], sys.stderr if as_json else sys.stdout)
    if error:
        show([Line(f"error: {error}", "red")], sys.stderr)
    if as_json:
        o.answer(True, status_json(store) | ({"error": error} if error else {}), [])
    raise typer.Exit(exit_code_of(store))


def wait(
    track: o.TrackName,
    timeout: Annotated[
        str | None, typer.Option(metavar="D", help="Exit 124 if the run is still going after this.")
    ] = None,
    news: Annotated[
        bool,
        typer.Option("--news", help="Print only what is new, and return once you are needed."),
    ] = False,
    as_json: o.AsJson = False,
) -> None:
    """Wait for a run's end, and exit as `execute` would."""
    from conductor.project import find_track
    from conductor.track.store import TrackStore
    from conductor.views.following import follow, let_orchestrator_leave
    from conductor.views.news import News, news_lines
    from conductor.views.status import exit_code_of

    seconds = None if timeout is None else parse_duration(timeout)
    found = find_track(track)
    reader = News(found) if news else None
    store = reader.store if reader else TrackStore(found)
    follow(store, lambda: None, seconds, until=reader.calls_for_a_person if reader else None)
    if not store.state.run and not store.orchestrator():
        raise ConductorError(
            f"{found.name} has not been run. Start it: conductor execute {found.argument} --detach"
        )
    let_orchestrator_leave(store)
    if not reader:
        _conclude(store, as_json)
    told = reader.as_json()
    o.answer(as_json, told, news_lines(store, told))
    sys.stdout.flush()
    reader.mark_as_read()
    raise typer.Exit(ExitCode.STILL_RUNNING if told["running"] else exit_code_of(store))
