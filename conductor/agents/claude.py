"""Claude Code."""

from collections.abc import Iterable
from functools import reduce

from conductor.agents.stream import Agent, Command, Launch, model_option, quoted
from conductor.files import Json
from conductor.journal.values import Failure, Usage

_STATUS_OF_ERROR = {"authentication_failed": 401, "billing_error": 402, "rate_limit": 429}


class Claude(Agent):
    name = "claude"
    package = "@anthropic-ai/claude-code"
    remedy = "Run `claude` and log in, or set a valid ANTHROPIC_API_KEY."
    reports_cost = True

    def __init__(self) -> None:
        super().__init__()
        self._usage_by_message: dict[str, Usage] = {}
        self._status: int | None = None
        self._resets_at: float | None = None

    @staticmethod
    def command(launch: Launch) -> Command:
        access = [
            "--permission-mode",
            "acceptEdits",
            "--allowedTools",
            "Bash",
            "--add-dir",
            launch.bus,
        ]
        if launch.is_read_only:
            access = ["--disallowedTools", "Bash,Edit,Write,NotebookEdit"]
        arguments = [
            "-p",
            "--output-format",
            "stream-json",
            "--verbose",
            *model_option(launch),
            *access,
        ]
        # Its shell gives up after two minutes, and `conductor bus lock` may wait five.
        return Command(arguments, {"BASH_DEFAULT_TIMEOUT_MS": "360000"}, {})

    def read_event(self, event: Json) -> Iterable[str]:
        match event["type"], event.get("subtype"):
            case "system", "api_retry":
                status = event.get("error_status")
                failure = Failure.of_status(status, f"HTTP {status}: {event.get('error')}")
                # The first 401 may only be a login token that is being renewed.
                is_hopeless = failure.kind == "setup" and event.get("attempt", 1) > 1
                yield self._fails(failure) if is_hopeless else self._retries(failure)
            case "rate_limit_event", _:
                limit = event.get("rate_limit_info", event)
                if limit.get("status") == "rejected":
                    self._status, self._resets_at = 429, float(limit.get("resetsAt") or 0)
            case "assistant", _:
                self._status = _STATUS_OF_ERROR.get(event.get("error") or "", self._status)
                yield from self._read_turn(event["message"])
            case "user", _:
                for block in event["message"]["content"]:
                    yield from quoted(block["content"])
            case "result", _:
                yield from self._read_result(event)

    def _read_turn(self, message: Json) -> Iterable[str]:
        # Kept so that an attempt which is ended before its result still has a count.
        self._usage_by_message[message.get("id", "")] = _usage(message.get("usage") or {})
        self.usage = reduce(Usage.plus, self._usage_by_message.values())
        for block in message["content"]:
            if block["type"] == "text":
                yield self._says(block["text"])
            elif block["type"] == "tool_use":
                yield self._uses(block["name"], block["input"])

    def _read_result(self, event: Json) -> Iterable[str]:
        self.is_finished = True
        self.usage = _usage(event.get("usage") or {})._replace(cost_usd=event.get("total_cost_usd"))
        self.denied = [
            denial.get("tool_name", "a tool") for denial in event.get("permission_denials") or []
        ]
        text = str(event.get("result") or "")
        if event.get("is_error"):  # `subtype` says "success" even then
            status = event.get("api_error_status") or self._status
            yield self._fails(
                Failure.of_status(status, text or str(event.get("subtype")), self._resets_at)
            )
        elif text and text != self.summary:
            yield self._says(text)


def _usage(counts: Json) -> Usage:
    inputs = ("input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens")
    return Usage(
        sum(int(counts.get(key) or 0) for key in inputs), int(counts.get("output_tokens") or 0)
    )
