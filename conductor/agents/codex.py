"""OpenAI Codex."""

import re
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from pathlib import Path

from conductor.agents.failures import classify
from conductor.agents.own_files import Records
from conductor.agents.spending import Tally
from conductor.agents.stream import Agent, Command, Launch, describe_use, model_option, quoted
from conductor.files import Json
from conductor.journal.values import Failure, Usage

_CLOCK_TIME = re.compile(r"[Tt]ry again at (?:(\w{3}) (\d+)\w*, (\d{4}) )?(\d+:\d\d [AP]M)")
# Its errors have no code, only the wording of codex-rs/protocol/src/error.rs.
_FOR_A_PERSON = re.compile(
    r"Missing environment variable|Quota exceeded\. Check your plan|To use Codex with your ChatGPT"
    r"|workspace is out of credits|You hit your spend cap|sandbox was required but not provided"
)
_LOGIN = re.compile(r"access token could not be refreshed|sign in again")
_CUT_SHORT = re.compile(r"Incomplete response returned")
_LIMIT = re.compile(r"You.ve hit your usage limit|[Rr]ate limit (reached|exceeded)")
_OUTAGE = re.compile(
    r"model is at capacity|experiencing high demand|stream disconnected before completion"
    r"|Error while reading the server response|waiting for network"
)
_REFUSED_CALL = re.compile(r"\S+ ERROR codex_core::tools.*?(patch rejected|`(.*)` rejected)")


class Codex(Agent):
    name = "codex"
    package = "@openai/codex"
    remedy = "Run `codex login`, or set a valid CODEX_API_KEY."

    def __init__(self) -> None:
        super().__init__()
        self._tally = Tally()
        self._records = Records("token_usage_record")
        self._thread = ""
        self._days: set[date] = set()
        self._is_ours: dict[Path, bool] = {}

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

    @classmethod
    def how_to_allow(cls, denied: str) -> str:
        if denied.startswith("edit"):
            return 'add "--add-dir" and the folder to `args` under [agents.codex]'
        return 'give it a `prefix_rule` with `decision = "allow"` in ~/.codex/rules'

    def read_event(self, event: Json) -> Iterable[str]:
        match event.get("type"):
            case "thread.started":
                self._thread = str(event.get("thread_id") or "")
                self._days.add(date.today())
            case "turn.started":
                self.is_finished = False
            case "item.started":
                yield from self._read_start(event["item"])
            case "item.completed":
                yield from self._read_item(event["item"])
            case "turn.completed":
                self._tally.total = _usage(event["usage"]) if "usage" in event else None
                self.is_finished = True
            case "turn.failed":
                yield self._fails(_failure(event["error"]["message"]))
            case "error":  # also sent for retries and warnings
                failure = _failure(event["message"])
                is_repeated = re.match(r"Reconnecting\.+ [2-9]", failure.message)
                if failure.kind in ("setup", "login") and is_repeated:
                    yield self._fails(failure)
                else:
                    yield self._retries(failure, is_outage=not _LIMIT.search(failure.message))
        self.usage = self._tally.usage

    def _read_start(self, item: Json) -> Iterable[str]:
        if item["type"] == "command_execution":
            self.commands.add(item.get("id", ""))
            yield self._uses("shell", item)

    def _read_item(self, item: Json) -> Iterable[str]:
        match item["type"]:
            case "command_execution":
                self.has_used_tools = True
                self.commands.discard(item.get("id", ""))
                self._tally.saw_tool_call(item.get("command"), item.get("aggregated_output"))
                if item.get("status") == "declined":
                    self._denies(describe_use("shell", item))
                yield from quoted(item.get("aggregated_output"))
            case "file_change":
                target = {"path": ", ".join(change["path"] for change in item["changes"])}
                self._tally.saw_tool_call(item["changes"], None)
                if item.get("status") == "failed":
                    self._denies(describe_use("edit", target))
                yield self._uses("edit", target)
            case "mcp_tool_call" | "collab_tool_call" | "web_search":
                self._tally.saw_tool_call(item.get("arguments"), item.get("result"))
                yield self._uses(item.get("tool") or item["type"], item.get("arguments") or item)
            case "agent_message":
                yield self._says(item["text"])
            case "reasoning":
                yield ""  # the model is answering again

    def read_diagnostic(self, line: str) -> None:
        if refused := _REFUSED_CALL.match(line[:2000]):  # it sends no event for this
            self._denies(f"shell {refused[2]}" if refused[2] else "edit")

    def read_records(self) -> None:
        """Each sub-agent has a file of its own, whose first line names the thread above it."""
        if not self._thread:
            return
        home = Path(self._env.get("CODEX_HOME") or Path(self._env["HOME"], ".codex"))
        self._days.add(date.today())
        for day in self._days:
            for path in set(home.glob(f"sessions/{day:%Y/%m/%d}/*.jsonl")) - set(self._is_ours):
                with path.open("rb") as file:
                    if (first := file.readline()).endswith(b"\n"):
                        self._is_ours[path] = self._thread.encode() in first
        for record in self._records.new_in(path for path, ours in self._is_ours.items() if ours):
            if record["type"] == "token_usage_record":
                request = record["payload"]
                self._tally.requests[request["response_id"]] = _usage(request["usage"])
        self.usage = self._tally.usage


def _usage(counts: Json) -> Usage:
    return Usage(int(counts["input_tokens"]), int(counts["output_tokens"]))


def _failure(message: str) -> Failure:
    if _FOR_A_PERSON.search(message):
        return Failure("setup", message)
    if _LOGIN.search(message):
        return Failure("login", message)
    if _CUT_SHORT.search(message):  # worded as a lost connection
        return Failure("error", message)
    if _LIMIT.search(message):
        return Failure("limit", message, _reset_time(message))
    status = re.search(r"status:? (\d{3})", message)
    return classify(message, int(status[1]) if status else _OUTAGE.search(message) and 503)


def _reset_time(message: str) -> float | None:
    """Codex gives the local time to the minute, with a date only if it is not today."""
    if not (found := _CLOCK_TIME.search(message)):
        return None
    now = datetime.now()
    day = " ".join(found.groups()[:3]) if found[1] else now.strftime("%b %d %Y")
    moment = datetime.strptime(f"{day} {found[4]}", "%b %d %Y %I:%M %p") + timedelta(minutes=1)
    is_tomorrow = not found[1] and moment < now - timedelta(hours=1)
    return (moment + timedelta(days=is_tomorrow)).timestamp()
