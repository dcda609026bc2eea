"""`conductor batch`, against real commands, a real HTTP server and a real MCP server."""

import json
import socket
import sys
from http.server import BaseHTTPRequestHandler

import pytest
from harness import CONDUCTOR, await_, once, signal_, tally, task, until
from services import serving


def use(id, name, **arguments):
    return {"type": "tool_use", "id": id, "name": name, "input": arguments}


def tool(name, script, **more):
    extra = "".join(f"{key} = {json.dumps(value)}\n" for key, value in more.items())
    return f"[tools.{name}]\ncommand = {json.dumps(['sh', '-c', script])}\n{extra}"


def batch(project, calls, *flags, code=0):
    return project.run("batch", "-", "--state", "state", *flags, stdin=json.dumps(calls), code=code).json


def test_both_forms_run_side_by_side_and_errors_keep_their_place(project):
    meet = f"{tally('x')}; {signal_('$CONDUCTOR_CALL_ID')}; {await_('1', '2')}; cat"
    project.write("conductor.toml", tool("meet", meet) + tool("fail", "echo nope >&2; exit 4"))
    calls = [
        ("1", "meet", '{"a": 1}'),
        ("x", "meat", "{}"),
        ("y", "meet", "{oops"),
        ("2", "meet", ""),
        ("z", "fail", "{}"),
    ]
    message = {
        "role": "assistant",
        "tool_calls": [{"id": i, "function": {"name": n, "arguments": a}} for i, n, a in calls],
    }
    results = batch(project, message, code=1)
    assert results[0] == {"id": "1", "name": "meet", "ok": True, "result": {"a": 1}, "error": None, "replayed": False}
    assert [result["ok"] for result in results] == [True, False, False, True, False]
    assert (
        "Did you mean 'meet'" in results[1]["error"]
        and "Malformed" in results[2]["error"]
        and "nope" in results[4]["error"]
    )
    other = {"role": "assistant", "content": [{"type": "text", "text": "hm"}, use("3", "meet")]}
    assert batch(project, other)[0]["result"] == {}
    assert [result["replayed"] for result in batch(project, message, "--serial", code=1)] == [
        True,
        False,
        False,
        True,
        True,
    ]
    assert len(project.tallies()) == 3


@pytest.mark.parametrize(
    ("calls", "message"),
    [
        ([use("1", "a"), use("1", "a")], "duplicate"),
        ({"x": 1}, "no tool calls"),
        ([use("1", "a", x="x" * 2**20)], "1 MB"),
    ],
    ids=["duplicate", "shape", "size"],
)
def test_a_bad_batch_is_refused_whole(project, calls, message):
    assert message in project.run("batch", "-", "--state", "s", stdin=json.dumps(calls), code=2).err


def test_after_a_kill_finished_calls_replay_and_started_ones_are_reconciled(project):
    hang = f"{tally('$CONDUCTOR_CALL_ID')}; " + once("$CONDUCTOR_CALL_ID", "sleep 300", "echo ran")
    found = tool("found", hang, reconcile=["echo", "receipt"])
    project.write("conductor.toml", tool("quick", tally("quick")) + found + tool("absent", hang, reconcile="exit 3"))
    path = project.write(
        "calls.json", json.dumps([use("a", "quick"), use("b", "found"), use("c", "absent")]).encode("utf-16")
    )
    run = project.spawn(CONDUCTOR, "batch", path, "--state", "state")
    project.await_flag("b", "c")
    until(lambda: any("CALL_ENDED" in journal.read_text() for journal in project.root.glob("state/*/queue.jsonl")))
    run.kill()
    results = project.run("batch", path, "--state", "state").json
    assert [(r["result"], r["replayed"]) for r in results] == [("", True), ("receipt", False), ("ran", False)]
    assert sorted(project.tallies()) == ["b", "c", "c", "quick"]


def test_a_command_that_times_out_is_ended_and_stays_pending(project):
    project.write("conductor.toml", tool("slow", once("first", "sleep 300", "echo 1"), timeout="1s"))
    assert "pending" in batch(project, [use("a", "slow")], code=1)[0]["error"]
    assert project.processes() == []
    assert batch(project, [use("a", "slow")])[0]["result"] == 1


def test_http_sends_the_id_as_the_idempotency_key(project):
    seen = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            seen.append((self.path, self.headers["Idempotency-Key"]))
            if self.path != "/drop":
                self.send_response(402 if self.path == "/decline" else 200)
                self.end_headers()
                self.wfile.write(body)

    with serving(Handler) as url:
        names = ("pay", "decline", "drop")
        project.write(
            "conductor.toml", "".join(f'[tools.{n}]\nurl = "{url}/{n}"\nreconcile = "{url}/look"\n' for n in names)
        )
        calls = [use(f"id-{name}", name, order=7) for name in names]
        first, second = batch(project, calls, "--serial", code=1), batch(project, calls, code=1)
    assert first[0]["result"] == second[2]["result"] == {"order": 7}
    assert "402" in first[1]["error"] and "pending" in first[2]["error"]
    assert seen == [("/pay", "id-pay"), ("/decline", "id-decline"), ("/drop", "id-drop"), ("/look", "id-drop")]


