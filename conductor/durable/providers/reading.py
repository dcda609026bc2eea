"""Finds every call in a model's reply, or refuses the reply whole."""

import json
from collections import Counter
from typing import Any, NamedTuple

from conductor.durable.providers.requests import (
    CUT_OFF,
    NotUnderstood,
    Provider,
    Request,
    fields,
    kind_of,
    read_item,
    read_old_function_call,
)
from conductor.durable.values import digest_of
from conductor.errors import ConductorError
from conductor.files import Json, decode_for_use, tidy_syntax

_FORM = (
    "Give one reply of Chat Completions, Responses, Anthropic, Gemini or LangChain, its message, "
    "or a JSON list of its calls."
)
_CUT_SHORT = ("length", "max_tokens", "model_context_window_exceeded", "refusal")
_LOST_A_CALL = ("malformed_function_call", "unexpected_tool_call", "too_many_tool_calls")
_UNFINISHED = ("queued", "in_progress", "failed", "cancelled")


class Turn(NamedTuple):
    requests: list[Request]
    id: str | None  # of the reply


def read_turn(data: bytes, name: str) -> Turn:
    try:
        value = json.loads(tidy_syntax(decode_for_use(data, name)))
    except (ValueError, RecursionError) as error:
        raise ConductorError(f"{name} is not valid JSON: {error}. {_FORM}") from None
    try:
        if not isinstance(value, dict | list):
            raise NotUnderstood("it holds no tool calls")
        turn = Turn(_items(value), None) if isinstance(value, list) else _reply(fields(value))
    except (NotUnderstood, RecursionError) as error:
        raise ConductorError(f"{name}: {error}, so nothing was run. {_FORM}") from None
    except ConductorError as error:
        raise ConductorError(f"{name}: {error}") from None
    return Turn(_with_ids(turn.requests), turn.id)


def _reply(reply: Json) -> Turn:
    if kind_of(reply) in ("ai", "constructor"):  # LangChain's two ways to save a message
        reply = {"type": "ai"} | _part(reply, "data" if "data" in reply else "kwargs", reply)
    if kind_of(reply).endswith("chunk") or "delta" in reply:
        raise NotUnderstood("it is a piece of a stream")
    requests = _calls(reply)
    names = [reply.get(key) for key in ("responseid", "response_id", "id")]
    name = next((name for name in names if name and isinstance(name, str)), None)
    return Turn(requests, None if any(request.id == name for request in requests) else name)


def _calls(reply: Json) -> list[Request]:
    if reply.get("error") or (reply.get("status") in _UNFINISHED and not kind_of(reply)):
        raise NotUnderstood("it is an error or an unfinished reply, and holds no tool calls")
    for key in ("choices", "candidates"):
        if key in reply and reply[key] is not None:
            found = [_choice(fields(choice)) for choice in _list(reply, key)]
            if len(found) > 1 and any(found):
                raise NotUnderstood(f"it has {len(found)} {key}, of which you must pick one")
            return found[0] if found else []
    for key in ("output", "steps", "outputs", "parts"):
        if isinstance(reply.get(key), list):
            return _items(reply[key])
    if isinstance(reply.get("message"), dict) or isinstance(reply.get("content"), dict):
        return _choice(reply)
    is_message = "role" in reply or "tool_calls" in reply or kind_of(reply) == "ai"
    if is_message or isinstance(reply.get("content"), list):
        return _message(reply)
    try:
        if request := read_item(reply):
            return [request]
    except NotUnderstood as error:
        raise NotUnderstood(f"it holds no tool calls, and {error}") from None
    raise NotUnderstood("it holds no tool calls")


def _choice(choice: Json) -> list[Request]:
    reason = str(choice.get("finish_reason") or choice.get("finishreason") or "").lower()
    if "delta" in choice:
        raise NotUnderstood("it is a piece of a stream")
    message = _part(choice, "message" if "message" in choice else "content", {})
    requests = _items(_list(message, "parts")) + _message(message)
    if "call" in reason and not requests:
        raise NotUnderstood(f"it ended with '{reason}', but holds no tool calls")
    if reason in _LOST_A_CALL:
        raise NotUnderstood(f"it ended with '{reason}', so it lacks a call")
    if reason == "length" and requests and not requests[-1].arguments:
        requests[-1] = requests[-1]._replace(problem=CUT_OFF)
    return requests


