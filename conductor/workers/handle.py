"""The caller's side of a supervisor: its own, or one that an earlier run left behind."""

import asyncio
import json
import os
import shlex
import signal
import subprocess
import time
import zlib
from contextlib import suppress
from pathlib import Path

from conductor.bus.mailbox import Mailbox
from conductor.files import write_atomically
from conductor.processes import Process, end_all, owned_by, python_command
from conductor.waiting import off_loop, to_the_end
from conductor.workers.job import Exit, Job
from conductor.workers.scratch import remove_scratch, scratch_folder


class Handle:
    """A warm supervisor. Its identity is known before it is given a job, so the journal can come first."""

    def __init__(self, env: dict[str, str]) -> None:
        command = python_command("conductor.workers.supervisor")
        pipe, null = subprocess.PIPE, subprocess.DEVNULL
        self._child = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=null, bufsize=0, cwd="/", env=env, start_new_session=True
        )
        assert self._child.stdin and self._child.stdout
        self._jobs, self._reports = self._child.stdin, self._child.stdout.fileno()
        self.process = Process.of(self._child.pid)
        self.is_usable = True

    async def run(self, job: Job) -> Exit:
        """Cancellation ends the job's processes before it is passed on."""
        report = asyncio.ensure_future(self._exchange(job))
        try:
            return await asyncio.shield(report)
        except asyncio.CancelledError:
            self.is_usable = False
            self.process.send(signal.SIGTERM)
            await to_the_end(report)
            raise

    async def _exchange(self, job: Job) -> Exit:
        request = json.dumps(job._asdict()).encode() + b"\n"
        with suppress(BrokenPipeError):
            while request:
                request = request[self._jobs.write(request) :]
        loop, readable, reply = asyncio.get_running_loop(), asyncio.Event(), b""
        loop.add_reader(self._reports, readable.set)
        os.set_blocking(self._reports, False)
        try:
            while not reply.endswith(b"\n"):
                await readable.wait()
                readable.clear()
                with suppress(BlockingIOError):
                    if not (data := os.read(self._reports, 1 << 16)):
                        break
                    reply += data
        finally:
            loop.remove_reader(self._reports)
        if not reply.endswith(b"\n"):
            self.is_usable = False
            return await collect(job.token, Mailbox(Path(job.mailbox)) if job.mailbox else None)
        report = json.loads(reply)
        if "os_error" in report:
            raise OSError(*report["os_error"])
        self.is_usable = self.is_usable and report["cause"] != "stopped"
        return Exit.from_json(report)

    def is_alive(self) -> bool:
        return self._child.poll() is None

    def dismiss(self) -> None:
        """Only for one that has no job."""
        self._child.kill()
        self._child.communicate()


async def collect(token: str, mailbox: Mailbox | None) -> Exit:
    """The exit record of a job whose supervisor is gone. Without one, ends what the job left running."""
    if mailbox and (record := mailbox.read("exit")):
        remove_scratch(token)
        return Exit.from_json(record)
    live = mailbox.read("live") if mailbox else {}
    known = [Process(*live["process"])] if live.get("process") else []
    await off_loop(end_all, lambda: owned_by(token, known))
    remove_scratch(token)
    return Exit.from_json({"cause": "lost", "usage": live.get("usage") or ()})


async def follow(supervisor: Process, token: str, mailbox: Mailbox) -> Exit:
    """Waits for a supervisor that will take no further job: one adopted, or told to stop."""
    while supervisor.is_alive():
        await asyncio.sleep(0.05)
    return await collect(token, mailbox)


def end_leftovers(owner: str) -> None:
    """Ends the checks and git processes of a run that died, once they have had a moment to finish."""
    deadline = time.monotonic() + 2
    while owned_by(owner) and time.monotonic() < deadline:
        time.sleep(0.05)
    end_all(lambda: owned_by(owner))
    for folder in scratch_folder(owner).parent.glob(f"{scratch_folder(owner).name}*"):
        remove_scratch(owner + folder.name.partition(owner)[2])


class Supervisors:
    """Keeps supervisors warm: a fresh Python for each job would cost many times the job."""

    def __init__(self, state_folder: Path) -> None:
        path = os.environ.get("PATH", os.defpath)
        self._env = {**os.environ, "PATH": f"{_own_command(state_folder)}{os.pathsep}{path}"}
        self._idle: list[Handle] = []

    def warm_up(self, count: int) -> None:
        self._idle += [Handle(self._env) for _ in range(count - len(self._idle))]

    def lease(self) -> Handle:
        while self._idle:
            if (handle := self._idle.pop()).is_alive():
                return handle
            handle.dismiss()
        return Handle(self._env)

    def release(self, handle: Handle) -> None:
        if handle.is_usable:
            self._idle.append(handle)
        else:
            handle.dismiss()

    async def run(self, job: Job) -> Exit:
        handle = self.lease()
        try:
            return await handle.run(job)
        finally:
            self.release(handle)

    def close(self) -> None:
        while self._idle:
            self._idle.pop().dismiss()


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
