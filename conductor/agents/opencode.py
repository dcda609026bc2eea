"""opencode."""

import json
import re
import time
from collections.abc import Iterable

from conductor.agents.stream import Agent, Command, Launch, model_option, quoted
from conductor.files import Json
from conductor.journal.values import Failure, Usage

_STREAM_ERROR = re.compile(
    r'timestamp=\S+ level=ERROR .*message="stream error".* small=false .*error="(.*)"'
)


class Opencode(Agent):
    name = "opencode"
    package = "opencode-ai"
    remedy = (
        "Run `opencode auth login`, or set your provider's API key; check the model's name too."
    )
    reports_cost = True

    @staticmethod
    def command(launch: Launch) -> Command:
        permission: Json = {"external_directory": {"*": "deny", f"{launch.bus}/*": "allow"}}
        if launch.is_read_only:
            permission |= {"edit": "deny", "bash": "deny"}
        # It waits out a rate limit in silence; only its log tells.
        logging = ["--print-logs", "--log-level", "ERROR"]
        arguments = [
            "run",
            "--format",
            "json",
            "--dir",
            launch.folder,
            *logging,
            *model_option(launch),
        ]
        return Command(
            arguments, {"OPENCODE_CONFIG_CONTENT": json.dumps({"permission": permission})}, {}
        )

    def read_event(self, event: Json) -> Iterable[str]:
        part = event.get("part") or {}
        match event["type"]:
            case "step_start":
                self.is_finished = False
                yield ""
            case "text":
                yield self._says(part["text"])
            case "tool_use":
                state = part["state"]
                yield self._uses(part["tool"], state.get("input"))
                yield from quoted(state.get("output") or state.get("error"))
                if re.search("permission|rule which prevents", state.get("error") or ""):
                    self.denied.append(part["tool"])
            case "step_finish":
                tokens = part["tokens"]
                inputs = tokens["input"] + sum(tokens.get("cache", {}).values())
                outputs = tokens["output"] + tokens.get("reasoning", 0)
                self.usage = self.usage.plus(Usage(inputs, outputs, part.get("cost")))
                self.is_finished = part["reason"] == "stop"
            case "error":
                yield self._fails(_failure(event["error"]))

    def read_diagnostic(self, line: str) -> None:
        if not self.failure and (error := _STREAM_ERROR.match(line[:2000])):
            self._retries(Failure("limit", error[1]))


def _failure(error: Json) -> Failure:
    data = error.get("data") or {}
    message = str(data.get("message") or error.get("name"))
    if error.get("name") in ("ProviderAuthError", "ProviderModelNotFoundError"):
        return Failure("setup", message)
    wait = str((data.get("responseHeaders") or {}).get("retry-after", ""))
    return Failure.of_status(
        data.get("statusCode"), message, time.time() + int(wait) if wait.isdigit() else None
    )
