"""Thin commands. Each imports what it needs when it runs, so that it starts quickly."""

import gc
import json
import os
import sys
from typing import NoReturn

from conductor.errors import ConductorError, explain
from conductor.text import printable


def _exit_at_once(code: int) -> NoReturn:
    """Taking the interpreter down in order would be a tenth of a bus call."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    os._exit(code)


def main() -> None:
    gc.set_threshold(200_000)  # imports and plans make many objects and little garbage
    arguments = sys.argv[1:]
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        if arguments[:1] == ["bus"]:
            from conductor.cli import bus

            _exit_at_once(bus.run(arguments[1:]))
        from conductor.cli import app

        sys.exit(app.run(arguments))
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (ConductorError, OSError) as error:
        if "--json" in arguments:
            print(json.dumps({"error": explain(error)}))
        print(f"error: {printable(explain(error))}", file=sys.stderr)
        sys.exit(2)
    finally:
        gc.freeze()  # spares the interpreter a last collection
