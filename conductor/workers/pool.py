"""Keeps supervisors warm, and has the nursery fork more."""

import json
import os
import shlex
import socket
import subprocess
import zlib
from contextlib import suppress
from pathlib import Path

from conductor.errors import ConductorError
from conductor.files import write_atomically
from conductor.processes import Process, python_command
from conductor.workers.handle import Handle


class Supervisors:
    def __init__(self, state_folder: Path) -> None:
        self._state_folder = state_folder
        self._nursery: tuple[subprocess.Popen[bytes], socket.socket] | None = None
        self._idle: list[Handle] = []

    def warm_up(self) -> socket.socket:
        if not self._nursery:
            path = f"{_own_command(self._state_folder)}{os.pathsep}{os.environ.get('PATH', os.defpath)}"
            ours, theirs = socket.socketpair()
            with theirs:
                nursery = subprocess.Popen(
                    python_command("conductor.workers.nursery"),
                    stdin=theirs.fileno(),
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    cwd="/",
                    env={**os.environ, "PATH": path},
                    start_new_session=True,
                )
            self._nursery = nursery, ours
        return self._nursery[1]

    def lease(self) -> Handle:
        while self._idle:
            if (handle := self._idle.pop()).process.is_alive():
                return handle
            handle.dismiss()
        for _ in range(3):  # somebody may have killed the nursery
            ours, theirs = socket.socketpair()
            with suppress(ConnectionError, ValueError):
                with theirs:
                    socket.send_fds(self.warm_up(), [b"."], [theirs.fileno()])
                return Handle(ours, Process(*json.loads(ours.recv(256))))
            ours.close()
            self.close()
        raise ConductorError("A supervisor could not be started. Check the limits on processes and memory.")

    def release(self, handle: Handle) -> None:
        if handle.is_usable:
            self._idle.append(handle)
        else:
            handle.dismiss()

    def close(self) -> None:
        """Ends the idle ones. Those that have a job carry on."""
        while self._idle:
            self._idle.pop().dismiss()
        if self._nursery:
            (nursery, requests), self._nursery = self._nursery, None
            requests.close()
            nursery.kill()
            nursery.wait()


def _own_command(state_folder: Path) -> Path:
    """A folder whose `conductor` is this one; other tools use the name too."""
    script = f'#!/bin/sh\nexec {shlex.join(python_command("conductor.cli"))} "$@"\n'.encode()
    folder = state_folder / "bin" / f"{zlib.crc32(script):08x}"
    for command in (folder / "conductor", folder / "conductor-dispatch"):
        if not os.access(command, os.X_OK):
            folder.mkdir(parents=True, exist_ok=True)
            write_atomically(command, script)
            command.chmod(0o755)
    return folder
