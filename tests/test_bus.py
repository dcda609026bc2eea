"""Locks, deadlocks and messages."""

import json
from datetime import UTC, datetime
from fnmatch import fnmatchcase

import pytest
from harness import CONDUCTOR, await_, once, signal_, task

from conductor.lock_names import normalize, overlap


@pytest.fixture
def bus(project):
    project.plan(task("a", "true"))
    return lambda worker, *args, **options: project.run("bus", *args, "--track", "t", "--worker", worker, **options)


def waiting(project, worker, *paths):
    before = len(project.messages("BLOCKED"))
    running = project.spawn(CONDUCTOR, "bus", "--track", "t", "--worker", worker, "lock", *paths)
    project.await_message("BLOCKED", before + 1)
    return running


def table(project):
    return json.loads((project.bus / "locks.json").read_text())


def holders_of(project):
    return {claim: entry["worker_id"] for claim, entry in table(project).items()}


def covers(claim, other):
    """Is `other` the claim itself, inside it as a folder, or matched by it as a glob?"""
    return fnmatchcase(other, claim) or fnmatchcase(other, f"{claim}/*")


def assert_never_two_holders(project):
    holders = {}
    for message in project.messages():
        if message["type"] == "FILE_LOCK":
            claim, taker = message["payload"]["filepath"], message["source"]
            for held, holder in holders.items():
                is_clash = holder != taker and (covers(held, claim) or covers(claim, held))
                assert not is_clash, f"{taker} took {claim} while {holder} held {held}"
            holders[claim] = taker
        elif message["type"] == "FILE_UNLOCK":
            del holders[message["payload"]["filepath"]]
    assert holders == {}


@pytest.mark.parametrize(
    ("one", "other", "meet"),
    [
        ("./a", "a", True), ("src", "src/a/b.py", True), ("src/", "src\\a.py", True), ("src/*.py", "src/a.py", True),
        ("src/**", "src/a/b.py", True), ("**/*.py", "src", True), ("src/**/*.py", "src/a.py", True),
        ("src/a*", "src/*b", True), (".", "x/y", True), ("*.{js,ts}", "a.ts", True), ("conf.d", "conf.d/a", True),
        ("app/[id]/page.tsx", "app/[id]/page.tsx", True), ("src/**/*.py", "src/a/**", True), ("src/Shop.Api", "**/*.cs", True),
        ("src", "src2/a", False), ("src/*.py", "src/a.ts", False), ("src/*.py", "src/sub/a.txt", False),
        ("**/*.py", "README.md", False), ("src/**/*.py", "src/**/*.ts", False), ("resource:db", ".", False),
        ("resource:a", "resource:a/b", False),
    ],
)  # fmt: skip
def test_overlap_is_by_meaning(one, other, meet):
    assert overlap(normalize(one), normalize(other)) == overlap(normalize(other), normalize(one)) == meet


def test_locks_by_hand_need_no_orchestrator_and_are_all_or_none(project, bus):
    bus("ann", "lock", "./src/a.py")
    bus("ann", "lock", "src/a.py")
    assert "ann" in bus("bob", "lock", "free.txt", "src", "--timeout", "0.1", code=1).err
    assert list(table(project)) == ["src/a.py"] and len(list((project.bus / "locks").glob("*.lock"))) == 1
    left = datetime.fromisoformat(table(project)["src/a.py"]["expires_at"]) - datetime.now(UTC)
    assert 25 * 60 < left.total_seconds() <= 30 * 60
    bus("bob", "unlock", "src/a.py")
    assert "src/a.py" in table(project)
    bus("ann", "unlock", "a.py", cwd=project.write("src/x", "").parent)
    assert table(project) == {} and project.events()[0].startswith("FILE_UNLOCK_src_a.py")
    assert "outside the project" in bus("ann", "lock", "../x", code=2).err


def test_an_expired_lock_is_taken_over(project, bus):
    bus("ann", "lock", "x")
    project.write(
        project.bus / "locks.json", json.dumps({"x": table(project)["x"] | {"expires_at": "2001-01-01T00:00:00Z"}})
    )
    bus("bob", "lock", "x", "--timeout", "0")
    assert table(project)["x"]["worker_id"] == "bob"


