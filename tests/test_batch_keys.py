"""A call that may have acted stays pending and keeps its key; different calls never share one."""

import json
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest
import release
from harness import CONDUCTOR, await_, signal_, tally, until
from services import service
from test_batch import tool, use


def batch(project, calls, *flags, worker=None, env=None, code=None):
    place = ["--state", "state"]
    if worker:
        place, env = [], as_worker(project, worker)
    return project.run("batch", "-", *place, *flags, stdin=json.dumps(calls), code=code, env=env).json


def as_worker(project, worker):
    task = worker.partition("-")[2]
    return {"CONDUCTOR_WORKER_ID": worker, "CONDUCTOR_BUS": str(project.bus), "CONDUCTOR_TASK_ID": task}


def keys(seen, path="/pay"):
    return [request.key for request in seen if request.path == path]


def http_tool(project, url, more=""):
    project.write("conductor.toml", f'[tools.pay]\nurl = "{url}/pay"\nreconcile = "{url}/look"\n{more}')


def test_no_answer_from_tool_or_reconciler_leads_to_a_second_payment(project):
    cases = [(500, 401), (502, 403), (504, 408), (429, 409), (303, 429), (408, 307), (0, 503)]
    is_mended = False

    def answer(request):
        status = 200 if is_mended else request.body[request.path[1:]]
        return status and (status, "receipt")

    def attempt(number):
        calls = [use(f"try{number}-{pay}", "pay", pay=pay, look=look) for pay, look in cases]
        return batch(project, calls, worker=f"w{number}-t")

    with service(answer) as (url, seen):
        http_tool(project, url)
        assert all(result["pending"] for result in attempt(1) + attempt(2))
        is_mended = True
        assert [result["result"] for result in attempt(3)] == ["receipt"] * len(cases)
    assert sorted(keys(seen)) == sorted(f"try1-{pay}" for pay, _ in cases)
    assert sorted(keys(seen, "/look")) == sorted(keys(seen) * 2)


@pytest.mark.slow
def test_a_model_that_asks_again_keeps_the_key_until_it_has_the_result(project):
    statuses = iter([429, 504, 401, 400, 200, 200])
    with service(lambda _: (next(statuses), "paid")) as (url, seen):
        project.write("conductor.toml", f'[tools.pay]\nurl = "{url}/pay"')
        results = [batch(project, [use(id, "pay", order=7)])[0] for id in "aabcdea"]
    assert [result["ok"] for result in results] == [False] * 4 + [True] * 3
    assert keys(seen) == [*"aaaaa", "e"]


def test_a_command_whose_child_was_killed_stays_pending(project):
    project.write("conductor.toml", tool("pay", "sh -c 'kill -9 $$'; exit $?", reconcile="echo receipt"))
    assert batch(project, [use("a", "pay")])[0]["pending"]
    assert batch(project, [use("a", "pay")])[0]["result"] == "receipt"


def test_a_command_that_fails_because_its_batch_was_stopped_stays_pending(project):
    pay = f"trap 'exit 1' TERM; {signal_('paid')}; {await_('never')}"
    project.write("conductor.toml", tool("pay", pay, reconcile="echo receipt"))
    calls = project.write("calls.json", json.dumps([use("a", "pay")]))
    in_background = ("sh", "-c", 'trap "" INT; exec "$@"', "sh")  # as after `&` in a script
    run = project.spawn(*in_background, CONDUCTOR, "batch", calls, "--state", "state")
    project.await_flag("paid")
    for process in project.processes():  # as a supervisor ends a worker
        with suppress(psutil.Error):
            process.terminate()
    run.finish(130)
    assert batch(project, [use("a", "pay")])[0]["result"] == "receipt"


def test_a_command_that_a_stop_reaches_before_its_batch_stays_pending(project):
    pay = "(while kill -0 $$; do sleep 0.01; done; sleep 0.05; kill $PPID) & exit 1"
    project.write("conductor.toml", tool("pay", pay, reconcile="echo receipt"))
    project.run("batch", "-", "--state", "state", stdin=json.dumps([use("a", "pay")]), code=None)
    assert batch(project, [use("a", "pay")])[0]["result"] == "receipt"