def _message(message: Json) -> list[Request]:
    is_langchain = kind_of(message) == "ai" or "invalid_tool_calls" in message
    extras = _part(message, "additional_kwargs", {})
    content = message.get("content")
    # LangChain allows bare text among the blocks.
    blocks = (
        [one for one in content if not isinstance(one, str)] if isinstance(content, list) else []
    )
    if isinstance(content, dict):
        blocks = [content]
    invalid = [
        {**fields(call), "type": "invalid_tool_call"}
        for call in _list(message, "invalid_tool_calls")
    ]
    requests = _items(_list(message, "tool_calls")) + _items(invalid)
    # Wrappers keep the provider's own form of a call beside theirs.
    for others in (blocks, _list(extras, "tool_calls"), _list(extras, "tool_outputs")):
        known = {request.id or digest_of(request.name, request.arguments) for request in requests}
        requests += [
            request
            for request in _items(others)
            if (request.id or digest_of(request.name, request.arguments)) not in known
        ]
    if not requests and (old := message.get("function_call") or extras.get("function_call")):
        requests = [read_old_function_call(fields(old))]
    elif message.get("function_call"):
        beside = read_old_function_call(fields(message["function_call"]))
        if all((one.name, one.arguments) != (beside.name, beside.arguments) for one in requests):
            raise NotUnderstood("it has both `tool_calls` and another `function_call`")
    for key, value in message.items():
        is_read = key in ("tool_calls", "invalid_tool_calls", "function_call")
        if value and not is_read and key.rstrip("s").endswith("call"):
            raise NotUnderstood(f"it has calls under the unknown key '{key[:100]}'")
    ending = _part(message, "response_metadata", message).get("stop_reason")
    if ending == "tool_use" and not requests:
        raise NotUnderstood("it ended with 'tool_use', but holds no tool calls")
    if ending in _CUT_SHORT and blocks:
        last = fields(blocks[-1]).get("id")
        requests = [one._replace(problem=CUT_OFF) if one.id == last else one for one in requests]
    if is_langchain or (message.get("tool_calls") and _have_args(requests)):
        return [request._replace(provider=Provider.LANGCHAIN) for request in requests]
    return requests


def _have_args(requests: list[Request]) -> bool:
    return all("args" in request.item for request in requests)


def _items(values: list[Any]) -> list[Request]:
    requests, answered = [], set()
    for number, value in enumerate(values, 1):
        try:
            item = fields(value)
            if kind_of(item) in ("message", "ai") or ("role" in item and not kind_of(item)):
                if _calls({"role": "", **item}):
                    raise NotUnderstood("is a message with calls of its own")
            elif request := read_item(item):
                requests.append(request)
            elif kind_of(item).endswith(("_result", "_output")):
                answered.add(str(item.get("call_id") or item.get("tool_use_id")))
        except ConductorError as error:
            raise type(error)(f"item {number} {error}") from None
    return [request for request in requests if not _is_answered(request, answered)]


def _is_answered(request: Request, answered: set[str]) -> bool:
    """A provider that ran one of its own tools sends the output with the call."""
    if request.id not in answered:
        return False
    if kind_of(request.item) in ("shell_call", "tool_search_call"):
        return True
    raise NotUnderstood(f"the call '{request.id}' already has its result there")


def _list(holder: Json, key: str) -> list[Any]:
    if not isinstance(value := holder.get(key) or [], list):
        raise NotUnderstood(f"its `{key}` is not a list, and holds no tool calls")
    return value


def _part(holder: Json, key: str, default: Json) -> Json:
    if not isinstance(value := holder.get(key) or default, dict):
        raise NotUnderstood(f"its `{key}` is not a JSON object")
    return fields(value)


def _with_ids(requests: list[Request]) -> list[Request]:
    """An id for each call without one, the same whenever that call is sent."""
    occurrences = Counter[str]()
    named = []
    for request in requests:
        if not request.id:
            digest = digest_of(request.name, request.arguments)[:16]
            occurrences[digest] += 1
            request = request._replace(id=f"call_{digest}_{occurrences[digest]}")
        named.append(request)
    return named
