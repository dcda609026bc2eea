"""Thin commands. Each imports what it needs when it runs: agents call `conductor bus` all the time."""

import json
import os
import sys

from conductor.errors import ConductorError, explain
from conductor.text import printable


def main() -> None:
    import typer

    arguments = sys.argv[1:]
    wants_json = "--json" in arguments
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    if arguments[:1] == ["bus"]:
        from conductor.cli.bus import app, options_last

        arguments, name = options_last(arguments[1:]), "conductor bus"
    else:
        from conductor.cli.app import app

        name = "conductor-dispatch" if sys.argv[0].endswith("conductor-dispatch") else "conductor"
    try:
        sys.exit(app(arguments, prog_name=name, standalone_mode=not wants_json))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (ConductorError, OSError, typer.TyperException) as error:
        message = error.format_message() if isinstance(error, typer.TyperException) else explain(error)
        if wants_json:
            print(json.dumps({"error": message}))
        print(f"error: {printable(message)}", file=sys.stderr)
        sys.exit(2)