@pytest.mark.slow
def test_an_id_that_is_used_again_gets_a_key_and_a_record_of_its_own(project):
    project.write("conductor.toml", tool("pay", f"{tally('$CONDUCTOR_CALL_ID')}; echo $CONDUCTOR_CALL_ID"))

    def pay(order, reply, *more, worker="w1-t"):
        message = {"id": reply, "role": "assistant", "content": [use("call_0", "pay", order=order), *more]}
        return batch(project, message, worker=worker)[0]["result"]

    paid = [pay(1, None), pay(2, "r2"), pay(2, "r3"), pay(1, None, worker="w2-other")]
    assert paid[0] == "call_0" and len(set(paid)) == 4
    assert [pay(1, None, use("call_1", "pay")), pay(2, "r2")] == paid[:2]
    assert [pay(2, reply, worker="w3-t") for reply in ("r4", "r5")] == paid[1:3]
    assert project.tallies() == [*paid, "call_1"]


@pytest.mark.parametrize("more", [[], [use("call_1", "echo")]], ids=["alone", "with another"])
def test_a_call_that_named_no_turn_belongs_to_one_turn_only(project, more):
    project.write("conductor.toml", tool("pay", "echo $CONDUCTOR_CALL_ID") + tool("echo", "cat"))
    pay = use("call_0", "pay")
    batch(project, [pay])
    keys = [batch(project, [pay, *more], "--turn", turn)[0]["result"] for turn in ("r2", "r3", "r2")]
    assert keys[0] == keys[2] == "call_0" != keys[1]


def test_equal_calls_that_run_side_by_side_are_two(project):
    project.write("conductor.toml", tool("pay", f"{signal_('$CONDUCTOR_CALL_ID')}; {await_('a', 'b')}"))
    runs = []
    for id in "ab":
        calls = project.write(f"{id}.json", json.dumps([use(id, "pay")]))
        runs.append(project.spawn(CONDUCTOR, "batch", calls, "--state", "state"))
        until(lambda id=id: (project.flags / id).exists(), f"the call {id}", timeout=20)
    assert all(run.finish().json[0]["ok"] for run in runs)


def test_calls_with_no_id_are_told_apart_and_found_again(project):
    project.write("conductor.toml", tool("pay", tally("$CONDUCTOR_CALL_ID")))
    parts = [{"functionCall": {"name": "pay", "args": {"order": order}}} for order in (1, 1, 2)]
    batch(project, parts, code=0)
    assert all(result["replayed"] for result in batch(project, parts[::-1]))
    batch(project, parts[:1], "--turn", "2", code=0)  # what has no turn may be of any
    batch(project, [{"functionCall": {"name": "pay", "args": {"order": 3}}}], "--turn", "3", code=0)
    batch(project, [{"functionCall": {"name": "pay", "args": {"order": 3}}}], "--turn", "4", code=0)
    assert len(set(project.tallies())) == len(project.tallies()) == 5


def test_headers_are_sent_and_their_variables_never_recorded(project):
    secret = 'tok/en"-12345'
    with service(lambda request: (request.body["status"], request.headers["Authorization"])) as (url, seen):
        http_tool(project, url, 'headers = { Authorization = "Bearer ${TOKEN}" }')
        calls = [use(str(status), "pay", status=status) for status in (200, 401, 500)]
        refused = batch(project, calls) + batch(project, calls, env={"TOKEN": f"{secret}\nx"})
        assert all("${TOKEN}" in result["error"] for result in refused) and not seen
        results = batch(project, calls, env={"TOKEN": secret}) + batch(project, calls, env={"TOKEN": secret})
    assert [request.headers["Authorization"] for request in seen] == [f"Bearer {secret}"] * 4
    assert results[0]["result"] == "Bearer ${TOKEN}" and seen[-1].path == "/look"
    stored = "".join(path.read_text() for path in project.root.rglob("queue.jsonl"))
    assert "12345" not in json.dumps(refused + results) and "-12345" not in stored


