"""Arguments and options that several commands take, and how they answer."""

import json
import os
import sys
from collections.abc import Iterable
from typing import Annotated

import typer

from conductor.errors import ConductorError
from conductor.views.lines import Line, show


def complete_track(incomplete: str) -> list[str]:
    from conductor.project import find_root, list_tracks

    return [track.name for track in list_tracks(find_root()) if track.name.startswith(incomplete)]


_TRACK = typer.Argument(
    metavar="TRACK",
    help="A track's name or prefix, a folder, or a plan's file.",
    autocompletion=complete_track,
)
TrackName = Annotated[str, _TRACK]
OptionalTrack = Annotated[str | None, _TRACK]
TaskId = Annotated[
    str, typer.Argument(metavar="ID", help="A task's id, as `conductor plan` lists it.")
]
AsJson = Annotated[
    bool, typer.Option("--json", help="Print one JSON value; all else goes to stderr.")
]
JobCount = Annotated[
    int | None, typer.Option("-j", "--jobs", metavar="N", help="Workers at once. Default: 5.")
]
AgentName = Annotated[
    str | None,
    typer.Option(
        "--agent",
        metavar="NAME",
        help="claude, codex, gemini, opencode, copilot or your own. Default: the first on PATH.",
    ),
]
ModelName = Annotated[str | None, typer.Option("--model", metavar="M", help="The agent's model.")]
WorkerCmd = Annotated[
    str | None,
    typer.Option(
        "--worker-cmd", metavar="CMD", help="A shell command as the agent; the prompt is on stdin."
    ),
]
VerifyCmd = Annotated[
    str | None,
    typer.Option(
        "--verify", metavar="CMD", help="Must pass on the merged tree before a task lands."
    ),
]


def answer(as_json: bool, value: object, lines: Iterable[Line | str]) -> None:
    if as_json:
        print(json.dumps(value))
    else:
        show((Line(line) if isinstance(line, str) else line for line in lines), sys.stdout)


def confirm(question: str) -> bool:
    """No, unless somebody says yes. A caller with no terminal may pipe the answer in."""
    import select

    if not sys.stdin or not (sys.stdin.isatty() or select.select([sys.stdin], [], [], 0.2)[0]):
        return False
    try:
        return typer.confirm(question, err=True)
    except typer.Abort:
        print(file=sys.stderr)
        return False


def refuse_in_worker(command: str) -> None:
    if os.environ.get("CONDUCTOR_WORKER_ID"):
        raise ConductorError(
            f"`{command}` is a person's decision and is refused inside a worker. "
            "Use `conductor bus ask`."
        )
