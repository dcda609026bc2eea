"""One item of a model's reply: a call for the client, one that needs no answer, or unknown."""

import json
from collections.abc import Mapping
from enum import StrEnum
from typing import Any, NamedTuple

from conductor.durable.values import as_stored
from conductor.errors import ConductorError
from conductor.files import Json
from conductor.journal.message import MAX_MESSAGE_BYTES


class Provider(StrEnum):
    CHAT = "Chat Completions"
    RESPONSES = "Responses"
    ANTHROPIC = "Anthropic"
    GEMINI = "Gemini"
    INTERACTIONS = "Gemini Interactions"
    LANGCHAIN = "LangChain"


class Request(NamedTuple):
    id: str  # empty until the whole turn is read, if the provider gave none
    name: str
    arguments: Any
    problem: str | None
    provider: Provider
    item: Mapping[str, Any]  # as it came, for the reply

    @property
    def namespace(self) -> str | None:
        namespace = self.item.get("namespace") or self.item.get("toolset_name")
        return str(namespace) if namespace else None


class NotUnderstood(ConductorError):
    """Its text lacks the place and the remedy."""


CUT_OFF = "The reply was cut off within this call, so it was not run."
# OpenAI's own tools that the client runs: the name that each goes by, and where its arguments are.
_BUILT_IN = {
    "shell_call": ("shell", "action"),
    "local_shell_call": ("local_shell", "action"),
    "apply_patch_call": ("apply_patch", "operation"),
    "tool_search_call": ("tool_search", "arguments"),
}
# Words, media and the calls that a provider answers itself.
_NEEDS_NO_ANSWER = """
    text output_text input_text refusal reasoning thinking redacted_thinking thought compaction
    image image_url audio video file document text-plain container_upload fallback model_output
    web_search_call file_search_call code_interpreter_call image_generation_call mcp_call
    mcp_list_tools mcp_approval_response clock_call program additional_tools reasoning_deadline
    current_time_reminder configuration_update server_tool_use mcp_tool_use mcp_tool_listing
    server_tool_call code_execution_call google_maps_call google_search_call mcp_server_tool_call
    processing_call retrieval_call url_context_call user_input system_input
"""
# Without their underscores, as Gemini has two spellings. `toolCall` is run by the server.
_PASSIVE_PARTS = """
    text thought thoughtsignature inlinedata filedata executablecode codeexecutionresult toolcall
    toolresponse audiotranscription
"""
_ARGUMENTS = ("input", "arguments", "args")
_BESIDE_ARGUMENTS = ("id", "call_id", "type", "name", "index", "status", "caller", "namespace")


def fields(value: Any) -> Json:
    if not isinstance(value, dict):
        raise NotUnderstood("is not a JSON object")
    return {key.lower(): item for key, item in value.items()}


def kind_of(item: Mapping[str, Any]) -> str:
    return str(item.get("type") or "").strip().lower()


def read_item(item: Json) -> Request | None:
    """None for an item that needs no answer. Raises NotUnderstood."""
    match kind := kind_of(item):
        case "":
            return _untyped(item)
        case "function":
            return _function(Provider.CHAT, item, fields(item.get("function") or item))
        case "custom":
            return _custom(Provider.CHAT, item, fields(item.get("custom")))
        case "tool_use":
            return _function(Provider.ANTHROPIC, item, item)
        case "tool_call":
            return _function(Provider.LANGCHAIN, item, item)
        case "invalid_tool_call":
            problem = f"Malformed arguments: {item.get('error') or 'not valid JSON'}"
            return _function(Provider.LANGCHAIN, item, item)._replace(problem=problem)
        case "function_call":
            is_step = "call_id" not in item and isinstance(item.get("arguments"), dict)
            provider = Provider.INTERACTIONS if is_step else Provider.RESPONSES
            return _function(provider, item, fields(item.get("function") or item))
        case "custom_tool_call":
            return _custom(Provider.RESPONSES, item, item)
        case "computer_call":
            if item.get("pending_safety_checks"):
                raise NotUnderstood("has safety checks, which only a person can acknowledge")
            actions = {key: item[key] for key in ("action", "actions") if item.get(key)}
            return _request(Provider.RESPONSES, item, "computer", _without_nulls(actions))
        case "mcp_approval_request":
            asked = {key: item.get(key) for key in ("server_label", "name", "arguments")}
            return _request(Provider.RESPONSES, item, "mcp_approval", asked)
    is_hosted = kind_of(fields(item.get("environment") or {})) == "container_reference"
    if is_hosted or item.get("execution") == "server":
        return None
    if kind in _BUILT_IN:
        name, place = _BUILT_IN[kind]
        return _request(Provider.RESPONSES, item, name, _without_nulls(item.get(place)))
    if kind in _NEEDS_NO_ANSWER.split() or kind.endswith(("_result", "_output")):
        return None
    raise NotUnderstood(f"is of the unknown type '{kind[:100]}'")