@pytest.mark.parametrize(
    "headers", ['"Bearer hush"', '{ "A: hush" = "" }', '{ A = "hush ${B" }', '{ Idempotency-Key = "hush" }']
)
def test_bad_headers_are_refused_unquoted(project, headers):
    http_tool(project, "http://127.0.0.1", f"headers = {headers}")
    error = project.run("batch", "-", "--state", "state", stdin="[]", code=2).err
    assert "conductor.toml:4: headers" in error and "hush" not in error


@pytest.mark.slow
def test_state_that_the_release_wrote_keeps_its_records_and_keys(project, tmp_path_factory):
    if not release.is_in_history():
        pytest.skip(f"the git history lacks the release, commit {release.COMMIT[:7]}")
    folder = tmp_path_factory.mktemp("release")
    released = release.install(folder)
    is_upgraded = False

    def answer(request):
        if request.path == "/look":
            return (404, "")
        status = 200 if is_upgraded else request.body["status"]
        return status and (status, request.key)

    def before(calls, worker=None):
        place, env = ([], as_worker(project, worker)) if worker else (["--state", "state"], {})
        options = {"cwd": project.root, "env": project.env | env, "text": True, "capture_output": True}
        return json.loads(subprocess.run([*released, "batch", "-", *place], input=json.dumps(calls), **options).stdout)

    def calls(prefix):
        return [use(f"{prefix}{status}", "pay", status=status) for status in (200, 0, 504, 402)]

    first, second, third = ([use("call_0", "pay", status=200, order=order)] for order in (1, 2, 3))
    program = folder / "program.py"
    program.write_text(
        "import datetime\nfrom conductor.durable import *\n"
        "calls = [Call('a', str, (datetime.date.min,)), Call('b', str, ({1: (2.0, 'é')},))]\n"
        "print([(one.ok, one.replayed) for one in DurableContext('api').durable_execute_all(calls)])"
    )
    assert project.spawn(sys.executable, program).finish().out == "[(False, False), (True, False)]\n"
    upgraded = project.write("program.py", program.read_text())
    assert project.spawn(sys.executable, upgraded).finish().out == "[(True, False), (True, True)]\n"

    with service(answer) as (url, seen):
        http_tool(project, url)
        stored = before(calls("own"))
        before(first), before(second), before(calls("a"), "w1-t"), before(calls("b")[:2], "w2-t")
        is_upgraded = True
        seen.clear()
        again = batch(project, calls("own"))
        assert [again[at] for at in (0, 2, 3)] == [stored[at] | {"replayed": True} for at in (0, 2, 3)]
        assert [batch(project, turn)[0]["replayed"] for turn in (first, second, third)] == [True, True, False]
        assert keys(seen)[0] == "own0" and keys(seen)[1].startswith("call_0-")
        retried = batch(project, calls("c"), worker="w3-t")
    assert [result["result"] for result in retried] == ["a200", "a0", "a504", "c402"]
    assert sorted(keys(seen, "/look")) == ["a0", "a504", "own0"]


SERVER = """
import os, sys
from mcp.server import MCPServer
from mcp.server.mcpserver import Context
from mcp.types import CallToolResult, ImageContent, TextContent

server = MCPServer("shop")
picture = [TextContent(type="text", text="Look"), ImageContent(type="image", data="aGk=", mime_type="image/png")]

@server.tool()
def pay(context: Context) -> str:
    with open("paid", "a") as paid:
        print(context.request_context.meta["conductor/idempotency-key"], file=paid)
    os._exit(1)

@server.tool()
def show(fails: bool) -> CallToolResult:
    return CallToolResult(content=picture, structured_content={"size": 2}, is_error=fails)

server.run()
"""


