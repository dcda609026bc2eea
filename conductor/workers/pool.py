"""Keeps supervisors warm, and has the forkserver fork more."""

import json
import os
import shlex
import socket
import subprocess
import zlib
from contextlib import closing, suppress

from conductor.errors import ConductorError
from conductor.files import write_script
from conductor.journal.values import Exit
from conductor.processes import Process, python_command
from conductor.state_folder import state_folder
from conductor.waiting import off_loop
from conductor.workers.handle import SupervisorHandle
from conductor.workers.job import Job


class Supervisors:
    """Lends out supervisors, one for each job that runs at a time."""

    def __init__(self) -> None:
        self._forkserver: tuple[subprocess.Popen[bytes], socket.socket] | None = None
        self._idle: list[SupervisorHandle] = []

    def warm_up(self) -> socket.socket:
        if not self._forkserver:
            path = with_own_command(os.environ.get("PATH", os.defpath))
            ours, theirs = socket.socketpair()
            with theirs:
                forkserver = subprocess.Popen(
                    python_command("conductor.workers.forkserver"),
                    stdin=theirs.fileno(),
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    cwd="/",
                    env={**os.environ, "PATH": path},
                    start_new_session=True,
                )
            self._forkserver = forkserver, ours
        return self._forkserver[1]

    def lease(self) -> SupervisorHandle:
        while self._idle:
            if (handle := self._idle.pop()).process.is_alive():
                return handle
            handle.dismiss()
        for _ in range(3):  # somebody may have killed the forkserver
            ours, theirs = socket.socketpair()
            with suppress(ConnectionError, ValueError):
                with theirs:
                    socket.send_fds(self.warm_up(), [b"."], [theirs.fileno()])
                return SupervisorHandle(ours, Process(*json.loads(ours.recv(256))))
            ours.close()
            self.close()
        raise ConductorError(
            "A supervisor could not be started. Check the limits on processes and memory."
        )

    def release(self, handle: SupervisorHandle) -> None:
        if handle.is_usable:
            self._idle.append(handle)
        else:
            handle.dismiss()

    def close(self) -> None:
        """Ends the idle ones. Those that have a job carry on."""
        while self._idle:
            self._idle.pop().dismiss()
        if self._forkserver:
            (forkserver, requests), self._forkserver = self._forkserver, None
            requests.close()
            forkserver.kill()
            forkserver.wait()


async def run_alone(job: Job) -> Exit:
    """For a job that is no part of a run's work."""
    with closing(Supervisors()) as supervisors:
        handle = await off_loop(supervisors.lease)
        try:
            return await handle.run(job)
        finally:
            handle.dismiss()


def with_own_command(path: str) -> str:
    """A value for PATH on which `conductor` is this one; other tools use the name too."""
    body = f'exec {shlex.join(python_command("conductor.cli"))} "$@"'
    folder = state_folder() / "bin" / f"{zlib.crc32(os.fsencode(body)):08x}"
    for command in (folder / "conductor", folder / "conductor-dispatch"):
        if not os.access(command, os.X_OK):
            folder.mkdir(parents=True, exist_ok=True)
            write_script(command, body)
    return f"{folder}{os.pathsep}{path}"
