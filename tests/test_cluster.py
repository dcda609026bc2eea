"""A real Dask scheduler and two real workers on loopback, each with a home of its own."""

import json
import signal
import socket
import sys
from pathlib import Path

import pytest
from harness import CONDUCTOR, await_, once, signal_, tally, task, until

pytestmark = pytest.mark.slow

DASK = Path(sys.executable).with_name("dask")
WHERE = 'echo "$HOST_NAME" > $CONDUCTOR_TASK_ID.txt'


class Cluster:
    def __init__(self, repo):
        self.repo, self.workers = repo, {}
        contact = repo.base / "scheduler.json"
        options = ["--host", "127.0.0.1", "--port", "0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        self.scheduler = repo.spawn(DASK, "scheduler", *options, "--scheduler-file", contact)
        until(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"), "the scheduler")
        self.address = json.loads(contact.read_text())["address"]

    def add(self, *names, threads=1, **env):
        options = ["--host", "127.0.0.1", "--no-nanny", "--no-dashboard", "--nthreads", threads]
        for name in names:
            home = self.repo.base / name
            home.mkdir()
            own = {"HOME": str(home), "XDG_STATE_HOME": str(home / "state"), "HOST_NAME": name, **env}
            self.workers[name] = self.repo.spawn(DASK, "worker", self.address, *options, "--name", name, env=own)
        until(lambda: all("Registered to" in self.workers[name].errors() for name in names), "the workers")

    def options(self, *more):
        return ["--cluster", self.address, "--retries", "0", *more]

    def host_of_first_attempt(self):
        return self.workers[self.repo.payloads("WORKER_STARTED")[0]["host"].partition("@")[0]]


@pytest.fixture
def cluster(repo):
    cluster = Cluster(repo)
    yield cluster
    for process in (*cluster.workers.values(), cluster.scheduler):
        process.kill()


def test_a_worker_asks_for_its_check_and_single_tests_are_judged_on_the_host(repo, cluster):
    repo.write("old.xml", "<testsuite><testcase name='old'><failure/></testcase></testsuite>")
    repo.plan(task("a", "touch a; conductor bus check"))
    repo.commit()
    cluster.add("one")
    verify = f"{tally('$HOST_NAME')}; cp old.xml report.xml; false"
    result = repo.execute(*cluster.options("--verify", verify, "--test-report", "report.xml"))
    assert result.json["known_failures"] == ["old"] and repo.tallies() == ["one", "one"]
    assert "New files: a" in repo.run("logs", "t", "a").out


def test_a_diamond_with_a_contended_lock_and_a_deadlock_across_hosts(repo, cluster):
    def count(own, other):
        locks = f"conductor bus lock {own} && {signal_(own)}; {await_(other)}; conductor bus lock {other} counter"
        return f"{locks} && echo $CONDUCTOR_TASK_ID >> counter && {WHERE}"

    repo.write("conductor.toml", f"setup = '{tally('$HOST_NAME')}'\ncopy = ['.env']")
    repo.write(".env", "secret")
    repo.plan(
        task("a", 'test ! -e .env -a -z "$SECRET" && conductor bus progress 50 && echo from afar && echo a > counter'),
        task("b", count("x", "y"), deps="a"),
        task("c", count("y", "x"), deps="a"),
        task("d", deps="b, c"),
    )
    cluster.add("one", "two")
    agent = "grep -q 'It is blue' && cp counter total || conductor bus ask 'What colour?'"
    options = cluster.options("--verify", 'test -n "$HOST_NAME"', "--worker-cmd", agent)
    result = repo.execute(*options, env={"SECRET": "mine"}, code=3)
    assert result.tasks["d"]["question"] == "What colour?" and len(repo.messages("DEADLOCK_RESOLVED")) == 1
    repo.run("approve", "t", "d", "--note", "It is blue")
    repo.execute(*options)
    assert sorted(repo.read("total").split()) == ["a", "b", "c"]
    assert set(repo.tallies()) == {"one", "two"} and repo.payloads("PROGRESS")[0]["progress_pct"] == 50
    host = result.tasks["a"]["host"]
    assert "from afar" in repo.run("logs", "t", "a").out and host in repo.run("status", "t").out
    assert host in Path(repo.run("report", "t").out.strip()).read_text()


def test_hosts_are_filled_to_their_threads_and_no_further(repo, cluster):
    repo.plan(*(task(f"t{n}", f"{tally('$HOST_NAME')}; {await_('go')}; {WHERE}") for n in range(8)))
    cluster.add("one", "two", threads=3)
    run = repo.start(*cluster.options("-j", "8", "--verify", "true"))
    until(lambda: len(repo.tallies()) == 6)
    assert sorted(repo.tallies()) == ["one"] * 3 + ["two"] * 3 and len(repo.messages("WORKER_DISPATCHED")) == 6
    repo.flag("go")
    run.finish()
    assert len(repo.landed()) == 8


def test_a_host_that_dies_costs_only_its_attempt(repo, cluster):
    repo.plan(task("a", f"{tally()}; {once('first', 'sleep 300')}; {WHERE}"))
    cluster.add("one", "two")
    run = repo.start(*cluster.options())
    repo.await_flag("first")
    cluster.host_of_first_attempt().kill()
    result = run.finish().tasks["a"]
    assert (result["attempts"], repo.tallies(), repo.landed()) == (1, ["a", "a"], ["a"])
    until(lambda: not repo.sleepers(), "the dead host's job to end")


def test_a_frozen_host_that_returns_is_not_believed(repo, cluster):
    late = f"{await_('late')}; conductor bus lock x; echo stale > a.txt; sleep 300"
    repo.write("conductor.toml", "host_timeout = '5s'")
    repo.plan(task("a", once("first", late, f"{signal_('second')}; {await_('go')}; echo fresh > a.txt")))
    cluster.add("one", "two")
    run = repo.start(*cluster.options())
    repo.await_flag("first")
    frozen = cluster.host_of_first_attempt().process
    frozen.send_signal(signal.SIGSTOP)
    repo.await_flag("second")
    repo.flag("late")
    until(lambda: list(repo.base.glob("*/state/conductor/cluster/*/*/bus/workers/w1-a/requests/*.json")))
    frozen.send_signal(signal.SIGCONT)
    until(lambda: not list(repo.base.glob("*/state/conductor/cluster/*/*/bus/workers/w1-a")), "its attempt to be ended")
    repo.flag("go")
    run.finish()
    assert (repo.read("a.txt"), repo.landed(), repo.messages("FILE_LOCK")) == ("fresh\n", ["a"], [])


def test_remote_workers_are_adopted_after_a_crash_and_ended_by_stop(repo, cluster):
    repo.plan(
        task("a", f"{tally()}; {signal_('a')}; {await_('go')}; {WHERE}"),
        task("b", f"touch kept; {signal_('b')}; sleep 300"),
    )
    cluster.add("one", "two")
    run = repo.start(*cluster.options())
    repo.await_flag("a", "b")
    run.kill()
    run = repo.start(*cluster.options())
    repo.flag("go")
    repo.await_message("TASK_COMPLETE")
    run.kill()
    repo.run("stop", "t")
    assert repo.sleepers() == [] and repo.tallies() == repo.landed("conductor/t") == ["a"]
    assert "kept" in repo.git("ls-tree", repo.status().tasks["b"]["saved_work"])


def test_an_unfit_cluster_gets_a_clear_message(repo, cluster):
    def error(*more):
        return repo.execute(*cluster.options("--agent", "claude", *more), code=2).json["error"]

    repo.plan(task("a"))
    repo.write("conductor.toml", "cluster_wait = '1s'")
    assert "no workers for 1s" in error()
    cluster.add("bare", PATH=str(repo.bin))
    assert "has no git and no claude" in error()
    cluster.workers["bare"].kill()
    older = repo.write(repo.base / "older/conductor/__init__.py", "__version__ = '0.0.1'").parent.parent
    cluster.add("old", PYTHONPATH=str(older))
    assert "has Conductor 0.0.1" in error()


def test_an_unreachable_scheduler_and_a_missing_extra(repo):
    repo.plan(task("a", "true"))
    repo.write("conductor.toml", "cluster_wait = '1s'")
    with socket.create_server(("127.0.0.1", 0)) as unused:
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
    assert "Cannot reach a Dask scheduler" in repo.execute("--cluster", address, code=2).json["error"]
    without = {"PYTHONPATH": str(repo.write(repo.base / "hide/distributed.py", "raise ImportError").parent)}
    assert "conductor-dispatch[cluster]" in repo.execute("--cluster", address, env=without, code=2).json["error"]
    repo.spawn(CONDUCTOR, "execute", "t", env=without).finish()


def test_copies_leave_the_hosts_with_the_run_and_stop_writes_off_a_cluster_that_has_gone(repo, cluster):
    repo.write("conductor.toml", "copy = ['.env']\ncluster_copy = true")
    repo.write(".env", "secret")
    repo.plan(task("a", "grep secret .env"), task("b", once("first", "sleep 300"), deps="a"))
    cluster.add("one")
    repo.execute(*cluster.options("--only", "a"))
    assert list((repo.base / "one").rglob(".env")) == []
    run = repo.start(*cluster.options())
    repo.await_flag("first")
    for process in (run, cluster.workers["one"], cluster.scheduler):
        process.kill()
    assert "written off" in repo.run("stop", "t").err
    assert repo.execute("--retries", "0").json["success"]


def test_a_reviewer_runs_on_a_host_and_is_adopted_after_a_crash(repo, cluster):
    cluster.add("one")
    repo.plan(task("a"))
    reviewer = f"""cat a.txt || exit; {tally("review")}; {await_("go")}; echo '{{"verdict": "pass"}}'"""
    options = cluster.options("--worker-cmd", "echo made > a.txt", "--review-cmd", reviewer)
    run = repo.start(*options)
    until(repo.tallies)
    run.kill()
    run = repo.start(*options)
    repo.await_message("RUN_STARTED", 2)
    repo.flag("go")
    assert run.finish().tasks["a"]["review"] == "passed" and len(repo.tallies()) == 2
    assert all(started["address"]["host"] for started in repo.payloads("REVIEW_STARTED"))