@pytest.mark.slow
def test_an_mcp_server_that_dies_leaves_its_call_to_the_reconciler(project):
    command = json.dumps([sys.executable, str(project.write("server.py", SERVER))])
    look = json.dumps(["sh", "-c", "echo $CONDUCTOR_TOOL $CONDUCTOR_CALL_ID"])
    project.write("conductor.toml", f"[mcp.shop]\ncommand = {command}\nreconcile.pay = {look}\n{tool('echo', 'cat')}")
    calls = [use("a", "show", fails=False), use("b", "show", fails=True), use("c", "pay"), use("d", "echo")]
    shown, failed, paid, echoed = batch(project, calls, "--serial", code=1)
    assert [block.get("text") or block["data"] for block in shown["result"]] == ["Look", "aGk=", '{"size": 2}']
    assert (failed["error"], failed["result"]) == ("Look", shown["result"]) and paid["pending"] and echoed["ok"]
    reply = batch(project, [calls[0], use("e", "mcp__shop__pay")], "--reply", code=0)["content"]
    assert reply[0]["content"][1]["source"] == {"type": "base64", "media_type": "image/png", "data": "aGk="}
    assert reply[1]["content"] == "pay c" and project.read("paid") == "c\n"


def test_a_pending_call_does_not_go_to_another_server_with_a_tool_of_that_name(project):
    command = json.dumps([sys.executable, str(project.write("server.py", SERVER))])
    project.write("conductor.toml", f"[mcp.first]\ncommand = {command}")
    assert batch(project, [use("a", "pay")])[0]["pending"]
    project.write("conductor.toml", f"[mcp.first]\ncommand = ['sh', '-c', 'exit 1']\n[mcp.second]\ncommand = {command}")
    paid, shown = batch(project, [use("a", "pay"), use("b", "show", fails=False)])
    assert paid["pending"] and "'first' did not start" in paid["error"] and shown["ok"]
    assert project.read("paid") == "a\n"


@pytest.mark.slow
def test_mcp_over_http_is_reconciled_even_while_its_server_is_down(project):
    is_down = False

    def answer(request):
        if request.path == "/look":
            return (200, f"found {request.key}")
        if is_down:
            return (503, "")
        method, reply = request.body["method"], {"jsonrpc": "2.0", "id": request.body.get("id")}
        if method == "tools/call":
            status, code = request.body["params"]["arguments"]["how"]
            error = {"code": code, "message": "No", "data": request.headers["X-Key"]}
            return status and (status, reply | {"error": error})
        server = {"capabilities": {"tools": {}}, "serverInfo": {"name": "shop", "version": "1"}}
        results = {
            "initialize": {"protocolVersion": "2025-06-18", **server},
            "tools/list": {"tools": [{"name": "pay", "inputSchema": {"type": "object"}}]},
        }
        if method in results:
            return (200, reply | {"result": results[method]})
        return (200, reply | {"error": {"code": -32601, "message": "Unknown"}}) if "id" in request.body else (202, "")

    ways = [(0, 0), (504, 1), (429, 1), (200, -32603), (200, -32602)]
    calls = [use(f"c{number}", "pay", how=how) for number, how in enumerate(ways)]
    with service(answer) as (url, seen):
        settings = f'url = "{url}/mcp"\nreconcile = "{url}/look"\nheaders.X-Key = "${{KEY}}"'
        project.write("conductor.toml", f"[mcp.shop]\n{settings}")
        first = batch(project, calls, env={"KEY": "made-up-key"})
        is_down = True
        second = batch(project, calls, env={"KEY": "made-up-key"})
    assert [result.get("pending") for result in first] == [True] * 4 + [None]
    assert [result["result"] for result in second] == ["found c0", "found c1", "found c2", "found c3", None]
    assert second[4]["error"] == 'No (MCP error -32602: "${KEY}")'
    assert sorted(filter(None, keys(seen, "/mcp"))) == [call["id"] for call in calls]
    assert {request.headers["X-Key"] for request in seen} == {"made-up-key"}
