"""Each provider's calls in, and its results out."""

import json
import sys

import pytest
from harness import SOURCE
from services import service
from test_batch import tool, use

from conductor.durable.providers.reading import read_turn
from conductor.durable.providers.replies import replier_for
from conductor.errors import ConductorError

ARGS, TEXT = {"item": "tea"}, '{"item": "tea"}'
CHAT = {"id": "a", "type": "function", "function": {"name": "echo", "arguments": TEXT}}
ITEM = {"type": "function_call", "id": "fc_1", "call_id": "a", "name": "echo", "arguments": TEXT}
PART = {"functionCall": {"name": "echo", "args": ARGS}, "thoughtSignature": "c2ln"}
CHAINED = {"type": "tool_call", "id": "a", "name": "echo", "args": ARGS}
USE = use("a", "echo", **ARGS)


def echoed(reply):
    requests = read_turn(json.dumps(reply).encode(), "reply").requests
    results = [
        {"ok": not one.problem, "result": None if one.problem else one.arguments, "error": one.problem}
        for one in requests
    ]
    return replier_for(requests)(results)


def gemini(**more):
    return {"role": "user", "parts": [{"functionResponse": {"name": "echo", "response": {"output": ARGS}, **more}}]}


TO_CHAT = [{"role": "tool", "tool_call_id": "a", "content": TEXT}]
TO_CHAIN = [{"type": "tool", "tool_call_id": "a", "name": "echo", "content": TEXT, "status": "success"}]
AI = {"type": "ai", "content": ["Well", USE], "tool_calls": [CHAINED], "additional_kwargs": {"tool_calls": [CHAT]}}


@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        ({"choices": [{"message": {"role": "assistant", "content": None, "tool_calls": [CHAT]}}]}, TO_CHAT),
        (CHAT, TO_CHAT),
        ({"tool_calls": [CHAT], "function_call": CHAT["function"]}, TO_CHAT),
        (
            [{"id": "a", "type": "custom", "custom": {"name": "echo", "input": "2 + 2"}}],
            [TO_CHAT[0] | {"content": '{"input": "2 + 2"}'}],
        ),
        (
            {"role": "assistant", "function_call": CHAT["function"]},
            [{"role": "function", "name": "echo", "content": TEXT}],
        ),
        (
            {"error": None, "output": [{"type": "reasoning"}, {"type": "web_search_call", "id": "w"}, ITEM]},
            [{"type": "function_call_output", "call_id": "a", "output": TEXT}],
        ),
        (
            {"responseId": "r", "candidates": [{"content": {"role": "model", "parts": [{"text": "Hm"}, PART]}}]},
            gemini(),
        ),
        ({"parts": [{"text": None, "function_call": {"id": "a", "name": "echo", "args": ARGS}}]}, gemini(id="a")),
        ([{"id": None, "name": "echo", "args": ARGS, "partial_args": None}], gemini()),
        (
            {"steps": [{"type": "thought"}, {"type": "function_call", "id": "a", "name": "echo", "arguments": ARGS}]},
            [{"type": "function_result", "call_id": "a", "name": "echo", "result": TEXT, "is_error": False}],
        ),
        ([CHAINED], TO_CHAIN),
        (AI, TO_CHAIN),
        ({"type": "ai", "data": AI}, TO_CHAIN),
        ({"lc": 1, "type": "constructor", "id": ["AIMessage"], "kwargs": AI}, TO_CHAIN),
        ({"role": "assistant", "content": "Done."}, []),
    ],
)
def test_a_reply_is_read_and_answered_in_its_own_form(reply, expected):
    assert echoed(reply) == expected


def test_a_broken_call_is_answered_with_an_error():
    invalid = {"id": "b", "name": "echo", "args": "{", "error": None}
    assert [one["status"] for one in echoed(AI | {"invalid_tool_calls": [invalid]})] == ["success", "error"]
    cut_off = {"role": "assistant", "stop_reason": "max_tokens", "content": [USE, use("b", "echo")]}
    assert [block["is_error"] for block in echoed(cut_off)["content"]] == [False, True]
    assert echoed(cut_off | {"stop_reason": "refusal"}) == echoed(cut_off)
    assert echoed(AI | {"response_metadata": {"stop_reason": "max_tokens"}})[0]["status"] == "error"


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ([CHAT, {"type": "teleport_call", "id": "b"}], "item 2 is of the unknown type 'teleport_call'"),
        ([{"id": "a", "name": "echo", "parameters": ARGS}], "unknown key 'parameters'"),
        ({"role": "assistant", "content": [{"toolUse": {"name": "echo"}}]}, "neither a tool call"),
        ({"role": "assistant", "content": "", "toolCalls": [CHAT]}, "unknown key 'toolcalls'"),
        ([{"type": "message", "role": "assistant", "content": [USE]}], "calls of its own"),
        ({"choices": [{"message": {"tool_calls": [CHAT]}}] * 2}, "pick one"),
        ({"choices": [{"delta": {"tool_calls": [CHAT]}}]}, "stream"),
        ({"candidates": [{"finishReason": "MALFORMED_FUNCTION_CALL"}]}, "malformed_function_call"),
        ({"candidates": [{"finishReason": "MALFORMED_FUNCTION_CALL", "content": {"parts": [PART]}}]}, "lacks a call"),
        ({"tool_calls": [CHAT], "function_call": {"name": "other", "arguments": "{}"}}, "has both"),
        ({"status": "queued", "output": []}, "unfinished"),
        ([ITEM, {"type": "function_call_output", "call_id": "a", "output": ""}], "already has its result"),
        ([{"type": "computer_call", "call_id": "a", "pending_safety_checks": [{"id": "s"}]}], "safety checks"),
        ([CHAT, use("b", "echo")], "no one reply fits"),
    ],
)
def test_what_is_not_understood_is_refused(reply, cause):
    with pytest.raises(ConductorError, match=cause):
        echoed(reply)


