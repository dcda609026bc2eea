"""Reads a model's tool calls, in OpenAI's or Anthropic's form."""

import json
from typing import Any, NamedTuple

from conductor.durable.calls import as_stored
from conductor.errors import ConductorError
from conductor.files import decode_for_use, tidy_syntax
from conductor.journal.message import MAX_MESSAGE_BYTES

_CALLS = (None, "function", "function_call", "tool_use")
_FORM = (
    "Give a JSON list of `tool_calls` or `tool_use` blocks, or the assistant message that holds "
    "them."
)


class Request(NamedTuple):
    id: str
    name: str
    arguments: Any
    problem: str | None = None


def read_requests(data: bytes, name: str) -> list[Request]:
    try:
        value = json.loads(tidy_syntax(decode_for_use(data, name)))
    except (ValueError, RecursionError) as error:
        raise ConductorError(f"{name} is not valid JSON: {error}. {_FORM}") from None
    if isinstance(message := _keys(value), dict):
        content = message.get("content")
        is_message = "role" in message or "tool_calls" in message or isinstance(content, list)
        value = (
            message.get("tool_calls") or (content if isinstance(content, list) else [])
            if is_message
            else None
        )
    if not isinstance(value, list) or not all(isinstance(block, dict) for block in value):
        raise ConductorError(f"{name} holds no tool calls. {_FORM}")
    blocks = [block for block in map(_keys, value) if _kind(block) in _CALLS]
    return [_request(block, f"{name}: call {number}") for number, block in enumerate(blocks, 1)]


def _kind(block: dict[str, Any]) -> str | None:
    return str(block["type"]).strip().lower() if block.get("type") else None


def _keys(value: Any) -> Any:
    return {key.lower(): item for key, item in value.items()} if isinstance(value, dict) else value


def _request(block: dict[str, Any], place: str) -> Request:
    call_id = block.get("call_id") or block.get("id")
    if not isinstance(call_id, str) or not call_id:
        raise ConductorError(f"{place} has no id. {_FORM}")
    call = _keys(block["function"]) if isinstance(block.get("function"), dict) else block
    name, arguments = str(call.get("name") or ""), call.get("input", call.get("arguments", {}))
    text = arguments if isinstance(arguments, str) else json.dumps(arguments, ensure_ascii=False)
    if len(text.encode(errors="replace")) > MAX_MESSAGE_BYTES:
        raise ConductorError(
            f"{place} has arguments over the limit of 1 MB. Pass a file's path instead."
        )
    try:
        arguments = as_stored(json.loads(text.strip() or "{}"))
    except (ValueError, RecursionError) as error:
        return Request(call_id, name, text, f"Malformed arguments: not valid JSON ({error}).")
    problem = (
        None if isinstance(arguments, dict) else "Malformed arguments: they must be a JSON object."
    )
    return Request(call_id, name, arguments, problem)
