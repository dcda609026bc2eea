"""Claude Code."""

import json
from collections.abc import Iterable
from functools import reduce

from conductor.agents.failures import classify
from conductor.agents.spending import CHARACTERS_PER_TOKEN, claude_estimate
from conductor.agents.stream import Agent, Command, Launch, describe_use, model_option, quoted
from conductor.files import Json
from conductor.journal.values import Failure, Usage

# Its name for an error beats the HTTP status: an empty account is a 400.
_STATUS_OF_ERROR = {
    "authentication_failed": 401,
    "billing_error": 402,
    "oauth_org_not_allowed": 403,
    "account_on_hold": 403,
    "verification_required": 403,
    "cloud_credential_error": 401,
    "model_not_found": 404,
    "rate_limit": 429,
    "server_error": 500,
    "overloaded": 529,
}
# Any other value of these fields of a result means that the turn was cut short.
_GOOD_ENDINGS = {
    "subtype": (None, "success"),
    "terminal_reason": (None, "completed", "stop_hook_prevented"),
    "stop_reason": (None, "end_turn", "stop_sequence"),
}
_BUDGET_OPTION = "--max-budget-usd"
_BUDGET_VARIABLE = "CONDUCTOR_BUDGET_LEFT"
_EDIT_TOOLS = ("Write", "Edit", "NotebookEdit")


