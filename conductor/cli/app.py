"""The list of commands."""

import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from conductor import __version__
from conductor.cli import annotate, batch, execute, inspect, setup, steer
from conductor.errors import ConductorError

# It comes from click or from typer itself, depending on typer's version.
_UsageError: Any = [kind for kind in typer.BadParameter.mro() if hasattr(kind, "format_message")][
    -1
]


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"conductor {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """A build system for coding agents: run a plan in parallel, and land only verified work.

    To begin: init, plan TRACK, execute TRACK --unattended, brief TRACK.
    """


def bus() -> None:
    """Locks, progress and messages for workers."""
    # Listed here for the help; `main` hands the real call to conductor.cli.bus.
    raise ConductorError("Put `bus` first: conductor bus COMMAND")


_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "Run": [execute.execute, execute.wait, steer.stop, steer.approve, steer.reject, steer.reset],
    "Look": [
        inspect.plan,
        inspect.status,
        inspect.brief,
        inspect.logs,
        inspect.graph,
        inspect.report,
    ],
    "Set up": [setup.init, annotate.annotate, setup.doctor, steer.clean],
    "For agents": [bus, batch.batch],
}


def run(arguments: list[str]) -> int | None:
    app = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.add_typer(setup.skill, name="skill", rich_help_panel="Set up")
    for panel, commands in _COMMANDS.items():
        for command in commands:
            app.command(rich_help_panel=panel)(command)
    name = "conductor-dispatch" if sys.argv[0].endswith("conductor-dispatch") else "conductor"
    try:
        code: int | None = app(arguments, prog_name=name, standalone_mode="--json" not in arguments)
    except _UsageError as error:
        raise ConductorError(error.format_message()) from None
    return code
