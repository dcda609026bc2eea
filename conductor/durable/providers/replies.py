"""Results in the form that the calls' provider takes back."""

from collections.abc import Callable
from typing import Any

from conductor.durable.providers.content import Content, Image
from conductor.durable.providers.requests import Provider, Request, kind_of
from conductor.errors import ConductorError
from conductor.files import Json

Answers = list[tuple[Request, Content]]


def replier_for(requests: list[Request]) -> Callable[[list[Json]], Any]:
    """Made before any call runs, so that a batch which has no reply is refused whole."""
    providers = sorted({request.provider for request in requests})
    if len(providers) > 1:
        raise ConductorError(
            f"The calls are in the forms of {' and '.join(providers)}, so no one reply fits. "
            "Give one provider's calls, or leave out --reply."
        )
    write = _WRITERS[providers[0]] if providers else list
    return lambda results: write(list(zip(requests, map(Content.of, results), strict=True)))


def _parts(content: Content, text_type: str, show: Callable[[Image], Json]) -> str | list[Json]:
    if not content.images:
        return content.text
    text = [{"type": text_type, "text": content.text}] if content.text else []
    return [*text, *map(show, content.images)]


def _given(request: Request, *keys: str) -> Json:
    return {key: request.item[key] for key in keys if request.item.get(key)}


def _chat(answers: Answers) -> list[Json]:
    messages: list[Json] = []
    shown: list[Json] = []  # a tool's message takes only text, so images follow in the user's
    for request, content in answers:
        if kind_of(request.item) == "old":
            messages.append({"role": "function", "name": request.name, "content": content.text})
        else:
            messages.append({"role": "tool", "tool_call_id": request.id, "content": content.text})
        if content.images:
            shown.append({"type": "text", "text": f"From the tool call {request.id}:"})
            shown += [
                {"type": "image_url", "image_url": {"url": one.url}} for one in content.images
            ]
    return [*messages, {"role": "user", "content": shown}] if shown else messages


def _responses(answers: Answers) -> list[Json]:
    return [_response_item(*answer) for answer in answers]


def _response_item(request: Request, content: Content) -> Json:
    kind = kind_of(request.item)
    item = {"type": f"{kind}_output", "call_id": request.id, **_given(request, "caller")}
    match kind:
        case "local_shell_call":
            return {**item, "id": request.id, "output": content.text}
        case "shell_call":
            action = request.arguments if isinstance(request.arguments, dict) else {}
            limit = {key: action[key] for key in ["max_output_length"] if action.get(key)}
            return {**item, **limit, "output": _shell_outputs(content)}
        case "apply_patch_call":
            status = "completed" if content.ok else "failed"
            return {**item, "status": status, "output": content.text}
        case "computer_call":
            if not (content.ok and content.images):
                raise _unanswerable(request, content, "a screenshot")
            screenshot = {"type": "computer_screenshot", "image_url": content.images[-1].url}
            return {**item, "output": screenshot}
        case "tool_search_call":
            if content.ok and not isinstance(content.value, list):
                raise _unanswerable(request, content, "a list of tools")
            tools = content.value if content.ok else []
            return {**item, "type": "tool_search_output", "execution": "client", "tools": tools}
        case "mcp_approval_request":
            is_approved = content.ok and content.value is True
            return {
                "type": "mcp_approval_response",
                "approval_request_id": request.id,
                "approve": is_approved,
                **({} if is_approved else {"reason": content.text}),
            }
    output = _parts(
        content, "input_text", lambda one: {"type": "input_image", "image_url": one.url}
    )
    own = "custom_tool_call" if kind == "custom_tool_call" else "function_call"
    return {**item, "type": f"{own}_output", "output": output}


def _shell_outputs(content: Content) -> list[Json]:
    """A tool may give one output for each command, in the provider's own form."""
    value = content.value
    if (
        value
        and isinstance(value, list)
        and all(isinstance(one, dict) and "outcome" in one for one in value)
    ):
        return [{"stdout": "", "stderr": "", **one} for one in value]
    stdout, stderr = (content.text, "") if content.ok else ("", content.text)
    outcome = {"type": "exit", "exit_code": 0 if content.ok else 1}
    return [{"stdout": stdout, "stderr": stderr, "outcome": outcome}]


def _unanswerable(request: Request, content: Content, wanted: str) -> ConductorError:
    return ConductorError(
        f"The provider takes only {wanted} for the call '{request.id}', and the tool "
        f"'{request.name}' gave: {content.text[:500]}\nEvery outcome is recorded. "
        "Run the batch without --reply to see them."
    )


def _anthropic(answers: Answers) -> Json:
    def show(image: Image) -> Json:
        source = {"type": "base64", "media_type": image.media_type, "data": image.data}
        return {"type": "image", "source": source}

    blocks = []
    after: list[Json] = []  # an error takes only text
    for request, content in answers:
        block = {"type": "tool_result", "tool_use_id": request.id, "is_error": not content.ok}
        shown = _parts(content, "text", show) if content.ok else content.text
        blocks.append({**block, **_given(request, "toolset_name"), "content": shown})
        if content.images and not content.ok:
            after.append({"type": "text", "text": f"From the tool call {request.id}:"})
            after += map(show, content.images)
    return {"role": "user", "content": blocks + after}


def _gemini(answers: Answers) -> Json:
    parts = []
    for request, content in answers:
        response = {"output": content.value} if content.ok else {"error": content.text}
        name = request.item.get("name")
        answer = {**_given(request, "id"), "name": name, "response": response}
        if content.images:
            answer["parts"] = [
                {"inlineData": {"mimeType": one.media_type, "data": one.data}}
                for one in content.images
            ]
        parts.append({"functionResponse": answer})
    return {"role": "user", "parts": parts}


def _interactions(answers: Answers) -> list[Json]:
    def show(image: Image) -> Json:
        return {"type": "image", "mime_type": image.media_type, "data": image.data}

    return [
        {
            "type": "function_result",
            "call_id": request.id,
            "name": request.name,
            "result": _parts(content, "text", show),
            "is_error": not content.ok,
        }
        for request, content in answers
    ]


def _langchain(answers: Answers) -> list[Json]:
    def show(image: Image) -> Json:
        return {"type": "image", "mime_type": image.media_type, "base64": image.data}

    return [
        {
            "type": "tool",
            "tool_call_id": request.id,
            "name": request.name,
            "content": _parts(content, "text", show),
            "status": "success" if content.ok else "error",
        }
        for request, content in answers
    ]


_WRITERS: dict[Provider, Callable[[Answers], Any]] = {
    Provider.CHAT: _chat,
    Provider.RESPONSES: _responses,
    Provider.ANTHROPIC: _anthropic,
    Provider.GEMINI: _gemini,
    Provider.INTERACTIONS: _interactions,
    Provider.LANGCHAIN: _langchain,
}
