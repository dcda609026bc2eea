"""Gemini CLI."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from string import Template

from conductor.agents.failures import classify
from conductor.agents.own_files import Records, parse_settings
from conductor.agents.spending import Tally
from conductor.agents.stream import Agent, Command, Launch, describe_use, model_option, quoted
from conductor.files import Json
from conductor.journal.values import Failure, Usage

# At the lowest priority, so that any rule of the user's wins.
_POLICY = """\
[[rule]]
toolName = ["run_shell_command", "activate_skill"]
decision = "allow"
priority = 0
allowRedirection = true
"""
_SETUP_EXITS = {
    41: "no way to log in is set up",
    44: "its sandbox cannot start",
    52: "its settings are invalid",
    55: "it does not trust the folder",
}
_STATUS_OF_EXIT = {status % 256: status for status in (401, 402, 403, 404, 429, 500, 502, 503, 504)}
_STATUS_OF_ERROR = {
    "UnauthorizedError": 401,
    "FatalAuthenticationError": 403,
    "ForbiddenError": 403,
    "ValidationRequiredError": 403,
    "ModelNotFoundError": 404,
    "TerminalQuotaError": 429,
    "RetryableQuotaError": 429,
}
_SYSTEM_SETTINGS = (
    "/etc/gemini-cli/settings.json",
    "/Library/Application Support/GeminiCli/settings.json",
)


class Gemini(Agent):
    name = "gemini"
    package = "@google/gemini-cli"
    remedy = (
        "Run `gemini` in the project, log in and trust the folder, or set a valid GEMINI_API_KEY."
    )

    def __init__(self) -> None:
        super().__init__()
        self._reply = ""
        self._calls: dict[str, tuple[str, object]] = {}
        self._status: int | None = None
        self._session = ""
        self._tally = Tally()
        self._records = Records('"tokens"')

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

    @classmethod
    def how_to_allow(cls, denied: str) -> str:
        tool, _, target = denied.partition(" ")
        rule = 'a rule with `decision = "allow"`'
        if tool == "run_shell_command":
            also = " and `allowCommandSubstitution = true`" if re.search(r"\$\(|`", target) else ""
            return f"give its `commandPrefix` {rule}{also} in ~/.gemini/policies"
        if target.startswith("/"):
            return 'add "--include-directories" and the folder to `args` under [agents.gemini]'
        if tool in ("write_file", "replace", "read_file"):
            return (
                "remove your deny rule for it from ~/.gemini/policies; no rule opens a file that "
                "Gemini itself protects, so give that to another `agent`"
            )
        return f"give {tool} {rule} in ~/.gemini/policies"

    def prepare(self, argv: list[str], env: dict[str, str]) -> tuple[list[str], dict[str, str]]:
        """`--policy` replaces the user's policies, so they are named too: first, to win a tie."""
        super().prepare(argv, env)
        if "--policy" not in argv:
            return argv, env
        theirs = self._policy_paths() or [str(self._home / "policies")]
        at = argv.index("--policy")
        return [*argv[:at], *(w for path in theirs for w in ("--policy", path)), *argv[at:]], env

    @property
    def _home(self) -> Path:
        home = self._env.get("GEMINI_CLI_HOME") or self._env.get("HOME") or Path.home()
        return Path(home, ".gemini")

    def _policy_paths(self) -> list[str]:
        env, paths = self._env, []
        system = env.get("GEMINI_CLI_SYSTEM_SETTINGS_PATH")
        for file in (
            self._home / "settings.json",
            Path(env.get("PWD", ""), ".gemini/settings.json"),
            *map(Path, [system] if system else _SYSTEM_SETTINGS),
        ):
            with suppress(OSError, ValueError, TypeError):  # it reports bad settings itself
                listed = parse_settings(file.read_text("utf-8")).get("policyPaths", [])
                paths += [Template(path).safe_substitute(env) for path in listed]
        return paths

    def read_event(self, event: Json) -> Iterable[str]:
        match event.get("type"):
            case "init":
                self._session = str(event.get("session_id") or "")
            case "message" if event["role"] == "assistant":
                self._reply += event["content"]  # it arrives in pieces
                self._says(self._reply)
                self._cut_short, self._status = "", None
                yield ""
            case "tool_use":
                yield from self._end_reply()
                id, tool = event.get("tool_id", ""), event["tool_name"]
                self._calls[id], self._status = (tool, event.get("parameters")), None
                if tool == "run_shell_command":
                    self.commands.add(id)
                # A hook that stops it, or a full context window, shows in no other way.
                self._cut_short = "it stopped after a tool call, with no reply"
                yield self._uses(*self._calls[id])
            case "tool_result":
                yield from self._read_tool_result(event)
            case "error":
                yield from self._end_reply()
                self._cut_short = message = str(event["message"])
                if event.get("severity") != "warning" or "Loop detected" in message:
                    self.failure = self.failure or _failure(message, None)
                yield f"! {message}"
            case "result":
                yield from self._end_reply()
                yield from self._read_result(event)
        self.usage = self._tally.usage

    def _read_tool_result(self, event: Json) -> Iterable[str]:
        id, error = event.get("tool_id", ""), event.get("error") or {}
        tool, arguments = self._calls.pop(id, (id.partition("__")[0], None))
        self.commands.discard(id)
        self._tally.saw_tool_call(arguments, event.get("output"))
        is_outside = error.get("message", "").startswith("Path not in workspace")
        if is_outside or error.get("type") in ("tool_not_registered", "policy_violation"):
            self._denies(describe_use(tool, arguments))
        yield from quoted(event.get("output") or error.get("message"))

    def _read_result(self, event: Json) -> Iterable[str]:
        if counts := event.get("stats"):
            inputs = int(counts.get("input_tokens", 0))
            with_thoughts = int(counts.get("total_tokens", 0)) - inputs
            outputs = max(int(counts.get("output_tokens", 0)), with_thoughts)
            self._tally.total = Usage(inputs, outputs)
        if error := event.get("error"):
            status = _STATUS_OF_ERROR.get(error.get("type"), self._status)
            yield self._fails(_failure(error["message"], status))
        elif not self.failure and (event["status"] != "success" or self._cut_short):
            yield self._fails(Failure("error", self._cut_short or "it ended with an error"))
        self.is_finished = True

    def _end_reply(self) -> list[str]:
        reply, self._reply = self._reply, ""
        return [reply] if reply else []

    def read_diagnostic(self, line: str) -> None:
        if retry := re.match(r"Attempt \d+ failed(?: with (?:status )?(\d{3}))?", line):
            status = int(retry[1] or 503)  # it retries only what may pass
            message = f"HTTP {status}" if retry[1] else line[:300].strip()
            self._retries(Failure.of_status(status, message), is_outage=status != 429)
        elif logged := re.match(r"  status: (\d{3})\b", line):  # the result leaves it out
            self._status = int(logged[1])

    def read_exit(self, code: int) -> None:
        if code in _SETUP_EXITS:
            self._fails(Failure("setup", _SETUP_EXITS[code]))
        elif code in _STATUS_OF_EXIT and self.failure:
            self._fails(_failure(self.failure.message, _STATUS_OF_EXIT[code]))

    def read_records(self) -> None:
        if not self._session:
            return
        own = self._home.glob(f"tmp/*/chats/session-*-{self._session[:8]}.jsonl")
        of_sub_agents = self._home.glob(f"tmp/*/chats/{self._session}/*.jsonl")
        for message in self._records.new_in([*own, *of_sub_agents]):
            if counts := message.get("tokens"):
                outputs = int(counts["output"]) + int(counts.get("thoughts", 0))
                self._tally.requests[message["id"]] = Usage(int(counts["input"]), outputs)
        self.usage = self._tally.usage


def _failure(message: str, status: int | None) -> Failure:
    return classify(message, 429 if "exhausted your" in message else status)
