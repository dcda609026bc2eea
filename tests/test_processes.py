"""Nothing is left behind, and nothing hangs."""

import os
import signal
import sys
from contextlib import suppress

import psutil
import pytest
from harness import PYTHON, await_, signal_, task, until

from conductor.processes import Process
from conductor.workers.job import Job
from conductor.workers.watch import TICK, Watch

DETACHED = f"{PYTHON} -c 'import os, time; os.fork() and os._exit(0); os.setsid(); print(flush=True); time.sleep(300)' | head -1"
STUBBORN = f"(trap '' TERM; sleep 300) & {DETACHED}; {signal_('in')}"


def test_a_normal_end_leaves_no_child_and_no_temporary_file(project):
    project.plan(task("a", f'{STUBBORN}; mkdir "$TMPDIR/x"; touch "$TMPDIR/x/y"; chmod 500 "$TMPDIR/x"; echo bye'))
    project.execute()
    assert project.processes() == []
    assert list(project.tmp.iterdir()) == list((project.bus / "workers").iterdir()) == []
    assert "bye" in project.run("logs", "t", "a").out


def test_a_timeout_ends_the_whole_tree(project):
    project.plan(task("a", f"{STUBBORN}; sleep 300", timeout="1s", retries=0))
    assert "timed out after 1s" in project.execute(code=1).tasks["a"]["error"]
    assert project.processes() == []


@pytest.mark.parametrize("how", ["ctrl-c", "stop", "stop after a crash"])
def test_stopping_ends_the_whole_tree_and_no_bystander(project, how):
    project.plan(task("a", f"{STUBBORN}; sleep 300", files="a.txt"))
    bystander = project.spawn("sleep", "300")
    run = project.start()
    project.await_flag("in")
    if how == "ctrl-c":
        run.process.send_signal(signal.SIGINT)
    else:
        if how == "stop after a crash":
            run.kill()
        project.run("stop", "t")
        assert {process.pid for process in project.processes()} == {bystander.pid}
    if how != "stop after a crash":
        assert run.finish(130).states == {"a": "pending"}
        assert "[ ]" in project.plan_text
    assert {process.pid for process in project.processes()} == {bystander.pid}
    assert (project.bus / "locks.json").read_text().strip() == "{}"
    assert not project.messages("TASK_RETRY")
    bystander.kill()


@pytest.mark.slow
def test_silence_is_stale_but_output_and_waiting_for_a_lock_are_not(project):
    chatter = "for n in 1 2 3 4 5 6 7 8 9 10 11 12; do echo $n; sleep 0.5; done"
    project.plan(
        task("silent", "sleep 300", stale_after="1s"),
        task("talker", chatter, files="x"),
        task("waiter", "conductor bus lock x"),
    )
    result = project.execute("--stale-after", "4s", "--retries", "0", code=1)
    assert result.states == {"silent": "failed", "talker": "done", "waiter": "done"}
    assert "stale" in result.tasks["silent"]["error"]


@pytest.mark.slow
def test_a_worker_that_hangs_after_its_verdict_is_ended_and_believed(project):
    project.plan(task("a", "conductor bus complete --summary fine; sleep 300"))
    result = project.execute().tasks["a"]
    assert (result["attempts"], result["summary"]) == (1, "fine")


def memory_of_each(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):  # a shell that waits for a flag starts one short `sleep` after another
            yield process.memory_info().rss


def test_a_flood_of_invalid_text_grows_neither_memory_nor_the_log_without_bound(project):
    flood = f"{PYTHON} -c 'import os; [os.write(1, bytes([255]) * 2**20) for _ in range(1024)]'"
    project.plan(task("a", f"{flood}; echo the end; {signal_('in')}; {await_('go')}; false"))
    run = project.start("--retries", "0")
    project.await_flag("in")
    assert max(memory_of_each(project.processes())) < 150 * 2**20
    project.flag("go")
    assert run.finish(1).tasks["a"]["error"].endswith("the end")
    log = project.bus / "logs/w1-a.log"
    assert log.stat().st_size < 70 * 2**20 and log.read_bytes().endswith(b"the end\n")
    log.unlink()


def test_time_asleep_is_neither_silence_nor_work():
    watch = Watch(Job("", [], "", "", timeout=60, stale_after=10), now=0)
    looks = [TICK, *(8 * 3600 + TICK * number for number in range(50))]  # a night passes after the first
    reasons = [watch.reason_to_end(now, "no sign", False, None) for now in looks]
    assert set(reasons[:35]) == {None} and reasons[-1] == "stale"


def test_a_killed_supervisor_costs_no_retry_and_its_worker_is_ended(project):
    script = f'if [ -e "$FLAGS/pids" ]; then true; else echo $$ $PPID > "$FLAGS/pids"; {STUBBORN}; sleep 300; fi'
    project.plan(task("a", script))
    run = project.start("--retries", "0")
    project.await_flag("in")
    os.kill(int((project.flags / "pids").read_text().split()[1]), signal.SIGKILL)
    assert run.finish().tasks["a"]["starts"] == 2
    assert project.processes() == []


@pytest.mark.slow
def test_the_supervisor_enforces_the_timeout_with_no_orchestrator(project):
    project.plan(task("a", f"{signal_('in')}; sleep 300", timeout="2s", retries=0))
    run = project.start()
    project.await_flag("in")
    run.kill()
    until(lambda: not project.processes())
    assert "timed out" in project.execute(code=1).tasks["a"]["error"]


@pytest.mark.skipif(psutil.version_info < (7, 1), reason="only newer versions shift the start time")
def test_a_clock_step_does_not_make_a_live_process_look_dead_on_macos(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    known, create_time = Process.of(os.getpid()), psutil.Process.create_time
    monkeypatch.setattr(psutil.Process, "create_time", lambda process: create_time(process) + 3600)
    assert known.is_alive() and not known._replace(started="1.00").is_alive()
