"""Durable batches from Python."""

import asyncio
import queue
import shutil
import sys
import threading

import pytest
from harness import SOURCE

import conductor.durable
from conductor.durable import Call, DurableContext, DurableError, NotExecuted, OutcomeUnknown

MODES = [{}, {"parallel": False}, {"asynchronous": False}]


class Crash(BaseException):
    pass


def crash(*_):
    raise Crash


def never(*_):
    raise AssertionError("this was to be replayed")


def run(folder, *calls, **mode):
    with DurableContext(folder, **mode) as context:
        return context.durable_execute_all(calls)


def test_the_public_api():
    assert sorted(conductor.durable.__all__) == [
        "Call",
        "DurableContext",
        "DurableError",
        "NotExecuted",
        "Outcome",
        "OutcomeUnknown",
    ]


def test_calls_overlap_up_to_the_bound_and_come_back_in_order(tmp_path):
    together, inside, most = threading.Barrier(3, timeout=30), set(), []

    def meet(number):
        inside.add(number)
        together.wait()
        most.append(len(inside))
        together.wait()
        inside.remove(number)
        return number

    outcomes = run(tmp_path, *(Call(f"c{n}", meet, args=(n,)) for n in range(6)), max_parallelism=3)
    assert [outcome.value for outcome in outcomes] == list(range(6)) and max(most) == 3


@pytest.mark.parametrize("first", MODES)
@pytest.mark.parametrize("second", MODES)
def test_every_mode_replays_every_other_modes_successes_and_failures(tmp_path, first, second):
    async def pair():
        return {1: (2, 3)}

    fresh = run(tmp_path, Call("a", pair), Call("b", lambda: 1 / 0), Call("c", lambda: object()), **first)
    again = run(tmp_path, *(Call(name, never) for name in "abc"), **second)
    assert [(o.ok, o.value, o.error) for o in fresh] == [(o.ok, o.value, o.error) for o in again]
    assert [o.replayed for o in fresh + again] == [False] * 3 + [True] * 3
    assert fresh[0].value == {"1": [2, 3]} and "ZeroDivisionError" in fresh[1].error and "JSON" in fresh[2].error


def test_a_pending_call_goes_to_its_reconciler_only_if_it_had_started(tmp_path):
    with pytest.raises(Crash):
        run(tmp_path, Call("a", lambda: 1), Call("b", crash), Call("c", never), parallel=False)
    outcomes = run(
        tmp_path, Call("a", never), Call("b", never, reconciler=lambda: "found"), Call("c", lambda: 3, reconciler=never)
    )
    assert [outcome.value for outcome in outcomes] == [1, "found", 3]


def raising(error):
    def reconciler():
        raise error

    return reconciler


@pytest.mark.parametrize(
    ("reconciler", "expected"),
    [(None, (True, "ran")), (raising(NotExecuted), (True, "ran")), (raising(KeyError("declined")), (False, None))],
)
def test_what_a_reconciler_can_say(tmp_path, reconciler, expected):
    with pytest.raises(Crash):
        run(tmp_path, Call("a", crash))
    [outcome] = run(tmp_path, Call("a", lambda: "ran", reconciler=reconciler))
    assert (outcome.ok, outcome.value) == expected


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("no_answer", [OutcomeUnknown, TimeoutError])
def test_a_reconciler_with_no_answer_leaves_the_call_pending(tmp_path, mode, no_answer):
    with pytest.raises(Crash):
        run(tmp_path, Call("a", crash))
    assert "pending" in run(tmp_path, Call("a", never, reconciler=raising(no_answer)), **mode)[0].error
    assert run(tmp_path, Call("a", never, reconciler=lambda: "found"), **mode)[0].value == "found"


def test_a_mismatch_clears_that_record_and_all_after_it(tmp_path):
    def play(middle):
        with DurableContext(tmp_path) as context:
            first = context.durable_execute_all([Call("a", str, args=(1,)), Call("b", str, args=(middle,))])
            return [outcome.replayed for outcome in [*first, context.durable_execute(Call("c", str))]]

    assert [play(2), play(9), play(9)] == [[False] * 3, [True, False, False], [True] * 3]


def test_a_timeout_stays_pending_and_leaves_the_others_alone(tmp_path):
    release, threads = threading.Event(), queue.Queue()
    slow = Call("slow", lambda: threads.put(threading.current_thread()) or release.wait(), timeout=0.05)
    outcomes = run(tmp_path, slow, Call("b", lambda: 2), parallel=False)
    release.set()
    threads.get().join()
    assert "pending" in outcomes[0].error and outcomes[1].value == 2
    assert run(tmp_path, Call("slow", never, reconciler=lambda: "it went through"))[0].value == "it went through"


def test_a_call_that_outlasts_its_timeout_is_not_run_beside_itself(tmp_path):
    release, starts = threading.Event(), []
    call = Call("a", lambda: starts.append(1) or release.wait(30), reconciler=raising(NotExecuted), timeout=0.2)
    assert [run(tmp_path, call)[0].ok for _ in range(2)] == [False, False] and starts == [1]
    release.set()


def test_a_call_cannot_use_its_own_context(tmp_path):
    with DurableContext(tmp_path) as context:
        assert (
            "its own context"
            in context.durable_execute(Call("a", lambda: context.durable_execute(Call("b", never)))).error
        )


def test_refusals(tmp_path):
    with pytest.raises(DurableError, match="duplicate"):
        run(tmp_path, Call("a", never), Call("a", never))
    assert "arguments cannot be stored" in run(tmp_path, Call("a", never, args=(object(),)))[0].error
    with DurableContext(tmp_path), pytest.raises(DurableError, match="in use"):
        run(tmp_path, Call("a", never))


def test_the_callers_thread_writes_the_journal_and_runs_synchronous_calls(tmp_path, monkeypatch):
    from conductor.journal.file import Journal

    writers, append = set(), Journal.append
    monkeypatch.setattr(Journal, "append", lambda *args: writers.add(threading.get_ident()) or append(*args))
    here = threading.get_ident()
    assert run(tmp_path / "a", Call("a", threading.get_ident), asynchronous=False)[0].value == here
    assert run(tmp_path / "b", Call("a", threading.get_ident))[0].value != here
    assert writers == {here}


def test_the_async_methods_leave_the_loop_free(tmp_path):
    async def main():
        blocked, loop = threading.Event(), asyncio.get_running_loop()

        async def unblock():
            blocked.set()
            return asyncio.get_running_loop() is loop

        with DurableContext(tmp_path) as context:
            outcomes = await context.durable_execute_all_async(
                [Call("a", blocked.wait, args=(30,)), Call("b", unblock)]
            )
            return [*outcomes, await context.durable_execute_async(Call("c", asyncio.sleep, args=(0, True)))]

    assert [outcome.value for outcome in asyncio.run(main())] == [True] * 3


def test_stored_records_of_format_1_open_whole(tmp_path):
    shutil.copy(SOURCE / "tests/fixtures/format-1/batch.jsonl", tmp_path / "queue.jsonl")
    outcomes = run(
        tmp_path, Call("a", never, kwargs={"n": 1}), Call("b", never), Call("c", never, reconciler=lambda: 3)
    )
    assert [(o.value, o.replayed) for o in outcomes] == [({"n": 1}, True), (None, True), (3, False)]


def test_the_example_survives_its_crash(project):
    out = project.spawn(sys.executable, SOURCE / "examples/batch_crash.py").finish().out
    assert "Charges on the card: 1" in out and out.count("replayed") == 2
