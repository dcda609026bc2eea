"""opencode."""

import json
import re
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path

from conductor.agents.failures import classify
from conductor.agents.own_files import parse_settings
from conductor.agents.stream import Agent, Command, Launch, describe_use, model_option, quoted
from conductor.files import Json
from conductor.journal.values import Failure, Usage

_STREAM_ERROR = re.compile(
    r'timestamp=\S+ level=ERROR .*message="stream error".* small=false .*error="(.*)"'
)
_SETTINGS = "OPENCODE_CONFIG_CONTENT"
_OUR_RULES = "CONDUCTOR_OPENCODE_RULES"  # until `prepare` joins them to the user's
_OUTSIDE = "external_directory"
_UNKNOWN_MODEL = re.compile(r'timestamp=\S+ level=ERROR .*?ProviderModelNotFoundError: ([^"]*)')
_USAGE_OF_SUB_AGENTS = """
    WITH RECURSIVE below AS (
        SELECT * FROM session WHERE parent_id = ?
        UNION SELECT session.* FROM session JOIN below ON session.parent_id = below.id
    )
    SELECT total(tokens_input + tokens_cache_read + tokens_cache_write),
        total(tokens_output + tokens_reasoning), sum(cost)
    FROM below
"""


class Opencode(Agent):
    name = "opencode"
    package = "opencode-ai"
    remedy = (
        "Run `opencode auth login`, or set your provider's API key; check the model's name too."
    )
    reports_cost = True

    def __init__(self) -> None:
        super().__init__()
        self._session = self._unknown_model = ""
        self._own_usage = self._sub_agents_usage = Usage()

    @staticmethod
    def command(launch: Launch) -> Command:
        permission: Json = {_OUTSIDE: {"*": "deny", f"{launch.bus}/*": "allow"}}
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
        return Command(arguments, {_OUR_RULES: json.dumps(permission)}, {})

    @classmethod
    def how_to_allow(cls, denied: str) -> str:
        tool, _, target = denied.partition(" ")
        if target.startswith("/") and tool != "bash":
            return f"allow it as `permission.{_OUTSIDE}` in {_SETTINGS}"
        rule = "edit" if tool in ("write", "apply_patch") else tool
        also = f", and any outside folder as `permission.{_OUTSIDE}` in {_SETTINGS}"
        return f"allow it as `permission.{rule}` in opencode.json{also if tool == 'bash' else ''}"

    def prepare(self, argv: list[str], env: dict[str, str]) -> tuple[list[str], dict[str, str]]:
        env = dict(env)
        ours = json.loads(env.pop(_OUR_RULES, "{}"))
        try:
            settings = parse_settings(env.get(_SETTINGS) or "{}")
            settings["permission"] = _join_rules(settings.get("permission", {}), ours)
            # Else a permission that nobody is there to grant ends the run.
            experimental = {"continue_loop_on_deny": True, **settings.get("experimental", {})}
        except (ValueError, TypeError) as error:
            raise ValueError(f"{_SETTINGS} cannot be read: {error}") from None
        env[_SETTINGS] = json.dumps(settings | {"experimental": experimental}, ensure_ascii=False)
        return super().prepare(argv, env)

    def read_event(self, event: Json) -> Iterable[str]:
        part = event.get("part") or {}
        self._session = self._session or str(event.get("sessionID") or "")
        match event.get("type"):
            case "step_start":
                self.is_resting, self._cut_short = False, ""
                yield ""
            case "text":
                yield self._says(part["text"])
            case "tool_use":
                state = part["state"]
                yield self._uses(part["tool"], state.get("input"))
                yield from quoted(state.get("output") or state.get("error"))
                if re.search("rejected permission|rule which prevents", state.get("error") or ""):
                    self._denies(describe_use(part["tool"], state.get("input")))
            case "step_finish":
                self._read_step(part)
            case "error" if event["error"].get("name") == "ContextOverflowError":
                self.is_resting, self._cut_short = False, "its context window is full"
                yield f"! {self._cut_short}"  # it may yet make room and go on
            case "error":
                yield self._fails(self.failure or _failure(event["error"]))

    def _read_step(self, step: Json) -> None:
        tokens = step["tokens"]
        inputs = int(tokens["input"] + sum(tokens.get("cache", {}).values()))
        outputs = int(tokens["output"] + tokens.get("reasoning", 0))
        self._own_usage = self._own_usage.plus(Usage(inputs, outputs, step.get("cost")))
        self.usage = self._own_usage.plus(self._sub_agents_usage)
        # It has no final event, and also stops like this after summarising a long conversation.
        self.is_resting = step["reason"] == "stop"
        self._cut_short = f"its last step was cut short ({step['reason']})"

    def read_diagnostic(self, line: str) -> None:
        if unknown := _UNKNOWN_MODEL.match(line[:2000]):
            self._unknown_model = unknown[1]
        elif not self.failure and (error := _STREAM_ERROR.match(line[:2000])):
            self.is_resting = False
            self._retries(classify(error[1], 429))

    def read_exit(self, code: int) -> None:
        # Its event says only "unexpected server error", and may come before the log's line.
        if self._unknown_model and self.failure and self.failure.kind == "error":
            self._fails(Failure("setup", self._unknown_model))

    def read_records(self) -> None:
        """Its stream leaves out what sub-agents use."""
        if not self._session:
            return
        import sqlite3  # here, so that the other agents' workers start without it

        data = self._env.get("XDG_DATA_HOME") or Path(self._env["HOME"], ".local/share")
        file = Path(data, "opencode", self._env.get("OPENCODE_DB") or "opencode.db")
        with (
            suppress(sqlite3.Error),
            closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", timeout=0.1, uri=True)) as db,
        ):
            inputs, outputs, cost = db.execute(_USAGE_OF_SUB_AGENTS, [self._session]).fetchone()
            self._sub_agents_usage = Usage(int(inputs), int(outputs), cost)
            self.usage = self._own_usage.plus(self._sub_agents_usage)


def _join_rules(theirs: Json | str, ours: Json) -> Json:
    """The last rule that matches decides, so every denial is put after what it must beat."""
    rules = _as_rules(theirs)
    is_all_denied = rules.get("*") == "deny"
    outside = dict(ours.get(_OUTSIDE, {}))
    for pattern, action in _as_rules(rules.get(_OUTSIDE, "deny" if is_all_denied else {})).items():
        if action == "deny":
            outside.pop(pattern, None)
        outside[pattern] = action
    return {k: v for k, v in rules.items() if k not in ours} | ours | {_OUTSIDE: outside}


def _as_rules(permission: Json | str) -> Json:
    return {"*": permission} if isinstance(permission, str) else dict(permission)


def _failure(error: Json) -> Failure:
    data = error.get("data") or {}
    message = str(data.get("message") or error.get("name"))
    is_unpaid = "insufficient_quota" in str(data.get("responseBody"))
    if is_unpaid or re.match("Provider|Config", str(error.get("name"))):
        return Failure("setup", message)
    wait = str((data.get("responseHeaders") or {}).get("retry-after", ""))
    status = data.get("statusCode") or (503 if data.get("isRetryable") else None)
    return classify(message, status, time.time() + int(wait) if wait.isdigit() else None)
