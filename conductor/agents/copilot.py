"""GitHub Copilot CLI, over the Agent Client Protocol."""

from collections.abc import Iterable

from conductor.agents import acp_events as events
from conductor.agents.acp import Acp
from conductor.agents.acp_failures import failure_of_stop
from conductor.agents.stream import Command, Launch, model_option
from conductor.journal.values import Failure

# It has the model go on with a reply that was cut off, twice, and then says `end_turn` regardless.
_MOST_PARTS_OF_A_REPLY = 3
_OPTION_THAT_ALLOWS = {
    "fetch": "--allow-url=DOMAIN",
    **dict.fromkeys(["read", "search"], "--add-dir=FOLDER"),
    **dict.fromkeys(["edit", "delete", "move"], '--add-dir=FOLDER", "--allow-tool=write(PATH)'),
}


class Copilot(Acp):
    name = "copilot"
    package = "@github/copilot"
    remedy = "Run `copilot login`, or set a valid COPILOT_GITHUB_TOKEN or provider's key."

    def __init__(self) -> None:
        super().__init__()
        self._last: events.Event | None = None
        self._parts: set[int] = set()  # the requests since its last tool call, by their size

    @staticmethod
    def command(launch: Launch) -> Command:
        access = [f"--add-dir={launch.bus}"]
        if launch.is_read_only:
            access = ["--deny-tool=write", "--deny-tool=shell"]
        command = Acp.command(launch._replace(model=None))
        return command._replace(arguments=["--acp", *access, *model_option(launch)])

    @classmethod
    def how_to_allow(cls, denied: str) -> str:
        if denied.endswith(events.BY_OWN_RULE):
            return super().how_to_allow(denied)
        option = _OPTION_THAT_ALLOWS.get(denied.partition(" ")[0], "--allow-tool=NAME")
        return f'set `args = ["{option}"]` under [agents.copilot]'

    def _read(self, event: events.Event) -> Iterable[str]:
        yield from super()._read(event)
        # It retries a rate limit in silence, but measures the same request again each time.
        if isinstance(event, events.Measured) and event == self._last:
            yield self._retries(
                Failure("limit", "the provider turned a request away"), is_outage=True
            )
        self._last = event
        if isinstance(event, events.Called | events.Noted):
            self._parts.clear()
        elif isinstance(event, events.Said) and self._reply:
            self._parts.add(self._requests[-1])

    def _failure_of(self, ending: events.Ending) -> Failure | None:
        failure = super()._failure_of(ending)
        is_cut_off = len(self._parts) >= _MOST_PARTS_OF_A_REPLY
        return failure or (failure_of_stop("max_tokens") if is_cut_off else None)
