"""`batch`."""

import json
import os
import signal
import sys
from collections.abc import Awaitable
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from conductor.cli import options as o
from conductor.errors import ConductorError
from conductor.text import safe_name

T = TypeVar("T")


def batch(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A model's tool calls as JSON; - is stdin.")
    ],
    state: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where the records go. In a worker: the task's own."),
    ] = None,
    serial: Annotated[bool, typer.Option("--serial", help="One call at a time.")] = False,
    jobs: Annotated[
        int, typer.Option("-j", "--jobs", metavar="N", min=1, help="Calls at once.")
    ] = 16,
    reply: Annotated[
        bool, typer.Option("--reply", help="Print the results as the calls' provider takes them.")
    ] = False,
    turn: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Tells turns with equal calls apart. Default: the reply's id."
        ),
    ] = None,
    _: o.AsJson = False,
) -> None:
    """Run a model's tool calls side by side. After a crash, no finished call is repeated."""
    from conductor.config import load_settings
    from conductor.durable.history import History
    from conductor.durable.providers.reading import read_turn
    from conductor.durable.providers.replies import replier_for
    from conductor.durable.tool_batch import ToolBatch
    from conductor.project import find_root

    root = find_root()
    worker_id, bus, task_id = (
        os.environ.get(f"CONDUCTOR_{name}") for name in ("WORKER_ID", "BUS", "TASK_ID")
    )
    tasks = None
    if state is None and worker_id and bus and task_id:
        tasks = Path(bus, "batches")
        state = tasks / safe_name(os.environ.get("CONDUCTOR_TASK_KEY") or task_id)
    if state is None:
        raise ConductorError(
            "Outside a worker, a batch needs a folder for its records. Give --state DIR."
        )
    # A worktree lacks an uncommitted conductor.toml.
    settings = load_settings(
        Path(os.environ.get("CONDUCTOR_PROJECT") or root) if worker_id else root
    )
    requests, reply_id = read_turn(
        *((sys.stdin.buffer.read(), "stdin") if file == "-" else (Path(file).read_bytes(), file))
    )
    replier = replier_for(requests) if reply else None
    tool_batch = ToolBatch(settings, root, History(state.absolute(), worker_id, tasks))
    results = _until_stopped(tool_batch.run(requests, turn or reply_id, 1 if serial else jobs))
    print(json.dumps(replier(results) if replier else results))
    raise typer.Exit(0 if all(result["ok"] for result in results) else 1)


def _until_stopped(work: Awaitable[T]) -> T:
    """SIGTERM acts as Ctrl-C does, also in a script's background job, which ignores SIGINT."""
    import asyncio

    async def run() -> T:
        task = asyncio.ensure_future(work)
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        return await task

    try:
        return asyncio.run(run())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None
