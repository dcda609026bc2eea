"""A deed: one action in the world, under one key, however many calls have asked for it."""

import re
from dataclasses import dataclass, field

from conductor.durable.calls import Outcome
from conductor.durable.doubt import is_open_exit, is_open_status
from conductor.durable.stored import StoredCall


@dataclass
class Deed:
    calls: list[StoredCall] = field(default_factory=list)  # oldest first

    def success(self, call_id: str) -> Outcome | None:
        """A record that was cleared speaks only for its own id."""
        outcomes = (
            stored.record.outcome or stored.record.late
            for stored in self.calls
            if not stored.cleared or stored.call.id == call_id
        )
        return next((outcome for outcome in outcomes if outcome and outcome.ok), None)

    def was_given_to(self, worker: str) -> bool:
        outcomes = (stored.record.outcome for stored in self.calls if stored.batch.worker == worker)
        return any(outcome and outcome.ok for outcome in outcomes)

    @property
    def has_failed(self) -> bool:
        outcomes = [stored.record.outcome for stored in self.calls if stored.record.has_started]
        return bool(outcomes and outcomes[-1]) and not any(one and one.ok for one in outcomes)

    def may_have_acted(self, has_reconciler: bool) -> bool:
        started = [stored.record for stored in self.calls if stored.record.has_started]
        if not self.has_failed:
            return bool(started)
        failure = started[-1].outcome
        # A repeat that fails, with nobody to ask, does not show that the first try failed.
        was_open = any(record.starts > 1 or not record.outcome for record in started)
        return (was_open and not has_reconciler) or _was_no_answer(
            (failure and failure.error) or ""
        )


def _was_no_answer(error: str) -> bool:
    """The first release recorded these as failures."""
    if status := re.match(r"HTTP (\d+):", error):
        return is_open_status(int(status[1]))
    if code := re.match(r"The command exited with code (\d+):", error):
        return is_open_exit(int(code[1]))
    return error == "Server returned an error response"  # the MCP SDK, for any HTTP status
