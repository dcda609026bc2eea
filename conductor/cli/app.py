"""The list of commands."""

from collections.abc import Callable
from typing import Annotated

import typer

from conductor import __version__
from conductor.cli import annotate, batch, bus, execute, inspect, setup, steer

app = typer.Typer(
    help="A build system for coding agents: run a markdown plan in parallel, and land only verified work.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"conductor {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "Run": [execute.execute, execute.wait, steer.stop, steer.approve, steer.reset],
    "Look": [inspect.plan, inspect.status, inspect.logs, inspect.graph, inspect.report],
    "Set up": [setup.init, annotate.annotate, setup.doctor, steer.clean],
    "For agents": [batch.batch],
}
for panel, commands in _COMMANDS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(command)
app.add_typer(setup.skill, name="skill", rich_help_panel="Set up")
app.add_typer(bus.app, name="bus", rich_help_panel="For agents")
