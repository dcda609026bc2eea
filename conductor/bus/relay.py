"""Carries bus calls from a worker on another host. Files, since a sandbox may forbid sockets."""

import time

from conductor.bus.client import Reply
from conductor.bus.mailbox import Mailbox
from conductor.bus.tickets import Tickets
from conductor.messages import Json


class Relay:
    def __init__(self, mailbox: Mailbox) -> None:
        self._mailbox = mailbox
        self._tickets = Tickets(mailbox.path / "requests")

    def perform(self, action: str, arguments: Json) -> Reply:
        """The worker's side."""
        patience = (arguments.get("timeout") or 0) + (60 if action == "lock" else 20)
        deadline = time.monotonic() + patience
        with self._tickets.hold({"action": action, "arguments": arguments}) as ticket:
            while time.monotonic() < deadline:
                self._mailbox.beat()
                if reply := self._mailbox.read(f"reply-{ticket}"):
                    return Reply(**reply)
                time.sleep(0.03)
        return Reply(1, note="The orchestrator does not answer. It may be down; try again later.")

    def requests(self) -> dict[str, Json]:
        """The host's side: calls whose callers still wait."""
        waiting = self._tickets.live()
        return {ticket: call for ticket, call in waiting.items() if not self._mailbox.read(f"reply-{ticket}")}

    def answer(self, ticket: str, reply: Json) -> None:
        self._mailbox.write(f"reply-{ticket}", reply)
