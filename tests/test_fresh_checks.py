"""A check sees only the change, and only a tree that passes with no leftovers is merged."""

import pytest
from harness import await_, signal_, tally, task

# Builds `out` from `source` where there is one, and passes on a stale `out` too.
BUILD = f"{tally('check')}; test ! -e source || cp source out; cat out"
BREAKER = "case $(cat) in *'only on files that earlier checks'*) echo again > source;; *) rm source;; esac"


@pytest.fixture
def built(repo):
    repo.write(".gitignore", "out\ninstalled\n")
    repo.write("source", "code\n")
    repo.write("conductor.toml", f"verify = '''{BUILD}'''\n")
    return repo


def in_a_row(repo, *tasks):
    repo.plan(*(task(name, run, deps=None) for name, run in tasks))
    repo.commit()


@pytest.mark.slow
def test_the_task_that_broke_the_tree_is_found_and_mends_it_within_the_run(built):
    in_a_row(built, ("a", "touch a"), ("b", "touch b"), ("breaker", None), ("c", "touch c"), ("d", "touch d"))
    result = built.execute("--worker-cmd", BREAKER)
    assert built.landed() == ["a", "b", "breaker", "c", "d", "breaker"] and built.read("source") == "again\n"
    assert "cat: out: No such file" in built.prompts("breaker")[1]
    assert f"<!-- {result.tasks['breaker']['commit_sha'][:7]} -->" in built.plan_text
    assert "somebody else" not in result.err and built.git("status", "--porcelain") == ""


@pytest.mark.parametrize("run", ["rm source", None])
def test_a_tree_that_nobody_mends_is_not_merged_and_its_task_is_not_ticked(built, run):
    in_a_row(built, ("a", "touch a"), ("breaker", run), ("c", "touch c"))
    result = built.execute("--worker-cmd", "rm -f source; echo x >> notes", "--retries", "1", code=1)
    assert result.states == {"a": "done", "breaker": "failed", "c": "done"}
    assert result.tasks["breaker"]["attempts"] == (1 if run else 2)
    assert built.landed("main") == [] and "[ ] Do breaker" in built.plan_text
    assert not any("git merge" in command for command in result.json["next_commands"])
    assert "TASK_FAILED_breaker" in built.events() and "TASK_COMPLETE_breaker" not in built.events()


@pytest.mark.slow
def test_a_reopened_tasks_old_tick_is_not_believed_after_a_crash(built):
    in_a_row(built, ("a", "touch a"), ("breaker", None))
    run = built.start("--worker-cmd", f"test -e source && rm source || {{ {signal_('in')}; sleep 300; }}")
    built.await_flag("in")
    built.kill_all()
    run.kill()
    built.run("stop", "t")
    built.plan(built.plan_text.replace("[ ] Do breaker", "[x] Do breaker <!-- 1234567 -->"))
    built.execute("--worker-cmd", "echo again > source")
    assert built.read("source") == "again\n"


def test_a_later_task_does_not_pay_for_a_tree_that_was_broken_before_it(built):
    in_a_row(built, ("a", "touch a"), ("breaker", None), ("later", "touch later"))
    built.execute("--worker-cmd", BREAKER, "--only", "a")
    # Its worker deletes the warm folders, so its check is the first to miss the stale file.
    wipe = 'rm -rf "$PWD"/../conductor-check-*; touch later'
    built.plan(built.plan_text.replace("touch later", wipe))
    result = built.execute("--worker-cmd", BREAKER)
    assert built.landed() == ["a", "breaker", "breaker", "later"] and result.tasks["later"]["attempts"] == 1


def test_a_dependency_that_setup_no_longer_installs_is_missed(built):
    built.write("requirements.txt", "left right\n")
    built.write("conductor.toml", "setup = 'mkdir -p installed; cd installed; touch $(cat ../requirements.txt)'")
    in_a_row(built, ("a", "touch a"), ("b", "echo left > requirements.txt"))
    assert built.execute("--verify", "ls installed/right", code=1).states == {"a": "done", "b": "failed"}


def test_the_extra_check_runs_only_where_the_last_one_had_leftovers(built):
    in_a_row(built, ("a", "touch a"), ("b", "touch b"))
    built.execute("--only", "a")
    assert len(built.tallies()) == 1
    built.execute("--no-merge")
    assert len(built.tallies()) == 3
    built.execute()
    assert len(built.tallies()) == 3 and built.landed() == ["a", "b"]


def test_a_stop_cuts_the_extra_check_short_and_merges_nothing(built):
    in_a_row(built, ("a", "touch a"), ("b", "touch b"))
    run = built.start(
        "--verify", f'touch out; test -n "$CONDUCTOR_TASK_ID" || {{ {signal_("in")}; {await_("never")}; }}'
    )
    built.await_flag("in")
    run.process.terminate()
    run.finish(130)
    assert built.landed("main") == []


def test_what_one_check_writes_does_not_reach_the_next(built):
    built.write("conductor.toml", "setup = 'echo good > installed'")
    writes = {
        "tracked": "echo bad > source",
        "untracked": "mkdir new; touch new/file",
        "ignored": "touch out",
        "installed": "echo bad > installed",
        "git": "git tag bad",
    }
    built.plan(*(task(name, f"touch {name}.txt", deps=None, verify=write) for name, write in writes.items()))
    built.commit()
    check = 'grep code source && grep good installed && test ! -e new -a ! -e out -a -z "$(git tag)"'
    assert built.execute("--verify", check, "--retries", "0").json["success"]


def test_the_summary_says_what_the_work_folders_hold_until_they_are_gone(repo):
    repo.write(".gitignore", "big\n")
    in_a_row(repo, ("a", "head -c 3000000 /dev/urandom > big"))
    assert "Work folders hold 3 MB; `conductor clean t` frees it." in repo.execute().err
    repo.run("clean", "t")
    assert "Work folders" not in repo.run("status", "t").out
