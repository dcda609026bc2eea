"""The caller's side of a supervisor: its own, or one that an earlier run left behind."""

import asyncio
import json
import signal
import socket
import time
from contextlib import suppress
from pathlib import Path

from conductor.bus.mailbox import Activity, Mailbox
from conductor.journal.message import from_json, to_json
from conductor.journal.values import Exit, ExitCause, Usage
from conductor.processes import Process, end_all, owned_by
from conductor.waiting import off_loop, to_the_end
from conductor.workers.job import Job
from conductor.workers.scratch import remove_scratch, scratch_folder


class SupervisorHandle:
    """A warm supervisor.

    Its identity is known before it is given a job, so the journal can come first.
    """

    def __init__(self, channel: socket.socket, process: Process) -> None:
        channel.setblocking(False)
        self._channel = channel
        self.process = process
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
        loop, reply = asyncio.get_running_loop(), b""
        with suppress(ConnectionError):
            await loop.sock_sendall(self._channel, json.dumps(to_json(job)).encode() + b"\n")
            while not reply.endswith(b"\n") and (
                data := await loop.sock_recv(self._channel, 1 << 16)
            ):
                reply += data
        if not reply.endswith(b"\n"):
            self.is_usable = False
            return await collect(job.token, Mailbox(Path(job.mailbox)) if job.mailbox else None)
        report = json.loads(reply)
        if "os_error" in report:
            raise OSError(*report["os_error"])
        exit = from_json(report, Exit)
        if exit.cause is ExitCause.STOPPED:
            self.is_usable = False
        return exit

    def dismiss(self) -> None:
        """Only for one that has no job."""
        self.process.send(signal.SIGKILL)
        with self._channel, suppress(OSError):
            self._channel.settimeout(5)
            self._channel.recv(1)  # its end closes as it dies


async def collect(token: str, mailbox: Mailbox | None) -> Exit:
    """The exit record of a job whose supervisor is gone.

    Without one, ends what the job left running.
    """
    if mailbox and (exit := mailbox.exit()):
        remove_scratch(token)
        return exit
    last_seen = mailbox.activity() if mailbox else Activity()
    known = [Process(*last_seen.process)] if last_seen.process else []
    await off_loop(end_all, lambda: owned_by(token, known))
    remove_scratch(token)
    return Exit(ExitCause.LOST, usage=last_seen.usage or Usage())


async def follow(supervisor: Process, token: str, mailbox: Mailbox) -> Exit:
    """Waits for a supervisor that will take no further job: one adopted, or told to stop."""
    while supervisor.is_alive():
        await asyncio.sleep(0.05)
    return await collect(token, mailbox)


def end_leftovers(owner: str) -> None:
    """Ends the checks and git processes of a run that died, after a moment to finish."""
    deadline = time.monotonic() + 2
    while owned_by(owner) and time.monotonic() < deadline:
        time.sleep(0.05)
    end_all(lambda: owned_by(owner))
    for folder in scratch_folder(owner).parent.glob(f"{scratch_folder(owner).name}*"):
        remove_scratch(owner + folder.name.partition(owner)[2])
