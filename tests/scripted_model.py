"""A model on loopback that does what its prompt says, in the dialects of three vendors.

Lines of the prompt: `SHELL: command` and `TOOL: name {json}` are played one per turn, then `REPLY: text`.
`REFUSE: status [times]` answers with that HTTP status; `quota` is a 429 that lasts an hour.
`CUT: reason` ends the reply with that stop reason, and `WOKEN: command` is played once a background task has ended.
"""

import json
import re
import threading
import time
import uuid
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

ORDER = re.compile(r"^[ \t]*(SHELL|TOOL|REPLY|REFUSE|CUT|WOKEN): (.+)$", re.M)
FRESH, CACHED, OUTPUT = 100, 20, 10
RESULT_KINDS = ("tool_result", "function_call_output", "custom_tool_call_output")


def walk(value):
    """Every part of a request, but not what is inside a tool's result."""
    yield value
    if isinstance(value, list) or (isinstance(value, dict) and not is_result(value)):
        for part in value.values() if isinstance(value, dict) else value:
            yield from walk(part)


def is_result(part):
    return isinstance(part, dict) and ("functionResponse" in part or part.get("type") in RESULT_KINDS)


class Anthropic:
    @staticmethod
    def shell(command, tools):
        return ("bash" if "bash" in tools else "Bash"), {"command": command, "description": "as told"}

    @staticmethod
    def refusal(status, _):
        kind = {401: "authentication_error", 429: "rate_limit_error"}.get(status, "api_error")
        return {"type": "error", "error": {"type": kind, "message": f"refused with {status}"}}

    @staticmethod
    def events(call, text, cut):
        if call:
            block = {"type": "tool_use", "id": f"toolu_{uuid.uuid4().hex}", "name": call[0], "input": {}}
            delta = {"type": "input_json_delta", "partial_json": json.dumps(call[1])}
        else:
            block, delta = {"type": "text", "text": ""}, {"type": "text_delta", "text": text}
        usage = {"input_tokens": FRESH, "cache_read_input_tokens": CACHED, "output_tokens": 0}
        message = {"id": f"msg_{uuid.uuid4().hex}", "type": "message", "role": "assistant", "content": []}
        ending = {"stop_reason": "tool_use" if call else cut or "end_turn"}
        yield {"type": "message_start", "message": {**message, "model": "claude-sonnet-4-5", "usage": usage}}
        yield {"type": "content_block_start", "index": 0, "content_block": block}
        yield {"type": "content_block_delta", "index": 0, "delta": delta}
        yield {"type": "content_block_stop", "index": 0}
        yield {"type": "message_delta", "delta": ending, "usage": {"output_tokens": OUTPUT}}
        yield {"type": "message_stop"}


class OpenAI:
    @staticmethod
    def shell(command, _):
        return "exec_command", {"cmd": command, "yield_time_ms": 30000}

    @staticmethod
    def refusal(status, is_quota):
        quota = {"type": "usage_limit_reached", "plan_type": "plus", "resets_at": int(time.time()) + 3600}
        return {"error": {"message": f"refused with {status}", **(quota if is_quota else {})}}

    @staticmethod
    def events(call, text, _):
        item = {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": text}]}
        if call:  # its one tool runs JavaScript, which calls the others
            script = f"text(await tools.{call[0]}({json.dumps(call[1])}))"
            item = {"type": "custom_tool_call", "name": "exec", "call_id": uuid.uuid4().hex, "input": script}
        usage = {"input_tokens": FRESH + CACHED, "output_tokens": OUTPUT, "total_tokens": FRESH + CACHED + OUTPUT}
        response = {
            "id": f"resp_{uuid.uuid4().hex}",
            "usage": {**usage, "input_tokens_details": {"cached_tokens": CACHED}},
        }
        yield {"type": "response.created", "response": {"id": response["id"]}}
        yield {"type": "response.output_item.done", "item": item}
        yield {"type": "response.completed", "response": response}


class Google:
    @staticmethod
    def shell(command, _):
        return "run_shell_command", {"command": command}

    @staticmethod
    def refusal(status, is_quota):
        violation = {"quotaId": "GenerateRequestsPerDayPerProjectPerModel"}
        details = [{"@type": "type.googleapis.com/google.rpc.QuotaFailure", "violations": [violation]}] * is_quota
        return {"error": {"code": status, "message": f"refused with {status}", "details": details}}

    @staticmethod
    def events(call, text, cut):
        part = {"functionCall": {"name": call[0], "args": call[1]}} if call else {"text": "" if cut else text}
        reason = cut if cut and not call else "STOP"
        counts = {"promptTokenCount": FRESH + CACHED, "cachedContentTokenCount": CACHED, "candidatesTokenCount": OUTPUT}
        yield {
            "candidates": [{"content": {"role": "model", "parts": [part]}, "finishReason": reason}],
            "usageMetadata": counts,
        }


DIALECTS = {"/v1/messages": Anthropic, "/v1/responses": OpenAI, ":streamGenerateContent": Google}


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        dialect = next((d for ending, d in DIALECTS.items() if self.path.partition("?")[0].endswith(ending)), None)
        if not dialect:
            return self.answer(404, "{}")
        self.server.requests.append(request)
        conversation = list(walk([request.get(key) for key in ("messages", "input", "contents")]))
        orders = next((found for part in conversation if isinstance(part, str) and (found := ORDER.findall(part))), [])
        if dialect is Anthropic and not request.get("tools"):
            orders = []  # a side request, for a title
        if refusal := dict(orders).get("REFUSE"):
            kind, _, times = refusal.partition(" ")
            self.server.refused[refusal] += 1
            if not times or self.server.refused[refusal] <= int(times):
                status, headers = (429, {"Retry-After": "3600"}) if kind == "quota" else (int(kind), {})
                return self.answer(status, json.dumps(dialect.refusal(status, kind == "quota")), headers)
        tools = [tool.get("name") for tool in request.get("tools") or []]
        calls = [
            dialect.shell(rest, tools) if verb == "SHELL" else (rest.split()[0], json.loads(rest.split(None, 1)[1]))
            for verb, rest in orders
            if verb in ("SHELL", "TOOL")
        ]
        if "WOKEN" in dict(orders) and "<task-notification>" in json.dumps(request["messages"][1:]):
            calls.append(dialect.shell(dict(orders)["WOKEN"], tools))
        call = next(iter(calls[sum(map(is_result, conversation)) :]), None)
        events = dialect.events(call, dict(orders).get("REPLY", "Finished."), dict(orders).get("CUT"))
        body = "".join(
            f"event: {e['type']}\ndata: {json.dumps(e)}\n\n" if "type" in e else f"data: {json.dumps(e)}\n\n"
            for e in events
        )
        return self.answer(200, body, {"Content-Type": "text/event-stream"})

    def answer(self, status, body, headers=None):
        self.send_response(status)
        for name, value in {"Content-Type": "application/json", "Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body.encode())


class ScriptedModel(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests, self.refused = [], Counter()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def handle_error(self, *_):
        """A program that is stopped hangs up."""
