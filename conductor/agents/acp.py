"""Any agent that speaks the Agent Client Protocol. `conductor.bridge` does the speaking."""

from collections.abc import Iterable

import msgspec

from conductor.agents import acp_events as events
from conductor.agents.acp_failures import failure_of_error, failure_of_stop, failure_of_text
from conductor.agents.stream import Agent, Command, Launch, quoted
from conductor.files import Json
from conductor.journal.values import Failure, Usage
from conductor.processes import python_command

MISSING_EXTRA = (
    "ACP agents need the ACP SDK. Install Conductor with its extra: conductor-dispatch[acp]"
)


class Acp(Agent):
    name = "acp"
    package = ""
    remedy = "Check that the agent works by itself, and its [agents] table in conductor.toml."

    def __init__(self) -> None:
        super().__init__()
        self._reply: list[str] = []
        self._counted = Usage()
        # The size of each request since the agent last gave a count. The last may still change.
        self._requests = [0]
        self._cost: float | None = None

    @staticmethod
    def command(launch: Launch) -> Command:
        orders = events.Orders(launch.folder, launch.bus, launch.is_read_only, launch.model)
        return Command([], {events.ORDERS_VARIABLE: msgspec.json.encode(orders).decode()}, {})

    @classmethod
    def how_to_allow(cls, denied: str) -> str:
        if denied.endswith(events.BY_OWN_RULE):
            return "take that rule out of the agent's own settings or `args`"
        return "allow it in the agent's own settings or `args`, so that it does not ask"

    def prepare(self, argv: list[str], env: dict[str, str]) -> tuple[list[str], dict[str, str]]:
        return super().prepare([*python_command("conductor.bridge.main"), *argv], env)

    def read_event(self, event: Json) -> Iterable[str]:
        return self._read(msgspec.convert(event, events.Event))

    def _read(self, event: events.Event) -> Iterable[str]:
        match event:
            case events.Started(pid):
                self.cancelling_pid = pid
            case events.Said(text) if not self._reply and events.PROGRAM_NOTICE.match(text):
                yield text
            case events.Said(text):
                self._reply.append(text)
                self._says("".join(self._reply))
                yield ""
            case events.Busy():
                yield ""
            case events.Noted(text):
                yield from self._end_reply()
                yield text
            case events.Called(id, kind, detail):
                if kind == "execute":
                    self.commands.add(id)
                yield from self._end_reply()
                yield self._uses(kind, {"description": detail})
                self._requests.append(0)
            case events.Returned(id, output):
                self.commands.discard(id)
                yield from quoted(output)
            case events.Refused(what):
                self._denies(what)
                yield f"! refused: {what}"
            case events.Measured(context_tokens, cost_usd):
                self._requests[-1] = context_tokens
                self._cost = self._cost if cost_usd is None else cost_usd
                self._add_up()
            case events.Counted(usage):
                self._count(usage)
            case events.Stopped() | events.Errored() | events.Broke():
                yield from self._end(event)

    def _count(self, usage: Usage) -> None:
        """It should be the session's total, but opencode gives that of its last request."""
        if len(self._requests) > 1 and usage.input_tokens == self._requests[-1]:
            usage = self._counted.plus(usage._replace(is_estimate=True))
        self._counted, self._requests = usage, [0]
        self._add_up()

    def _add_up(self) -> None:
        """ACP counts tokens only when a turn ends. Until then, each request's size stands in."""
        estimate = sum(self._requests)
        self.usage = self._counted.plus(Usage(estimate, 0, self._cost, estimate > 0))

    def _end_reply(self) -> list[str]:
        reply, self._reply = "".join(self._reply), []
        return [reply] if reply else []

    def _end(self, ending: events.Ending) -> Iterable[str]:
        failure = self._failure_of(ending)
        yield from self._end_reply()
        self.is_finished = True
        if failure:
            if failure.kind != "error":  # the provider turned the last request away
                self._requests[-1] = 0
                self._add_up()
            yield self._fails(failure)

    def _failure_of(self, ending: events.Ending) -> Failure | None:
        if isinstance(ending, events.Broke):
            return Failure("setup" if ending.needs_person else "error", ending.message)
        if isinstance(ending, events.Errored):
            return failure_of_error(ending)
        if self._reply and events.PROGRAM_ERROR.match(self._reply[-1]):
            return failure_of_text(self._reply.pop().strip())
        return failure_of_stop(ending.reason)