class Claude(Agent):
    name = "claude"
    package = "@anthropic-ai/claude-code"
    remedy = "Run `claude` and log in, or set a valid ANTHROPIC_API_KEY."
    reports_cost = True

    def __init__(self) -> None:
        super().__init__()
        self._reported = Usage()  # up to the last result
        self._estimated: dict[str, Usage] = {}  # since then, by message
        self._written: dict[str, int] = {}  # characters, by message
        self._calls: dict[str, str] = {}  # those without a result yet, by their ids
        self._status: int | None = None
        self._resets_at: float | None = None  # set while a subscription's limit holds
        self._has_ended_turn = False
        self._has_had_tasks = False
        self._has_sub_agents = False
        self._has_own_budget = False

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
        env: dict[str, str | None] = {
            # Its shell gives up after two minutes, and `conductor bus lock` may wait five.
            "BASH_DEFAULT_TIMEOUT_MS": "360000",
            # Else it ends a long background build by itself, and exits as if all were done.
            "CLAUDE_CODE_PRINT_BG_WAIT_CEILING_MS": "0",
            _BUDGET_VARIABLE: None,
        }
        if launch.budget_left is not None:
            amount = f"{max(launch.budget_left, 1e-6):.6f}".rstrip("0").rstrip(".")  # never 0
            arguments += [_BUDGET_OPTION, amount]
            env[_BUDGET_VARIABLE] = amount
        return Command(arguments, env, {})

    @classmethod
    def how_to_allow(cls, denied: str) -> str:
        tool, _, target = denied.partition(" ")
        if tool not in (*_EDIT_TOOLS, "Bash"):
            return f'add "--allowedTools", "{tool}" to `args` under [agents.claude]'
        if tool != "Bash" and target.startswith("/"):
            folder = json.dumps(target.rpartition("/")[0] or "/", ensure_ascii=False)
            return f'add "--add-dir", {folder} to `args` under [agents.claude]'
        return (
            "remove your deny rule for it; for a file that Claude Code itself protects, add "
            '"--permission-mode", "bypassPermissions" to `args` under [agents.claude]'
        )

    def prepare(self, argv: list[str], env: dict[str, str]) -> tuple[list[str], dict[str, str]]:
        # A cap in the user's `args` is one attempt's, and says nothing of the run's budget.
        caps = sum(word.startswith(_BUDGET_OPTION) for word in argv)
        self._has_own_budget = caps > (_BUDGET_VARIABLE in env)
        return super().prepare(argv, env)

    def read_event(self, event: Json) -> Iterable[str]:
        match event.get("type"), event.get("subtype"):
            case "system", "init":
                self._set_turn(has_ended=False)
            case "system", "api_retry":
                yield self._read_retry(event)
            case "system", "background_tasks_changed":
                self._read_tasks(event["tasks"])
            case "system", "permission_denied":  # the result lists them too, if it comes
                if call := self._calls.get(event.get("tool_use_id", "")):
                    self._denies(call)
            case "system", "task_notification":
                if self._has_ended_turn and event.get("status") == "stopped":
                    self._cut_short = "it gave up waiting for a background task"
                    self._set_turn(has_ended=False)
            case "rate_limit_event", _:
                limit = event.get("rate_limit_info", event)
                # On paid extra usage the limit is reached too, but requests go through.
                holds = limit.get("status") == "rejected" and not limit.get("isUsingOverage")
                self._resets_at = float(limit.get("resetsAt") or 0) if holds else None
            case "assistant", _:
                yield from self._read_message(event)
            case "user", _:
                content = event["message"]["content"]
                for block in content if isinstance(content, list) else ():
                    self.commands.discard(id := block.get("tool_use_id"))
                    self._calls.pop(id, None)
                    yield from quoted(block.get("content"))
            case "result", _:
                yield from self._read_result(event)

    def read_diagnostic(self, line: str) -> None:
        if line.startswith("Budget limit reached"):  # by a sub-agent, while it rests
            self._fails(self._out_of_budget(line.strip()))

    def _out_of_budget(self, message: str) -> Failure:
        return Failure("error" if self._has_own_budget else "budget", message)

    def _read_retry(self, event: Json) -> str:
        status, error = event.get("error_status"), event.get("error")
        if not status and error != "cloud_credential_error":
            return self._retries(Failure("limit", "no answer from the API"), is_outage=True)
        failure = Failure.of_status(
            _STATUS_OF_ERROR.get(str(error), status), f"HTTP {status}: {error}", self._resets_at
        )
        # The first 401 may only be a login token that is being renewed.
        if failure.kind in ("setup", "login") and event.get("attempt", 1) > 1:
            return self._fails(failure)
        return self._retries(failure, is_outage=status != 429)

    def _read_tasks(self, tasks: list[Json]) -> None:
        """A command may be a server, which never ends. A sub-agent always does."""
        commands = [
            task
            for task in tasks
            if not any(word in task.get("task_type", "") for word in ("agent", "workflow"))
        ]
        self.background = [str(task.get("description") or "a command") for task in commands]
        self._has_sub_agents = len(commands) < len(tasks)
        self._has_had_tasks |= bool(tasks)
        self._set_turn(self._has_ended_turn)

    def _set_turn(self, has_ended: bool) -> None:
        """A background task that ends wakes it for another turn, even after a result."""
        self._has_ended_turn = has_ended
        self.is_finished = bool(self.failure) or (has_ended and not self._has_had_tasks)
        self.is_resting = has_ended and not self.is_finished and not self._has_sub_agents

    def _cannot_read(self, kind: str) -> str:
        self._has_ended_turn = False
        return super()._cannot_read(kind)

    def _read_message(self, event: Json) -> Iterable[str]:
        is_sub_agent = bool(event.get("parent_tool_use_id"))
        if not is_sub_agent:
            self._set_turn(has_ended=False)
            self._status = _STATUS_OF_ERROR.get(event.get("error") or "")
        message = event["message"]
        if not event.get("error"):  # else the program wrote it, and not the model
            self._estimate(message)
        for block in message["content"]:
            if block["type"] == "text":
                yield block["text"] if is_sub_agent else self._says(block["text"])
            elif block["type"] == "tool_use":
                id = block.get("id", "")
                self._calls[id] = describe_use(block["name"], block["input"])
                if block["name"] == "Bash":
                    self.commands.add(id)
                yield self._uses(block["name"], block["input"])

    def _estimate(self, message: Json) -> None:
        """A message comes once for each block, with the count of output that it began with."""
        id = message.get("id", "")
        self._written[id] = self._written.get(id, 0) + sum(
            len(str(block.get("text") or block.get("thinking") or block.get("input") or ""))
            for block in message["content"]
        )
        self._estimated[id] = claude_estimate(
            message.get("model") or "",
            message.get("usage") or {},
            least_output=self._written[id] // CHARACTERS_PER_TOKEN,
        )
        self.usage = reduce(Usage.plus, self._estimated.values(), self._reported)

    def _read_result(self, event: Json) -> Iterable[str]:
        self._read_total(event)
        self.commands.clear()
        for denial in event.get("permission_denials") or []:
            self._denies(describe_use(denial.get("tool_name", "a tool"), denial.get("tool_input")))
        text = str(event.get("result") or "")
        if failure := self._failure(event, text):
            yield self._fails(failure)
            return
        self._set_turn(has_ended=True)
        if text and text != self.summary:
            yield self._says(text)

    def _read_total(self, event: Json) -> None:
        """`modelUsage` and the cost cover all turns and sub-agents; `usage` only the last turn."""
        inputs = ("inputTokens", "cacheReadInputTokens", "cacheCreationInputTokens")
        if models := (event.get("modelUsage") or {}).values():
            total = Usage(
                sum(int(model.get(key) or 0) for model in models for key in inputs),
                sum(int(model.get("outputTokens") or 0) for model in models),
            )
        else:
            total = self._reported.plus(claude_estimate("", event.get("usage") or {}))
        if (cost := event.get("total_cost_usd")) is None:
            cost = self.usage.cost_usd or total.cost_usd
            total = total._replace(cost_usd=cost, is_estimate=bool(cost))
        else:
            total = total._replace(cost_usd=float(cost), is_estimate=False)
        if total.tokens or total.cost_usd or not self.usage.tokens:  # a crash reports zeros
            self.usage = self._reported = total
            self._estimated.clear()

    def _failure(self, event: Json, text: str) -> Failure | None:
        errors = "; ".join(map(str, event.get("errors") or []))
        message = text or errors or str(event.get("subtype"))
        if event.get("subtype") == "error_max_budget_usd":
            return self._out_of_budget(message)
        # `subtype` says "success" even after an error of the API.
        if event.get("is_error", event.get("subtype") != "success"):
            status = self._status or event.get("api_error_status")
            is_limited = self._resets_at is not None and event.get("subtype") != "error_max_turns"
            return classify(message, status or (429 if is_limited else None), self._resets_at)
        for field, good in _GOOD_ENDINGS.items():
            if event.get(field) not in good:
                return Failure("error", f"its turn was cut short ({event[field]})")
        return None
