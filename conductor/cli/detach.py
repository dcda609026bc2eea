"""`execute --detach`."""

import os
import subprocess
import sys
import time

from conductor.cli.options import answer
from conductor.config import Settings
from conductor.errors import ConductorError
from conductor.orchestrator.preflight import prepare
from conductor.processes import OWNER, python_command
from conductor.project import Track
from conductor.views.status import status_json
from conductor.workers.pool import Supervisors


def start_detached(track: Track, settings: Settings, as_json: bool) -> None:
    """Returns once the run is in the journal, so that `wait` and `stop` find it."""
    prepared = prepare(track, settings, Supervisors())
    store, earlier = prepared.store, prepared.store.state.run
    store.bus.open()
    log = store.bus.logs / "run.log"
    command = [
        *python_command("conductor.cli"),
        *(word for word in sys.argv[1:] if word not in ("--detach", "--json")),
    ]
    env = {name: value for name, value in os.environ.items() if name != OWNER}
    with log.open("ab") as file:
        offset = file.tell()
        child = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
            env=env,
            start_new_session=True,
        )
    while store.state.run is earlier:
        has_exited = child.poll() is not None
        time.sleep(0.03)
        store.catch_up()
        if has_exited and store.state.run is earlier:
            raise ConductorError(
                log.read_bytes()[offset:].decode(errors="replace").strip().removeprefix("error: ")
            )
    answer(
        as_json,
        status_json(store) | {"warnings": prepared.warnings},
        [
            *(f"note: {warning}" for warning in prepared.warnings),
            f"{track.name} is running (pid {child.pid}); its output goes to {log}",
            f"Next: conductor wait {track.argument}",
        ],
    )
