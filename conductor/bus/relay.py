"""Carries bus calls from a worker on another host. Files, since a sandbox may forbid sockets."""

import time
from pathlib import Path

from conductor.bus.client import Reply
from conductor.bus.live_notes import LiveNotes
from conductor.bus.mailbox import Mailbox
from conductor.files import Json, read_json, write_json
from conductor.states import ExitCode


class Relay:
    def __init__(self, mailbox: Mailbox) -> None:
        self._mailbox = mailbox
        self._calls = LiveNotes(mailbox.path / "requests")

    def perform(self, action: str, arguments: Json) -> Reply:
        """The worker's side."""
        patience = (arguments.get("timeout") or 0) + (60 if action == "lock" else 20)
        deadline = time.monotonic() + patience
        with self._calls.hold({"action": action, "arguments": arguments}) as call_id:
            while time.monotonic() < deadline:
                self._mailbox.beat()
                if reply := read_json(self._reply_path(call_id)):
                    return Reply(**reply)
                time.sleep(0.03)
        code = ExitCode.STILL_RUNNING if action == "check" else 1
        return Reply(
            code, note="The orchestrator does not answer. It may be down; try again later."
        )

    def unanswered(self) -> dict[str, Json]:
        """The host's side: calls whose callers still wait, by id."""
        calls = self._calls.live()
        return {name: call for name, call in calls.items() if not self._reply_path(name).exists()}

    def answer(self, call_id: str, reply: Reply) -> None:
        write_json(self._reply_path(call_id), reply._asdict())

    def _reply_path(self, call_id: str) -> Path:
        return self._mailbox.path / f"reply-{call_id}.json"