def test_first_come_first_served_and_a_dead_waiter_loses_its_place(project, bus):
    bus("ann", "lock", "x")
    dead, second, third = (waiting(project, name, "x") for name in ("dead", "second", "third"))
    dead.kill()
    bus("ann", "unlock", "x")
    second.finish()
    assert table(project)["x"]["worker_id"] == "second"
    bus("second", "unlock", "x")
    third.finish()


def test_a_holder_is_not_queued_behind_one_who_waits_for_it(project, bus):
    bus("ann", "lock", "x")
    bob = waiting(project, "bob", "x", "y")
    bus("ann", "lock", "y", "--timeout", "0")
    bus("ann", "unlock", "x", "y")
    bob.finish()


@pytest.mark.parametrize("claims", [("src/a.py", "src/*.py", "src"), ("src", "src/*.py", "src/a.py")])
def test_a_file_and_a_glob_and_a_folder_that_cover_it_are_taken_in_turn(project, claims):
    project.plan(*(task(name, "true", files=claim) for name, claim in zip("abc", claims, strict=True)))
    project.execute()
    assert sorted(lock["filepath"] for lock in project.payloads("FILE_LOCK")) == sorted(claims)
    assert_never_two_holders(project)


def test_a_groups_resources_are_taken_in_turn(project):
    nodes = "".join(f"    - {{id: {name}, run: 'true', files: [{name}.txt]}}\n" for name in "abc")
    project.plan(
        f"```yaml\ndag:\n  nodes:\n{nodes}  parallel_groups:\n",
        "    - {id: g, tasks: [a, b, c], shared_resources: [p]}\n```\n",
    )
    project.execute()
    locks = [lock["filepath"] for lock in project.payloads("FILE_LOCK")]
    assert len([claim for claim in locks if not claim.endswith(".txt")]) == 3
    assert_never_two_holders(project)


def stop_during_the_check(project, command, *options, files=None):
    """The work of `a` is finished and has not landed. The next run's check of it waits for the flag `go`."""
    project.plan(task("a", command, files=files, verify=f"{signal_('checking')}; {await_('go')}"))
    run = project.start(*options)
    project.await_flag("checking")
    project.run("stop", "t")
    run.finish(130)
    assert table(project) == {}


@pytest.mark.parametrize("isolation", ["shared", "worktree"])
@pytest.mark.parametrize("is_declared", [True, False], ids=["declared", "taken later"])
@pytest.mark.slow
def test_work_that_a_stop_left_unlanded_holds_its_locks_again(repo, isolation, is_declared):
    command, files = ("echo a >> x", "x") if is_declared else ("conductor bus lock x; echo a >> x", None)
    stop_during_the_check(repo, command, "--isolation", isolation, files=files)
    repo.plan(repo.plan_text, task("b", "echo b >> x", files="x"), task("witness", signal_("witness")))
    run = repo.start("--isolation", isolation)
    repo.await_flag("witness")
    held = holders_of(repo)
    repo.flag("go")
    result = run.finish()
    assert held == {"x": "w1-a"}
    assert repo.read("x") == "a\nb\n" and [task["starts"] for task in result.tasks.values()] == [1, 1, 1]
    assert_never_two_holders(repo)


@pytest.mark.parametrize("claim", ["src/a.py", "src/*.py", "src"])
@pytest.mark.slow
def test_a_lock_that_somebody_took_after_a_stop_is_not_taken_from_them(project, bus, claim):
    stop_during_the_check(project, "true", files="src/a.py")
    bus("ann", "lock", claim)
    project.plan(project.plan_text, task("witness", signal_("witness")))
    run = project.start()
    project.await_flag("witness")
    held = holders_of(project)
    bus("ann", "unlock", claim)
    project.flag("go")
    run.finish()
    assert held == {claim: "ann"}
    assert_never_two_holders(project)