def _without_nulls(value: Any) -> Any:
    """The SDK's dump has a null for each field that the model left out."""
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value


def _untyped(item: Json) -> Request | None:
    part = {key.replace("_", ""): value for key, value in item.items() if value is not None}
    if "functioncall" in part:
        call = fields(part["functioncall"])
        return _gemini(call)
    if "function" in part:
        return _function(Provider.CHAT, item, fields(part["function"]))
    if "name" in part and "role" not in part:
        if "input" in item:
            return _function(Provider.ANTHROPIC, item, item)
        if "arguments" in item or ("args" not in item and "id" in part):
            return _function(Provider.RESPONSES if "callid" in part else Provider.CHAT, item, item)
        return _gemini(item)
    # Metadata goes with any part, so one passive field is enough, unless another looks like a call.
    passive = part.keys() & _PASSIVE_PARTS.split()
    if passive and not any("tool" in key or "call" in key for key in part.keys() - passive):
        return None
    raise NotUnderstood("is neither a tool call nor a known part of a reply")


def _gemini(call: Json) -> Request:
    given = {key.replace("_", ""): value for key, value in call.items() if value is not None}
    if given.pop("partialargs", None) or given.pop("willcontinue", None):
        raise NotUnderstood("is a piece of a stream")
    return _function(Provider.GEMINI, call, given)


def _function(provider: Provider, item: Json, call: Json) -> Request:
    places = [key for key in _ARGUMENTS if key in call]
    strange = [key for key in call if key not in _BESIDE_ARGUMENTS and call[key] is not None]
    if not places and any(isinstance(call[key], dict | list | str) for key in strange):
        raise NotUnderstood(f"has no arguments, but the unknown key '{strange[0][:100]}'")
    place = next((key for key in places if call[key] is not None), places[0] if places else "")
    request = _request(provider, item, str(call.get("name") or ""), call.get(place, {}))
    return request._replace(problem=CUT_OFF) if item.get("status") == "in_progress" else request


def _custom(provider: Provider, item: Json, call: Json) -> Request:
    if not isinstance(call.get("input"), str):
        raise NotUnderstood("is a custom call with no text as its input")
    return _function(provider, item, {**call, "input": {"input": call["input"]}})


def read_old_function_call(call: Json) -> Request:
    """Chat Completions' single `function_call`, which has no id."""
    arguments = _parse(call.get("arguments", {}))
    return Request("", str(call.get("name") or ""), *arguments, Provider.CHAT, {"type": "old"})


def _request(provider: Provider, item: Json, name: str, given: Any) -> Request:
    call_id = item.get("call_id") or item.get("id") or ""
    may_lack_id = provider in (Provider.GEMINI, Provider.LANGCHAIN)
    if not isinstance(call_id, str) or not (call_id or may_lack_id):
        raise NotUnderstood("has no id")
    arguments, problem = _parse(given)
    if item.get("status") == "incomplete":
        problem = CUT_OFF
    return Request(call_id, name, arguments, problem, provider, item)


def _parse(given: Any) -> tuple[Any, str | None]:
    text = given if isinstance(given, str) else json.dumps(given, ensure_ascii=False)
    if len(text.encode(errors="replace")) > MAX_MESSAGE_BYTES:
        raise ConductorError("has arguments over the limit of 1 MB. Pass a file's path instead.")
    try:
        arguments = as_stored(json.loads(text.strip() or "{}"))
    except (ValueError, RecursionError) as error:
        return text, f"Malformed arguments: not valid JSON ({error})."
    if isinstance(arguments, dict):
        return arguments, None
    return arguments, "Malformed arguments: they must be a JSON object."