class AnswersAsAsked(BaseHTTPRequestHandler):
    """`/503` gets that status, and `/drop` no answer."""

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        if self.path != "/drop":
            self.send_response(int(self.path[1:]))
            self.end_headers()


def test_a_reconciler_that_gives_no_answer_leaves_the_call_pending_and_one_that_refuses_fails_it(project):
    def play(reconcilers):
        pay = f"{tally('$CONDUCTOR_CALL_ID')}; kill -9 $$"
        project.write("conductor.toml", "".join(tool(name, pay, reconcile=how) for name, how in reconcilers.items()))
        return {result["id"]: result for result in batch(project, [use(name, name) for name in reconcilers], code=1)}

    with serving(AnswersAsAsked) as url, socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        silent = {
            "missing": ["no-such-program"],
            "missing_in_a_shell": "no-such-program",
            "not_executable": "./conductor.toml",
            "killed": ["sh", "-c", "kill -9 $$"],
            "not_listening": f"http://127.0.0.1:{deaf.getsockname()[1]}",
            "dropped": f"{url}/drop",
            "broken": f"{url}/500",
            "overloaded": f"{url}/503",
        }
        refusing = {"exit_4": "exit 4", "declined": f"{url}/402"}
        play(silent | refusing)
        asked = play(silent | refusing)
    mended = play(dict.fromkeys(silent | refusing, "echo receipt"))
    assert [name for name, result in asked.items() if "pending" in result["error"]] == list(silent)
    assert [name for name, result in mended.items() if result["result"] == "receipt"] == list(silent)
    assert [name for name, result in mended.items() if result["replayed"] and not result["ok"]] == list(refusing)
    assert sorted(project.tallies()) == sorted(silent | refusing)


@pytest.mark.slow
def test_mcp_tools(project):
    server = project.write(
        "server.py",
        """
        import asyncio
        from mcp.server import MCPServer

        server, both = MCPServer("sums"), asyncio.Barrier(2)

        @server.tool()
        async def add(a: int, b: int) -> int:
            await both.wait()
            return a + b

        server.run()
        """,
    )
    config = f"[mcp.sums]\ncommand = {json.dumps([sys.executable, str(server)])}\n[mcp.gone]\ncommand = ['no-such-program']\n"
    project.write("conductor.toml", config)
    calls = [use("1", "add", a=1, b=2), use("2", "mcp__sums__add", a=3, b=4), use("3", "add", a="x"), use("4", "other")]
    results = batch(project, calls, code=1)
    assert [(result["ok"], result["result"]) for result in results] == [
        (True, 3),
        (True, 7),
        (False, None),
        (False, None),
    ]
    assert "'gone' did not start" in results[3]["error"]


def test_a_retried_agent_with_new_ids_does_not_pay_twice(repo):
    repo.write("conductor.toml", tool("pay", f"{tally('$CONDUCTOR_CALL_ID')}; echo $CONDUCTOR_CALL_ID"))
    for attempt, ids in {1: ["a"], 2: ["b", "c"]}.items():
        repo.write(repo.flags / f"{attempt}.json", json.dumps([use(id, "pay", order=7) for id in ids]))
    repo.plan(task("t", 'conductor batch "$FLAGS/$CONDUCTOR_ATTEMPT.json" > out && [ $CONDUCTOR_ATTEMPT = 2 ]'))
    repo.execute()
    assert repo.tallies() == ["a", "c"]
    assert [(r["id"], r["result"], r["replayed"]) for r in json.loads(repo.read("out"))] == [
        ("b", "a", True),
        ("c", "c", False),
    ]


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (None, ["pay:first"] * 3),
        ("exit 3", ["pay:first", "look:first", "pay:first", "look:first", "pay:first"]),
        ("echo receipt", ["pay:first", "look:first"]),
    ],
    ids=["no reconciler", "never acted", "found"],
)
def test_a_call_left_pending_keeps_its_first_key_in_later_attempts(project, answer, expected):
    pay = f"{tally('pay:$CONDUCTOR_CALL_ID')}; [ $CONDUCTOR_ATTEMPT = 3 ] || kill -9 $$"
    options = {"reconcile": f"{tally('look:$CONDUCTOR_CALL_ID')}; {answer}"} if answer else {}
    project.write("conductor.toml", tool("pay", pay, **options))
    for attempt, id in enumerate(["first", "second", "third"], 1):
        project.write(f"{attempt}.json", json.dumps([use(id, "pay", order=7)]))
    project.plan(task("t", "conductor batch $CONDUCTOR_ATTEMPT.json > out && [ $CONDUCTOR_ATTEMPT = 3 ]"))
    project.execute()
    assert project.tallies() == expected
    assert [(result["id"], result["ok"]) for result in json.loads(project.read("out"))] == [("third", True)]