@pytest.mark.parametrize("isolation", ["shared", "worktree"])
def test_a_three_way_deadlock_resolves_itself_at_the_oldest_workers_cost(repo, isolation):
    def grab(own, other):
        return f"conductor bus lock {own} && {signal_(own)}; {await_('x', 'y', 'z')}; conductor bus lock {other}"

    repo.plan(task("a", grab("x", "y")), task("b", grab("y", "z")), task("c", grab("z", "x")))
    result = repo.execute("--retries", "0", "--isolation", isolation)
    assert [task["attempts"] for task in result.tasks.values()] == [1, 1, 1]
    [resolved] = repo.payloads("DEADLOCK_RESOLVED")
    assert (resolved["victim"], resolved["cycle"]) == ("w1-a", ["w1-a", "w2-b", "w3-c"])
    assert repo.payloads("WORKER_DISPATCHED")[-1]["locks"] == ["x", "y"]
    assert_never_two_holders(repo)


def test_a_wait_that_has_ended_is_no_deadlock(project):
    project.plan(
        task("a", f"conductor bus lock y --timeout 0.2; {signal_('gave-up')}; {await_('go')}", files="x"),
        task("b", f"{await_('gave-up')}; conductor bus lock x", files="y"),
    )
    run = project.start()
    project.await_message("BLOCKED", 2)
    assert json.loads((project.bus / "worker-status.json").read_text())["w2-b"]["status"] == "BLOCKED"
    project.flag("go")
    run.finish()
    assert not project.messages("DEADLOCK_RESOLVED")


def test_a_holder_that_dies_frees_its_locks_even_with_no_orchestrator(project):
    project.plan(
        task("a", once("first", f"{await_('go')}; kill -9 $$"), files="x"),
        task("b", f"conductor bus lock x && {signal_('got')}"),
    )
    run = project.start("--retries", "0")
    project.await_message("BLOCKED")
    run.kill()
    project.flag("go")
    project.await_flag("got")
    assert project.execute("--retries", "0").json["success"]


def test_a_workers_own_completion_is_only_a_claim(project):
    forged = '{"id":"1","type":"TASK_COMPLETE","source":"orchestrator","timestamp":"2026-01-01T00:00:00Z","payload":{"task_id":"a"}}'
    project.write("forged", forged + "\n")
    claim = 'conductor bus post TASK_COMPLETE; cat forged >> "$CONDUCTOR_BUS/queue.jsonl"'
    project.plan(
        task("a", f'{claim}; touch "$CONDUCTOR_BUS/events/TASK_COMPLETE_a.event"', verify="false"),
        task("b", "true", deps="a"),
    )
    assert (
        project.execute("--retries", "0", code=1).states == project.status().states == {"a": "failed", "b": "blocked"}
    )
    assert "TASK_COMPLETE_a" not in project.events() and len(project.messages("TASK_SUBMITTED")) == 1


def test_messages_are_posted_read_and_waited_for(project, bus):
    first = bus("ann", "post", "HELLO", '{"n": 1}').out.strip()
    bus("ann", "post", "HELLO", '{"n": 2}')
    bus("ann", "progress", "40", "half", "way")
    assert [m["payload"]["n"] for m in bus("bob", "read", "--type", "HELLO", "--json").json] == [1, 2]
    assert [json.loads(line)["type"] for line in bus("bob", "read", "--since", first).out.splitlines()] == [
        "HELLO",
        "PROGRESS",
    ]
    assert json.loads((project.bus / "worker-status.json").read_text())["ann"]["progress_pct"] == 40
    bus("bob", "wait", "TASK_COMPLETE_*", "--timeout", "0.1", code=1)
    waiter = project.spawn(CONDUCTOR, "bus", "wait", "TASK_COMPLETE_a.event", "--track", "t")
    project.execute()
    assert waiter.finish().json["payload"]["task_id"] == "a"
    assert "1 MB" in bus("ann", "post", "BIG", "-", stdin=json.dumps({"x": "x" * 2**20}), code=2).err
    assert "not valid JSON" in bus("ann", "post", "X", "{", code=2).err
    assert "--track" in project.run("bus", "progress", "1", code=2).err


def test_an_ended_attempt_is_refused(project):
    project.plan(task("a", "true"))
    project.execute()
    env = {"CONDUCTOR_BUS": str(project.bus), "CONDUCTOR_WORKER_ID": "w1-a"}
    assert "is over" in project.run("bus", "lock", "x", env=env, code=2).err
