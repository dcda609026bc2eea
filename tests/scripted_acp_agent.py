"""An ACP agent that does what its prompt says. It uses no SDK, so it can also break the protocol.

Lines of the prompt, played in order:

    RUN: command        WRITE: path         FETCH: url      each asks for permission first
    SAY: text           UPDATE: {json}      PRINT: text     HOLD: flag (until it is cancelled)
    STOP: reason        ERROR: code text    EXIT: code

Like Copilot, it ends its turn at a refusal, and goes on when it is prompted again. What it is sent
is kept in $FLAGS/received. With the argument `logged-out` it opens no session.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

ORDER = re.compile(r"^[ \t]*(RUN|WRITE|FETCH|SAY|UPDATE|PRINT|HOLD|STOP|ERROR|EXIT): (.+)$", re.M)
FLAGS = Path(os.environ["FLAGS"])
USAGE = {"inputTokens": 100, "cachedReadTokens": 20, "outputTokens": 10, "totalTokens": 130}
CHOICES = {"model": ["small", "large"], "mode": ["build", "plan"]}
OPTIONS = [
    {"type": "select", "id": id, "name": id, "category": id, "currentValue": values[0]}
    | {"options": [{"value": value, "name": value} for value in values]}
    for id, values in CHOICES.items()
]
PERMISSIONS = [
    {"optionId": kind, "name": kind, "kind": kind}
    for kind in ("allow_always", "allow_once", "reject_always", "reject_once")
]
orders = []


class Refusal(Exception):
    pass


def send(**message):
    print(json.dumps({"jsonrpc": "2.0", **message}), flush=True)


def receive():
    if not (line := sys.stdin.readline()):
        sys.exit()
    with (FLAGS / "received").open("a") as file:
        file.write(line)
    return json.loads(line)


def update(name, **fields):
    send(method="session/update", params={"sessionId": "s", "update": {"sessionUpdate": name, **fields}})


def say(text):
    update("agent_message_chunk", content={"type": "text", "text": text})


def use_tool(verb, what):
    kind = {"RUN": "execute", "WRITE": "edit", "FETCH": "fetch"}[verb]
    call = {"toolCallId": f"call-{len(orders)}"}
    target = {"RUN": {"rawInput": {"command": what}}, "WRITE": {"locations": [{"path": what}]}}.get(verb, {})
    update("tool_call", **call, title=what, kind=kind, **target)
    request = {"sessionId": "s", "toolCall": call, "options": PERMISSIONS}
    send(id="ask", method="session/request_permission", params=request)
    if not receive()["result"]["outcome"]["optionId"].startswith("allow"):
        update("tool_call_update", **call, status="failed")
        return False
    output = subprocess.getoutput(what if verb == "RUN" else f"echo written > '{what}'")
    content = [{"type": "content", "content": {"type": "text", "text": output}}]
    update("tool_call_update", **call, status="completed", content=content)
    return True


def play():
    while orders:
        match orders.pop(0):
            case "SAY", text:
                say(text)
            case "UPDATE", fields:
                update(None, **json.loads(fields))
            case "PRINT", text:
                print(text, flush=True)
                print(text, file=sys.stderr, flush=True)
            case "HOLD", flag:
                (FLAGS / flag).touch()
                assert receive()["method"] == "session/cancel"
                break
            case "STOP", reason:
                return reason
            case "ERROR", error:
                code, _, text = error.partition(" ")
                raise Refusal(int(code), text)
            case "EXIT", code:
                sys.exit(int(code))
            case verb, what:
                if not use_tool(verb, what):
                    say("Info: Operation cancelled by user")
                    break
    return "end_turn"


def answer(method, params):
    match method:
        case "initialize":
            return {"protocolVersion": 1, "authMethods": [{"id": "a", "name": "Run `scripted login`"}]}
        case "session/new" if "logged-out" in sys.argv:
            raise Refusal(-32000, "Authentication required")
        case "session/new":
            return {"sessionId": "s", "configOptions": [] if "no-options" in sys.argv else OPTIONS}
        case "session/set_config_option" if params["value"] in CHOICES[params["configId"]]:
            return {"configOptions": OPTIONS}
        case "session/prompt":
            orders.extend(ORDER.findall(params["prompt"][0]["text"]))
            return {"stopReason": play(), "usage": USAGE}
    raise Refusal(-32602, "Invalid params")


while True:
    request = receive()
    try:
        send(id=request["id"], result=answer(request["method"], request["params"]))
    except Refusal as refusal:
        send(id=request["id"], error=dict(zip(("code", "message"), refusal.args, strict=True)))
