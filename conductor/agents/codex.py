"""OpenAI Codex."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta

from conductor.agents.stream import Agent, Command, Launch, model_option, quoted
from conductor.files import Json
from conductor.journal.values import Failure, Usage

_CLOCK_TIME = re.compile(r"try again at (?:(\w{3}) (\d+)\w*, (\d{4}) )?(\d+:\d\d [AP]M)")


class Codex(Agent):
    name = "codex"
    package = "@openai/codex"
    remedy = "Run `codex login`, or set a valid OPENAI_API_KEY."

    @staticmethod
    def command(launch: Launch) -> Command:
        settings = [
            "approval_policy=never",
            "allow_login_shell=false",  # a login shell would drop `conductor` from PATH
            "sandbox_workspace_write.exclude_slash_tmp=true",
        ]
        access = (
            ["read-only"] if launch.is_read_only else ["workspace-write", "--add-dir", launch.bus]
        )
        options = [word for setting in settings for word in ("-c", setting)]
        # With no prompt among its arguments, it reads stdin.
        return Command(
            [
                "exec",
                "--json",
                "--skip-git-repo-check",
                "-s",
                *access,
                *options,
                *model_option(launch),
            ],
            {},
            {},
        )

    def read_event(self, event: Json) -> Iterable[str]:
        item = event.get("item") or {}
        match event["type"], item.get("type"):
            case "item.started", "command_execution":
                yield self._uses("shell", item)
            case "item.completed", "command_execution":
                yield from quoted(item.get("aggregated_output"))
                if item.get("status") == "declined":
                    self.denied.append("shell")
            case "item.completed", "file_change":
                yield self._uses(
                    "edit", {"path": ", ".join(change["path"] for change in item["changes"])}
                )
                if item.get("status") == "failed":
                    self.denied.append("edit")
            case "item.completed", "agent_message":
                yield self._says(item["text"])
            case "turn.completed", _:
                self.is_finished = True
                self.usage = Usage(
                    int(event["usage"]["input_tokens"]), int(event["usage"]["output_tokens"])
                )
            case "turn.failed", _:
                yield self._fails(_failure(event["error"]["message"]))
            case "error", _:  # also sent for retries and warnings
                failure = _failure(event["message"])
                is_hopeless = failure.kind == "setup" and re.match(
                    r"Reconnecting\.+ [2-9]", failure.message
                )
                yield self._fails(failure) if is_hopeless else self._retries(failure)

    def read_diagnostic(self, line: str) -> None:
        if re.match(
            r"\S+ ERROR codex_core::tools.*patch rejected", line
        ):  # it sends no event for this
            self.denied.append("edit")


def _failure(message: str) -> Failure:
    if re.search(r"You.ve hit your usage limit", message):
        return Failure("limit", message, _reset_time(message))
    if message.startswith("Missing environment variable"):
        return Failure("setup", message)
    status = re.search(r"status:? (\d{3})", message)
    return Failure.of_status(status and int(status[1]), message)


def _reset_time(message: str) -> float | None:
    """Codex gives the local time to the minute, with a date only if it is not today."""
    if not (found := _CLOCK_TIME.search(message)):
        return None
    now = datetime.now()
    day = " ".join(found.groups()[:3]) if found[1] else now.strftime("%b %d %Y")
    moment = datetime.strptime(f"{day} {found[4]}", "%b %d %Y %I:%M %p") + timedelta(minutes=1)
    is_tomorrow = not found[1] and moment < now - timedelta(hours=1)
    return (moment + timedelta(days=is_tomorrow)).timestamp()
