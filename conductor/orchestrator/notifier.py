"""Runs the user's `notify` command. Nothing that it does can harm the run."""

import asyncio
import json
import time
from contextlib import suppress

from conductor.errors import ConductorError, explain
from conductor.journal import entries
from conductor.journal.message import Entry, Message
from conductor.processes import new_token, token_under
from conductor.text import one_line
from conductor.track.calls import Call, calls_for_a_person, long_pauses
from conductor.track.store import TrackStore
from conductor.workers.job import Job, Step
from conductor.workers.pool import run_alone

TIMEOUT = 10.0
_HEAD_START = 2.0  # keeps quick ones in order, and lets none wait for one that hangs
_MAY_CALL = (
    entries.TaskComplete,
    entries.TaskFailed,
    entries.TaskWaiting,
    entries.TaskReopened,
    entries.AgentPaused,
    entries.PlanRead,
    entries.Approved,
    entries.Rejected,
)


class Notifier:
    """Sends each call for a person once; or twice, if the run dies in between."""

    def __init__(self, store: TrackStore, command: str | None) -> None:
        self._store = store
        self._command = command
        self._sent: dict[str, asyncio.Future[None]] = {}  # by key, oldest first
        self._is_due = True
        store.listeners.append(self._hear)

    def _hear(self, entry: Entry, _: Message) -> None:
        self._is_due |= isinstance(entry, _MAY_CALL)

    def send_what_is_due(self) -> None:
        if not self._command or not self._is_due:
            return
        self._is_due, state = False, self._store.state
        for call in [*calls_for_a_person(state), *long_pauses(state, time.time())]:
            if call.key not in state.notified and call.key not in self._sent:
                last = next(reversed(self._sent.values()), None)
                self._sent[call.key] = asyncio.ensure_future(self._send(self._command, call, last))

    async def finish(self) -> None:
        self.send_what_is_due()
        await asyncio.gather(*self._sent.values())

    async def _send(self, command: str, call: Call, last: "asyncio.Future[None] | None") -> None:
        if last:
            await asyncio.wait([last], timeout=_HEAD_START)
        warning = await notify(self._store, command, call)
        with suppress(OSError):  # the run's next record meets a full disk too
            self._store.record(entries.Notified(call.key))
            if warning:
                self._store.notice(warning)


async def notify(store: TrackStore, command: str, call: Call) -> str | None:
    """Returns a warning if it failed."""
    track = store.track
    told = {"event": call.event, "track": track.name, "task_id": call.task_id, "text": call.text}
    step = Step(
        ["/bin/sh", "-c", command], {"CONDUCTOR_NOTIFY": "1"}, prompt=json.dumps(told) + "\n"
    )
    log = store.bus.log(f"notify-{new_token()}")
    try:
        exit = await run_alone(
            Job(token_under(track.owner), [step], str(track.root), str(log), TIMEOUT)
        )
    except (ConductorError, OSError) as error:
        return f"`notify` could not be run. {explain(error)}"
    for file in log.parent.glob(f"{log.stem}.*"):
        file.unlink(missing_ok=True)
    return f"`notify` {one_line(exit.describe(), 400)}" if exit.code else None
