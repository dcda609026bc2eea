"""From Python, an outcome that is not known stays pending, and one that is known is kept."""

import dataclasses
import datetime
import json
import sys
import threading
import urllib.request
from functools import partial

import httpx
import pytest
from harness import until
from services import service
from test_durable import Crash, crash, never, raising, run

from conductor.durable import Call, NotExecuted


def post_with(package, url, timeout):
    module = __import__(package)
    if package == "urllib":
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, b"{}", timeout)
    elif package == "requests":
        with module.Session() as session:
            session.trust_env = False
            session.post(url, json={}, timeout=timeout).raise_for_status()
    elif package == "httpx":
        module.post(url, json={}, timeout=timeout, trust_env=False).raise_for_status()
    else:
        kind = module.OpenAI if package == "openai" else module.Anthropic
        http = module.DefaultHttpxClient(trust_env=False)
        with kind(base_url=url, api_key="made-up", max_retries=0, timeout=timeout, http_client=http) as client:
            client.post("", cast_to=object, body={})


@pytest.mark.parametrize("package", ["urllib", "requests", "httpx", "openai", "anthropic"])
def test_the_errors_of_each_http_client(tmp_path, package):
    over = threading.Event()

    def answer(request):
        how = request.path.strip("/")
        if how == "slow":
            over.wait()
        return (int(how), {}) if how.isdigit() else None

    def post(how):
        post_with(package, f"{url}/{how}", 0.1 if how == "slow" else 30)

    def wrapped(how):
        try:
            post(how)
        except Exception as error:
            raise ExceptionGroup("several", [KeyError(), error]) from None

    ways = ["slow", "drop", "504", "429", "401", "409", "402"]
    with service(answer) as (url, _):
        direct = run(tmp_path / "a", *(Call(how, post, (how,)) for how in ways))
        run(tmp_path / "b", *(Call(how, raising(TimeoutError)) for how in ways))
        asked = run(tmp_path / "b", *(Call(how, never, reconciler=lambda how=how: wrapped(how)) for how in ways))
        over.set()
    assert [outcome.id for outcome in direct if outcome.pending] == ways[:4]
    assert [outcome.id for outcome in asked if outcome.pending] == ways[:6]


def test_a_response_that_a_reconciler_returns_unchecked_is_judged_as_a_raised_one(tmp_path):
    statuses = [401, 403, 409, 503, 402]
    run(tmp_path, *(Call(str(status), raising(TimeoutError)) for status in statuses))
    calls = (Call(str(status), never, reconciler=partial(httpx.Response, status)) for status in statuses)
    assert [outcome.pending for outcome in run(tmp_path, *calls)] == [True] * 4 + [False]


def test_an_answer_that_breaks_off_is_no_failure(tmp_path):
    import openai

    in_a_stream = openai.APIError("server_error", httpx.Request("POST", "http://127.0.0.1"), body=None)

    def stream():
        raise in_a_stream

    cut = httpx.Response(200, content=b'{"paid": tr')
    outcomes = run(tmp_path, Call("a", cut.json), Call("b", stream), Call("own", json.loads, ("{",)))
    assert [outcome.pending for outcome in outcomes] == [True, True, False]


def test_a_cause_counts_and_no_client_is_imported(project):
    program = """
        import sys
        from conductor.durable import Call, DurableContext

        def pay():
            raise RuntimeError("The payment failed") from ConnectionResetError()

        print(DurableContext("state").durable_execute(Call("a", pay)).pending)
        print(sys.modules.keys() & {"httpx", "requests", "openai", "anthropic", "pydantic"})
    """
    assert project.spawn(sys.executable, project.write("program.py", program)).finish().out == "True\nset()\n"


@pytest.mark.parametrize("reconciler", [None, raising(NotExecuted)])
@pytest.mark.parametrize("is_interrupted", [False, True])
def test_a_call_that_ends_late_is_not_run_again_by_any_process(tmp_path, reconciler, is_interrupted):
    release, first = threading.Event(), tmp_path / "first"
    if is_interrupted:
        with pytest.raises(Crash):
            run(first, Call("a", release.wait), Call("b", crash))
    else:
        assert run(first, Call("a", release.wait, timeout=0.01))[0].pending
    release.set()
    until(lambda: "CALL_ENDED_LATE" in (first / "queue.jsonl").read_text())
    moved = first.rename(tmp_path / "moved")  # so that only the journal can tell
    assert run(moved, Call("a", never, reconciler=reconciler))[0].value is True


def test_models_are_json_and_a_value_that_is_not_is_no_failure(tmp_path):
    import pydantic

    class Receipt(pydantic.BaseModel):
        day: datetime.date

    @dataclasses.dataclass
    class Order:
        receipts: list
        tags: set

    order = Order([Receipt(day="2020-01-02")], {"b", "a"})
    kept, lost = run(tmp_path, Call("a", lambda order: order, (order,)), Call("b", object))
    assert kept.value == {"receipts": [{"day": "2020-01-02"}], "tags": ["a", "b"]}
    assert (lost.ok, lost.value) == (True, None) and "cannot be stored" in lost.error
    assert all(outcome.replayed for outcome in run(tmp_path, Call("a", never, (order,)), Call("b", never)))


def test_a_record_with_a_status_is_no_http_response(tmp_path):
    @dataclasses.dataclass
    class Invoice:
        status: int
        headers: list
        pdf: bytes

    calls = (Call(str(status), partial(Invoice, status, [], b"x")) for status in (301, 500))
    assert [outcome.ok for outcome in run(tmp_path, *calls)] == [True, True]


def test_models_that_differ_only_in_a_secret_are_different_arguments(tmp_path):
    import pydantic

    class Payment(pydantic.BaseModel):
        cards: list[pydantic.SecretStr]
        within: datetime.timedelta = datetime.timedelta(days=1)
        shares: dict[datetime.date, bytes] = {datetime.date(2020, 1, 2): b"x"}
        tags: set[int]

    def pay(card, tags):
        return run(tmp_path, Call("a", lambda _: card, (Payment(cards=[card], tags=tags),)))[0]

    # 0 and 8 collide in a small set, so its order is that of their arrival.
    outcomes = [pay("4242", [0, 8]), pay("4242", [8, 0]), pay("5555", [8, 0])]
    assert [(one.value, one.replayed) for one in outcomes] == [("4242", False), ("4242", True), ("5555", False)]
