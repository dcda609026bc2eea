"""Gemini CLI."""

import re
from collections.abc import Iterable

from conductor.agents.stream import Agent, Command, Launch, model_option, quoted
from conductor.files import Json
from conductor.journal.values import Failure, Usage

_POLICY = """\
[[rule]]
toolName = ["run_shell_command", "activate_skill"]
decision = "allow"
priority = 100
allowRedirection = true
"""
_SETUP_EXITS = {
    41: "no way to log in is set up",
    52: "its settings are invalid",
    55: "it does not trust the folder",
}
_STATUS_OF_EXIT = {status % 256: status for status in (401, 403, 429)}


class Gemini(Agent):
    name = "gemini"
    package = "@google/gemini-cli"
    remedy = (
        "Run `gemini` in the project, log in and trust the folder, or set a valid GEMINI_API_KEY."
    )

    def __init__(self) -> None:
        super().__init__()
        self._reply = ""

    @staticmethod
    def command(launch: Launch) -> Command:
        access = [
            "--approval-mode",
            "auto_edit",
            "--policy",
            f"{launch.mailbox}/gemini-policy.toml",
        ]
        access += ["--include-directories", launch.bus]
        # Where it believes it runs on GitHub, it hides the worker's variables from its shell.
        env = {"GEMINI_CLI_TRUST_WORKSPACE": "true", "GITHUB_SHA": None, "SURFACE": None}
        arguments = [
            "-o",
            "stream-json",
            *model_option(launch),
            *([] if launch.is_read_only else access),
        ]
        return Command(arguments, env, {"gemini-policy.toml": _POLICY})

    def read_event(self, event: Json) -> Iterable[str]:
        match event["type"]:
            case "message" if event["role"] == "assistant":
                self._reply += event["content"]  # it arrives in pieces
                self._says(self._reply)
            case "tool_use":
                yield from self._end_reply()
                yield self._uses(event["tool_name"], event.get("parameters"))
            case "tool_result":
                error = event.get("error") or {}
                yield from quoted(event.get("output") or error.get("message"))
                is_outside = error.get("message", "").startswith("Path not in workspace")
                if is_outside or error.get("type") in ("tool_not_registered", "policy_violation"):
                    self.denied.append(event["tool_id"].partition("__")[0])
            case "result":
                self.is_finished = True
                yield from self._end_reply()
                counts = event.get("stats") or {}
                self.usage = Usage(
                    int(counts.get("input_tokens", 0)), int(counts.get("output_tokens", 0))
                )
                if event["status"] != "success":
                    yield self._fails(_failure(event["error"]["message"]))

    def _end_reply(self) -> list[str]:
        reply, self._reply = self._reply, ""
        return [reply] if reply else []

    def read_diagnostic(self, line: str) -> None:
        if retry := re.match(r"Attempt \d+ failed with status (\d{3})", line):
            self._retries(Failure.of_status(int(retry[1]), f"HTTP {retry[1]}"))

    def read_exit(self, code: int) -> None:
        if code in _SETUP_EXITS:
            self._fails(Failure("setup", _SETUP_EXITS[code]))
        elif code in _STATUS_OF_EXIT and self.failure:  # only the exit code has the HTTP status
            self._fails(Failure.of_status(_STATUS_OF_EXIT[code], self.failure.message))


def _failure(message: str) -> Failure:
    if "API key not valid" in message:  # Google answers a bad key with 400
        return Failure("setup", message)
    return Failure("limit" if "exhausted your" in message else "error", message)
