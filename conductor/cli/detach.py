"""Starts a run in a session of its own: `execute --detach` and `approve --resume`."""

import os
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

from conductor.config import as_arguments, load_settings
from conductor.errors import ConductorError
from conductor.files import Json
from conductor.orchestrator.preflight import prepare
from conductor.processes import OWNER, python_command
from conductor.project import Track
from conductor.track.store import TrackStore
from conductor.workers.pool import Supervisors

_PATIENCE = 10


class Detached(NamedTuple):
    store: TrackStore
    pid: int
    log: Path
    warnings: list[str]

    def lines(self) -> list[str]:
        track = self.store.track
        return [
            *(f"note: {warning}" for warning in self.warnings),
            f"{track.name} is running (pid {self.pid}); its output goes to {self.log}",
            f"Next: conductor wait {track.argument}",
        ]


def start_detached(track: Track, options: Json) -> Detached:
    """Returns once the run is in the journal: its set-up is proved, and `wait` finds it."""
    prepared = prepare(track, load_settings(track.root).with_flags(options), Supervisors())
    store, earlier = prepared.store, prepared.store.state.run
    store.bus.open()
    log = store.bus.logs / "run.log"
    command = [*python_command("conductor.cli"), "execute", str(track.plan), *as_arguments(options)]
    env = {name: value for name, value in os.environ.items() if name != OWNER}
    with log.open("ab") as file:
        offset = file.tell()
        child = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
            cwd=track.root,
            env=env,
            start_new_session=True,
        )
    while store.state.run is earlier:
        has_exited = child.poll() is not None
        time.sleep(0.03)
        store.catch_up()
        if has_exited and store.state.run is earlier:
            said = log.read_bytes()[offset:].decode(errors="replace").strip()
            raise ConductorError(
                said.removeprefix("error: ")
                or f"It was ended before it began. Run `conductor execute {track.argument}`."
            )
    running = store.orchestrator()  # a command that was killed may have started one just before
    return Detached(store, running.pid if running else child.pid, log, prepared.warnings)


def resume(store: TrackStore, options: Json) -> Detached | None:
    """None if a run is going on, or another command has just started one."""
    if _is_run_going_on(store):
        return None
    try:
        return start_detached(store.track, options)
    except ConductorError:
        store.catch_up()
        if store.orchestrator():
            return None
        raise


def _is_run_going_on(store: TrackStore) -> bool:
    """One with no attempt in flight may be about to end, so it is given a moment to show which."""
    deadline = time.monotonic() + _PATIENCE
    while store.orchestrator() and not store.state.in_flight and time.monotonic() < deadline:
        time.sleep(0.05)
        store.catch_up()
    return store.orchestrator() is not None
