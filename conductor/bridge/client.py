"""Takes what the agent sends during a turn: its updates, and its requests for permission."""

import re
from typing import Any

from acp import schema

from conductor.agents import acp_events as events
from conductor.bridge.output import emit
from conductor.bridge.permissions import WRITING, ToolCall, is_allowed

_Update = schema.ToolCallStart | schema.ToolCallProgress | schema.ToolCallUpdate
_PATH_KEYS = ("path", "file_path", "filePath", "filepath", "fileName", "source", "destination")
_LONGEST_OUTPUT = 20000
# How Copilot and opencode fail a call that the user's own rules deny. They ask nobody about it.
_DENIED_BY_RULE = re.compile(
    r"Permission to \w+ this \w+ was denied|The user has specified a rule which prevents"
)


class Client:
    """It offers no files and no terminal, so the agent uses its own tools and its own rules."""

    def __init__(self, orders: events.Orders) -> None:
        self.is_cancelled = False
        self.has_unanswered_refusal = False  # the model has said nothing since
        self._orders = orders
        self._open: dict[str, ToolCall] = {}
        self._shown: set[str] = set()

    async def session_update(self, session_id: str, update: object, **_: Any) -> None:
        match update:
            case schema.AgentMessageChunk(content=schema.TextContentBlock(text=text)) if text:
                if text.strip() and not events.PROGRAM_NOTICE.match(text):
                    self.has_unanswered_refusal = False
                emit(events.Said(text))
            case schema.ToolCallStart() | schema.ToolCallProgress():
                self._follow(update)
            case schema.UsageUpdate(used=used, cost=cost):
                dollars = cost.amount if cost and cost.currency.upper() == "USD" else None
                emit(events.Measured(used, dollars))
            case schema.SessionUpdateNotice(title=title, description=description):
                emit(events.Noted(f"{title} {description or ''}".rstrip()))
            case _:
                emit(events.Busy())

    def _follow(self, update: schema.ToolCallStart | schema.ToolCallProgress) -> None:
        id = update.tool_call_id
        call = self._open[id] = _updated(self._open.get(id, ToolCall()), update)
        # Some agents announce a call before they know its arguments.
        is_known = call.command if call.kind == "execute" else call.paths
        if is_known or update.status not in (None, "pending"):
            self._show(id, call)
        if update.status in ("completed", "failed"):
            del self._open[id]
            self._shown.remove(id)
            emit(events.Returned(id, output := _output(update)[:_LONGEST_OUTPUT]))
            if update.status == "failed" and _DENIED_BY_RULE.match(output):
                emit(events.Refused(call.summary + events.BY_OWN_RULE))
        else:
            emit(events.Busy())

    def _show(self, id: str, call: ToolCall) -> None:
        if id not in self._shown:
            self._shown.add(id)
            emit(events.Called(id, call.kind, call.detail))

    async def request_permission(
        self,
        session_id: str,
        tool_call: schema.ToolCallUpdate,
        options: list[schema.PermissionOption],
        **_: Any,
    ) -> schema.RequestPermissionResponse:
        if self.is_cancelled:
            return _answer(None)
        announced = self._open.get(tool_call.tool_call_id, ToolCall())
        call = _updated(announced, tool_call)
        # Copilot asks to "read" each path outside its folder that a command or an edit names.
        if announced.kind in ("execute", *WRITING) and call.kind not in WRITING:
            call = call._replace(kind=announced.kind)
        self._show(tool_call.tool_call_id, call)
        # An "always" would be written into the user's own settings.
        offered = {option.kind: option.option_id for option in reversed(options)}
        if "allow_once" in offered and is_allowed(call, self._orders):
            return _answer(offered["allow_once"])
        self.has_unanswered_refusal = True
        emit(events.Refused(call.summary))
        return _answer(offered.get("reject_once"))


def _answer(option_id: str | None) -> schema.RequestPermissionResponse:
    if option_id is None:
        return schema.RequestPermissionResponse(outcome=schema.DeniedOutcome(outcome="cancelled"))
    chosen = schema.AllowedOutcome(outcome="selected", option_id=option_id)
    return schema.RequestPermissionResponse(outcome=chosen)


def _updated(call: ToolCall, update: _Update) -> ToolCall:
    """An update holds only what has changed."""
    arguments = update.raw_input if isinstance(update.raw_input, dict) else {}
    paths = [
        *call.paths,
        *(location.path for location in update.locations or ()),
        *(p.path for p in update.content or () if isinstance(p, schema.FileEditToolCallContent)),
        *(arguments[key] for key in _PATH_KEYS if isinstance(arguments.get(key), str)),
    ]
    command = arguments.get("command") or call.command
    return ToolCall(
        update.kind or call.kind,
        update.title or call.title,
        " ".join(map(str, command)) if isinstance(command, list) else str(command),
        tuple(dict.fromkeys(paths)),
    )


def _output(update: _Update) -> str:
    texts = [
        part.content.text
        for part in update.content or ()
        if isinstance(part, schema.ContentToolCallContent)
        and isinstance(part.content, schema.TextContentBlock)
    ]
    raw = update.raw_output
    if isinstance(raw, dict):
        raw = raw.get("message") or raw.get("error")
    return "\n".join(texts) or str(raw or "")