def answered(project, reply, code):
    return project.run("batch", "-", "--state", "state", "--reply", stdin=reply.model_dump_json(), code=code).json


def test_the_example_plays_a_turn_of_chat_completions(project):
    def model(request):
        calls = [
            {"id": item, "type": "function", "function": {"name": "stock", "arguments": json.dumps({"item": item})}}
            for item in ("tea", "scones")
        ]
        told = [f"{one['tool_call_id']}={one['content']}" for one in request.body["messages"] if one["role"] == "tool"]
        message = {"role": "assistant", "content": " ".join(told), "tool_calls": None if told else calls}
        return 200, {"id": "chatcmpl-1", "choices": [{"index": 0, "message": message, "finish_reason": "stop"}]}

    with service(model) as (url, _):
        env = {"OPENAI_BASE_URL": url, "OPENAI_API_KEY": "made-up"}
        out = project.spawn(sys.executable, SOURCE / "examples/batch_turn.py", "model", env=env).finish().out
    assert out == "tea=12 scones=0\n"


def test_a_turn_of_responses_with_every_call_that_a_client_answers(project):
    import openai
    from openai.types.responses import ResponseInputParam
    from pydantic import TypeAdapter

    screenshot = json.dumps({"type": "image", "mimeType": "image/png", "data": "aGk="})
    scripts = dict.fromkeys(["echo", "shell", "local_shell"], "cat")
    scripts |= {"computer": f"echo '{screenshot}'", "tool_search": "echo []", "apply_patch": "exit 1"}
    project.write("conductor.toml", "".join(tool(*pair) for pair in scripts.items()))
    hosted = {"type": "container_reference", "container_id": "c"}
    output = [
        {"type": "message", "id": "m", "role": "assistant", "content": [{"type": "output_text", "text": "Hm"}]},
        {"type": "shell_call", "call_id": "hosted", "action": {"commands": ["ls"]}, "environment": hosted},
        ITEM,
        {"type": "custom_tool_call", "call_id": "b", "name": "echo", "input": "2 + 2"},
        {"type": "shell_call", "call_id": "c", "action": {"commands": ["ls"]}, "status": "in_progress"},
        {"type": "local_shell_call", "call_id": "d", "action": {"type": "exec", "command": ["ls"], "env": {}}},
        {"type": "apply_patch_call", "call_id": "e", "operation": {"type": "delete_file", "path": "x"}},
        {"type": "computer_call", "call_id": "f", "action": {"type": "screenshot"}, "pending_safety_checks": []},
        {"type": "tool_search_call", "call_id": "g", "arguments": {}, "execution": "client"},
        {"type": "mcp_approval_request", "id": "h", "name": "pay", "arguments": "{}", "server_label": "shop"},
    ]
    with service(lambda _: (200, {"id": "resp_1", "status": "completed", "output": output})) as (url, seen):
        client = openai.OpenAI(base_url=url, api_key="made-up", http_client=openai.DefaultHttpxClient(trust_env=False))
        reply = client.responses.create(model="model", input="Go")
        client.responses.create(model="model", previous_response_id=reply.id, input=answered(project, reply, 1))
    sent = seen[1].body["input"]
    TypeAdapter(ResponseInputParam).validate_python(sent)
    assert [item.get("call_id") or item["approval_request_id"] for item in sent] == [*"abcdefgh"]
    assert (sent[0]["output"], sent[4]["status"], sent[7]["approve"]) == (TEXT, "failed", False)
    assert sent[2]["output"][0]["stdout"] == '{"commands": ["ls"]}'
    assert sent[5]["output"]["image_url"] == "data:image/png;base64,aGk="


@pytest.mark.slow
def test_a_turn_of_anthropic(project):
    import anthropic

    project.write("conductor.toml", tool("echo", "cat") + tool("fail", "echo nope >&2; exit 1"))
    search = {"type": "server_tool_use", "id": "s", "name": "web_search", "input": {}}
    content = [{"type": "thinking", "thinking": "Hm", "signature": "x"}, search, USE, use("b", "fail")]
    message = {"id": "msg_1", "type": "message", "role": "assistant", "content": content, "stop_reason": "tool_use"}
    with service(lambda _: (200, message)) as (url, seen):
        http = anthropic.DefaultHttpxClient(trust_env=False)
        client = anthropic.Anthropic(base_url=url, api_key="made-up", http_client=http)
        messages = [{"role": "user", "content": "Go"}]
        reply = client.messages.create(model="model", max_tokens=9, messages=messages)
        messages += [{"role": "assistant", "content": reply.content}, answered(project, reply, 1)]
        client.messages.create(model="model", max_tokens=9, messages=messages)
    error = "Error: The command exited with code 1: nope"
    assert seen[1].body["messages"][2] == {
        "role": "user",
        "content": [
            {"type": "tool_result", "tool_use_id": "a", "is_error": False, "content": TEXT},
            {"type": "tool_result", "tool_use_id": "b", "is_error": True, "content": error},
        ],
    }
