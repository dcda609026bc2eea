"""A tick is true: worktrees and the landing queue, on real git."""

import re
import shutil
import signal

import pytest
from harness import await_, once, signal_, tally, task

OWN_FILE = "echo $CONDUCTOR_TASK_ID > $CONDUCTOR_TASK_ID.txt"


@pytest.mark.slow
def test_each_task_lands_as_one_verified_commit_on_top_of_what_it_needs(repo):
    repo.plan(task("a", OWN_FILE), task("b", f"cat a.txt && {OWN_FILE}", deps="a"), task("nothing", "true", deps="b"))
    repo.write("conductor/tracks/t/metadata.json", "{}\n")
    repo.commit()
    result = repo.execute("--verify", "touch written-by-check")
    assert repo.landed() == ["a", "b"]
    assert all(task["verified"] for task in result.tasks.values())
    assert (result.tasks["b"]["files_modified"], result.tasks["nothing"]["commit_sha"]) == (["b.txt"], None)
    assert f"<!-- {result.tasks['a']['commit_sha'][:7]} -->" in repo.git("show", "HEAD:conductor/tracks/t/plan.md")
    assert "Conductor-Track: t" in repo.git("show", result.tasks["a"]["commit_sha"])
    assert repo.git("status", "--porcelain") == "" and not (repo.root / "written-by-check").exists()
    assert len(repo.git("reflog", "main").splitlines()) == 3, "the user's branch moves once"
    assert repo.git("for-each-ref", "refs/conductor") == ""


def test_committed_loose_and_switched_work_all_become_one_commit_without_the_plan(repo):
    commit = "git add -A && git commit -qm mine"
    repo.plan(
        task("first", OWN_FILE),
        task(
            "mixed",
            f"echo 1 > one; {commit}; echo 2 > two; echo x >> conductor/tracks/t/plan.md",
            deps="first",
            files="one",
        ),
        task("older", f"git checkout -qb side main && {OWN_FILE} && {commit}", deps="first"),
        task("rogue", f"git checkout -q conductor/t && {OWN_FILE} && {commit}", deps="mixed, older"),
        task("nested", "git init -q app && echo 1 > app/main.py", deps="rogue"),
    )
    repo.commit()
    result = repo.execute()
    assert sorted(repo.landed()) == ["first", "mixed", "nested", "older", "rogue"]
    assert "mine" not in repo.git("log", "--format=%s")
    assert result.tasks["mixed"]["files_modified"] == ["one", "two"]
    assert result.tasks["mixed"]["undeclared_files"] == ["two"] and "did not declare: two" in result.err
    assert result.tasks["older"]["files_modified"] == ["older.txt"]
    assert result.tasks["nested"]["files_modified"] == ["app/main.py"]


def test_an_agent_that_changes_nothing_fails_unless_it_says_so(repo):
    repo.plan(task("a"))
    repo.commit()
    agent = "grep -q 'changed nothing' && conductor bus complete --no-change; echo x >> conductor/tracks/t/plan.md"
    result = repo.execute("--worker-cmd", agent).tasks["a"]
    assert (result["attempts"], result["commit_sha"]) == (2, None)


def test_binaries_renames_deletions_modes_and_odd_names_land(repo):
    for name in ("old name", "gone", "script"):
        repo.write(name, name * 20)
    repo.plan(
        task("a", r"mv 'old name' 'nëw näme'; rm gone; chmod +x script; printf '\000\377' > blob; ln -s script link")
    )
    repo.commit()
    assert repo.execute().tasks["a"]["files_modified"] == ["blob", "gone", "link", "nëw näme", "old name", "script"]
    assert (repo.root / "blob").read_bytes() == b"\0\xff" and (repo.root / "link").is_symlink()
    assert (repo.root / "script").stat().st_mode & 0o100 and not (repo.root / "gone").exists()


def test_setup_runs_once_until_a_manifest_changes_and_copies_never_land(repo):
    repo.write(".gitignore", ".env\ncache\n")
    repo.write("conductor.toml", f"copy = ['.env']\nsetup = '{tally('setup')}; touch made-by-setup'\n")
    repo.plan(
        task("a", f"grep secret .env && git add -f .env && touch cache && {OWN_FILE}"),
        task("b", f"test -e cache -a -e made-by-setup && {tally()} && echo {{}} > package.json", deps="a"),
        task("c", f"{tally()} && {OWN_FILE}", deps="b"),
    )
    repo.commit()
    repo.write(".env", "secret")
    result = repo.execute("--retries", "0")
    assert repo.tallies() == ["setup", "b", "setup", "c"]
    assert result.tasks["a"]["files_modified"] == ["a.txt"]


def test_a_failing_setup_stops_the_run(repo):
    repo.write("conductor.toml", "setup = 'echo no network; false'")
    repo.plan(task("a", OWN_FILE))
    assert "no network" in repo.execute(code=2).json["error"]
    assert not repo.messages("TASK_RETRY")


def test_two_changes_that_pass_alone_and_fail_together_do_not_both_land(repo):
    repo.plan(*(task(name, f"{signal_(name)}; {await_('a', 'b')}; {OWN_FILE}") for name in "ab"))
    result = repo.execute("--verify", "! test -e a.txt -a -e b.txt", "--retries", "0", code=1)
    assert sorted(result.states.values()) == ["done", "failed"]
    [loser] = [task for task in result.tasks.values() if task["state"] == "failed"]
    assert repo.git("show", f"{loser['saved_work']}:{loser['id']}.txt") == loser["id"]
    assert loser["saved_work"] in repo.run("status", "t").out


@pytest.mark.parametrize("isolation", ["worktree", "shared"])
@pytest.mark.parametrize(
    ("unit", "failing"), [("a", "a"), ("a", "run"), ("abc", "a"), ("abc", "b"), ("abc", "c"), ("abc", None)]
)
def test_each_tasks_check_and_then_the_runs_must_pass(repo, isolation, unit, failing):
    def check(name):
        # It passes without the change, so the starting tree is green.
        return f"test -e a.txt || exit 0; {tally(name)}; echo {name} says $((40+2)); test {name} != {failing}"

    repo.plan(*(task(name, OWN_FILE, lands_with=None if name == "a" else "a", verify=check(name)) for name in unit))
    result = repo.execute("--verify", check("run"), "--isolation", isolation, "--retries", "0", code=None)
    checks = [*unit, "run"]
    if failing:
        assert (result.code, set(result.states.values())) == (1, {"failed"})
        assert f"{failing} says 42" in result.tasks["a"]["error"]
        assert repo.tallies() == checks[: checks.index(failing) + 1] * 2  # a failed check runs again
        assert repo.landed() == [] and "[x]" not in repo.plan_text
    else:
        assert (result.code, repo.tallies()) == (0, checks)


def test_a_unit_ends_at_its_first_failing_command(repo):
    repo.plan(task("a", OWN_FILE), task("b", "false", deps="a"), task("c", tally(), deps="b", lands_with="a"))
    assert set(repo.execute("--retries", "0", code=1).states.values()) == {"failed"}
    assert repo.tallies() == repo.landed() == []


def test_checks_overlap(repo):
    repo.plan(*(task(name, OWN_FILE) for name in "abcde"))
    repo.execute("--verify", f"{tally()}; {signal_('$CONDUCTOR_TASK_ID')}; {await_(*'abcde')}")
    assert sorted(repo.tallies()) == sorted(repo.landed()) == list("abcde")


def test_those_behind_a_failed_check_are_rebuilt_without_it_and_lose_no_retry(repo):
    repo.plan(task("bad", OWN_FILE), task("good", f"{await_('checking-bad')}; {OWN_FILE}"))
    check = f"test -e bad.txt || exit 0; {signal_('checking-$CONDUCTOR_TASK_ID')}; {await_('checking-good')}; false"
    result = repo.execute("--verify", check, "--retries", "0", code=1)
    assert (result.states, result.tasks["good"]["starts"]) == ({"bad": "failed", "good": "done"}, 1)
    assert not (repo.root / "bad.txt").exists()


def test_a_failed_check_goes_back_to_the_agent_with_its_work_in_place(repo):
    repo.plan(task("a", verify='test -e second || { echo "missing $((40+2))"; false; }'))
    repo.execute("--worker-cmd", "if test -e first; then touch second; else touch first; fi")
    assert "missing 42" in repo.prompts("a")[1]
    assert repo.status().tasks["a"]["files_modified"] == ["first", "second"]


def test_a_check_has_a_timeout(repo):
    repo.write("conductor.toml", "check_timeout = '1s'")
    repo.plan(task("a", OWN_FILE, verify="sleep 300"))
    assert "timed out" in repo.execute("--retries", "0", code=1).tasks["a"]["error"]


def test_a_red_starting_tree_stops_the_run_and_the_work_lands_later_without_being_redone(repo):
    repo.plan(task("a", f"{tally()}; {OWN_FILE}"))
    result = repo.execute("--verify", "test -e fixed", code=2)
    assert "starting tree is red" in result.json["error"] and result.tasks["a"]["saved_work"]
    repo.write("fixed", "")
    repo.git("add", "fixed")
    repo.git("commit", "-m", "Fix")
    assert repo.execute("--verify", "test -e fixed").tasks["a"]["attempts"] == 1
    assert repo.tallies() == repo.landed() == ["a"]


RACE = f"{signal_('$CONDUCTOR_TASK_ID')}; {await_('a', 'b')}; echo $CONDUCTOR_TASK_ID >> README"


def test_a_conflict_goes_back_to_the_agent_with_markers_for_free(repo):
    repo.plan(task("a"), task("b"))
    agent = f"if grep -q '<<<<<<<' README; then grep -v '^[<=>]' README > new; mv new README; else {RACE}; fi"
    repo.execute("--worker-cmd", agent, "--retries", "0")
    assert sorted(repo.read("README").split()) == ["a", "b", "start"]


def test_no_marker_lands(repo):
    repo.plan(task("a"), task("b"))
    result = repo.execute("--worker-cmd", RACE, "--retries", "1", code=1)
    assert "markers are still in README" in "".join(task["error"] or "" for task in result.tasks.values())
    assert "<<<" not in repo.read("README")


def test_no_side_of_a_binary_conflict_is_picked(repo):
    repo.plan(task("a"), task("b"))
    agent = rf"touch $CONDUCTOR_TASK_ID; test -e blob || {{ {signal_('$CONDUCTOR_TASK_ID')}; {await_('a', 'b')}; printf '\000%s' $CONDUCTOR_TASK_ID > blob; }}"
    result = repo.execute("--worker-cmd", agent, "--retries", "0", code=1)
    assert "conflict in blob" in "".join(task["error"] or "" for task in result.tasks.values())


def test_a_conflicting_command_starts_again_from_the_clean_tip_for_free(repo):
    repo.plan(task("a", RACE), task("b", RACE))
    repo.execute("--retries", "0")
    assert sorted(repo.read("README").split()) == ["a", "b", "start"]


def test_four_workers_that_lock_a_counter_end_at_four(repo):
    repo.write("counter", "0\n")
    add = "conductor bus lock counter && echo $(($(cat counter) + 1)) > counter && conductor bus unlock counter"
    repo.plan(*(task(name, f"{OWN_FILE}; {signal_(name)}; {await_(*'abcd')}; {add}") for name in "abcd"))
    repo.commit()
    result = repo.execute("--retries", "0")
    assert repo.read("counter") == "4\n"
    assert {name: (task["starts"], task["files_modified"]) for name, task in result.tasks.items()} == {
        name: (1, [f"{name}.txt", "counter"] if name < "counter" else ["counter", f"{name}.txt"]) for name in "abcd"
    }


def test_an_unchanged_path_is_freed_at_once(repo):
    repo.plan(
        task("a", f"conductor bus unlock x; {await_('b')}", files="x", estimated_duration="1h"),
        task("b", signal_("b"), files="x", estimated_duration="1s"),
    )
    assert repo.execute().json["success"]


def test_a_conflict_while_catching_up_restarts_the_attempt_with_the_lock_held(repo):
    repo.plan(
        task("a", f"{await_('edited')}; echo a >> README", files="README"),
        task("b", f"echo b >> README; {signal_('edited')}; conductor bus lock README"),
    )
    repo.execute("--retries", "0")
    assert repo.read("README").split() == ["start", "a", "b"]
    assert repo.payloads("WORKER_DISPATCHED")[-1]["locks"] == ["README"]


@pytest.mark.parametrize("second", ["touch code", None])
def test_failing_tests_land_as_one_unit_with_their_code(repo, second):
    repo.plan(
        task("red", "touch tests", lands_with="green"),
        task("green", second, deps="red"),
        task("after", "ls tests code", deps="red"),
    )
    result = repo.execute("--verify", "test ! -e tests -o -e code", "--worker-cmd", "touch code", "--retries", "0")
    assert result.tasks["red"]["commit_sha"] == result.tasks["green"]["commit_sha"]
    assert repo.landed() == ["red", "green"] and len(repo.messages("WORKER_DISPATCHED")) == 2


def test_hooks_are_honoured_and_a_refusal_is_a_failed_check(repo):
    repo.git("config", "core.hooksPath", ".hooks")
    repo.write(".hooks/pre-commit", "#!/bin/sh\ngit diff --cached --name-only | grep bad && exit 1; exit 0\n").chmod(
        0o755
    )
    repo.write(".hooks/commit-msg", '#!/bin/sh\ngrep -q "^feat: " "$1" && echo "Hooked: yes" >> "$1"\n').chmod(0o755)
    repo.write("conductor.toml", 'commit_subject = "feat: {title}"')
    repo.plan(task("bad", OWN_FILE), task("good", OWN_FILE))
    result = repo.execute("--retries", "0", code=1)
    assert "hook refused" in result.tasks["bad"]["error"] and "bad.txt" in result.tasks["bad"]["error"]
    assert "Hooked: yes" in repo.git("show", result.tasks["good"]["commit_sha"])


def test_commits_are_signed_if_the_repository_signs(repo):
    repo.program(
        "sign",
        "cat > /dev/null; printf '\\n[GNUPG:] SIG_CREATED \\n' >&2; printf -- '-----BEGIN PGP SIGNATURE-----\\nx\\n-----END PGP SIGNATURE-----\\n'",
    )
    repo.plan(task("a", OWN_FILE))
    repo.commit()
    repo.git("config", "commit.gpgsign", "true")
    repo.git("config", "gpg.program", "sign")
    repo.execute()
    assert all("gpgsig" in repo.git("cat-file", "commit", commit) for commit in ("HEAD", "HEAD~"))


def test_eight_tasks_start_while_git_locks_are_briefly_held(repo):
    names = "abcdefgh"
    repo.plan(*(task(name, f"{signal_(name)}; {await_(*names)}; {OWN_FILE}") for name in names))
    locks = [repo.write(f".git/{name}.lock", "") for name in ("config", "index")]
    run = repo.start("-j", "8", "--retries", "0")
    repo.await_message("TASK_COMPLETE", 8)
    for lock in locks:
        lock.unlink()
    run.finish()
    assert sorted(repo.landed()) == list(names)


def test_status_calls_no_git(repo):
    repo.plan(task("a", OWN_FILE))
    repo.execute()
    repo.program("git", signal_("git"))
    assert repo.status().json["success"] and not (repo.flags / "git").exists()


@pytest.mark.slow
def test_a_worktree_deleted_by_hand_is_made_again(repo):
    repo.plan(task("a", once("first", 'rm -rf "$PWD"', OWN_FILE)), task("b", OWN_FILE, deps="a"))
    repo.execute("--retries", "0", "--only", "a")
    repo.spawn("rm", "-rf", *repo.home.glob("state/conductor/*/t/trees/conductor-1")).finish()
    repo.execute("--retries", "0")
    assert repo.landed() == ["a", "b"]


def test_submodules_are_checked_out_and_edits_inside_them_are_kept(repo):
    library = repo.base / "library"
    repo.git("clone", "-q", repo.root, library)
    repo.git("-c", "protocol.file.allow=always", "submodule", "add", "-q", library, "lib")
    repo.plan(task("a", "cp lib/README copy"), task("b", "echo edit > lib/README", deps="a"))
    repo.commit()
    result = repo.execute("--retries", "0", code=1)
    assert repo.read("copy") == "start\n"
    ref = re.search(r"refs/conductor/kept/\w+", result.tasks["b"]["error"])[0]
    assert repo.git("show", f"{ref}:README", cwd=repo.root / "lib") == "edit"


def test_two_tracks_run_at_once(repo):
    repo.plan(task("a", f"{signal_('a')}; {await_('b')}; {OWN_FILE}"))
    repo.write("conductor/tracks/u/plan.md", task("b", f"{signal_('b')}; {await_('a')}; {OWN_FILE}"))
    repo.commit()
    run = repo.start()
    repo.run("execute", "u")
    run.finish()
    assert sorted(repo.landed()) == ["a", "b"] and repo.git("status", "--porcelain") == ""


@pytest.mark.slow
def test_clean_removes_worktrees_and_asks_before_it_drops_work(repo):
    repo.plan(task("a", "touch untracked; false"))
    ref = repo.execute("--retries", "0", code=1).tasks["a"]["saved_work"]
    assert ref in repo.run("clean").out
    assert len(repo.git("worktree", "list").splitlines()) == 1
    assert "untracked" in repo.git("ls-tree", ref)
    repo.run("clean", stdin="y\n")
    assert repo.git("for-each-ref", "refs/conductor") == "" and repo.status().tasks["a"]["saved_work"] is None


@pytest.mark.slow
def test_a_stopped_agent_carries_on_from_its_own_work(repo):
    repo.plan(task("a"))
    agent = f"test -e half && touch whole || {{ touch half; {signal_('in')}; sleep 300; }}"
    run = repo.start("--worker-cmd", agent)
    repo.await_flag("in")
    assert "is running" in repo.run("clean", "t", code=2).err
    repo.run("stop", "t")
    assert run.finish(130).tasks["a"]["saved_work"]
    assert repo.execute("--worker-cmd", agent).tasks["a"]["files_modified"] == ["half", "whole"]


@pytest.mark.parametrize("when", ["before", "after"])
def test_a_stop_lets_a_landing_that_is_moving_the_branch_finish(repo, when):
    git, pause = shutil.which("git"), f"{signal_('moving')}; {await_('go')}"
    steps = f'{pause}; exec {git} "$@"' if when == "before" else f'{git} "$@" || exit; {pause}; exit 0'
    moves_the_branch = '*"update-ref refs/heads/conductor/t "*'
    repo.plan(task("a", f"{await_('witness')}; {OWN_FILE}"), task("witness", f"{signal_('witness')}; sleep 300"))
    repo.program("git", f'test -e "$FLAGS/witness" && case "$*" in {moves_the_branch}) {steps};; esac; exec {git} "$@"')
    run = repo.start()
    repo.await_flag("moving")
    run.process.send_signal(signal.SIGINT)
    repo.await_message("TASK_REQUEUED")  # the witness has been ended, so the stop has been heard
    repo.flag("go")
    result = run.finish(130)
    assert result.states == {"a": "done", "witness": "pending"} and "[x] Do a" in repo.plan_text
    assert (repo.landed("conductor/t"), repo.landed("main")) == (["a"], [])
    assert result.tasks["a"]["commit_sha"] == repo.git("rev-parse", "conductor/t")


def test_a_check_cannot_pass_on_an_ignored_file_that_the_worker_left(repo):
    repo.write(".gitignore", "lib\n")
    repo.plan(task("a", "touch lib main", verify="test -e lib"))
    repo.commit()
    assert repo.execute("--retries", "0", code=1).states == {"a": "failed"}


def test_an_amend_or_a_new_repository_is_a_change_like_any_other(repo):
    repo.plan(
        task("a", "touch junk"),
        task("b", "git rm -q junk && git commit -q --amend --allow-empty --no-edit", deps="a"),
        task("c", "rm -rf .git && git init -q && touch app", deps="b"),
    )
    result = repo.execute("--retries", "0")
    assert [task["files_modified"] for task in result.tasks.values()] == [["junk"], ["junk"], ["app"]]


def test_a_task_may_change_what_setup_made_and_setup_mends_what_a_failed_task_installed(repo):
    repo.write(".gitignore", "installed\n")
    repo.write("package.json", "1")
    repo.write("conductor.toml", "setup = 'cp package.json installed; echo made > notes'")
    repo.plan(task("a", "echo 2 > package.json; echo 2 > installed; false"), task("b", "cat installed > notes"))
    repo.commit()
    repo.execute("-j", "1", "--retries", "0", code=1)
    assert repo.read("notes") == "1"


def test_a_retry_keeps_a_file_that_was_added_by_force(repo):
    repo.write(".gitignore", "*.dat\n")
    repo.plan(task("a"))
    repo.commit()
    result = repo.execute("--worker-cmd", once("first", "touch x.dat; git add -f x.dat; false", "touch y"))
    assert result.tasks["a"]["files_modified"] == ["x.dat", "y"]


def test_a_workers_own_unfinished_merge_does_not_land_but_writing_about_markers_does(repo):
    both = "git checkout -qb side && echo 1 > README && git commit -qam 1 && git checkout -q - && echo 2 > README"
    repo.plan(
        task("a", f"{both} && git commit -qam 2 && git merge side; true"), task("b", r"printf '<<<<<<< x\n' > doc")
    )
    result = repo.execute("--retries", "0", code=1)
    assert "markers" in result.tasks["a"]["error"] and result.states["b"] == "done"


def test_files_that_git_cannot_take_fail_their_task_alone_and_are_kept(repo):
    repo.git("config", "filter.picky.clean", "false")
    repo.git("config", "filter.picky.required", "true")
    repo.plan(task("a", "echo 'x filter=picky' > .gitattributes; echo work > x"), task("b", OWN_FILE))
    result = repo.execute("--retries", "0", "-j", "1", code=1)
    assert result.states == {"a": "failed", "b": "done"}
    assert repo.read(re.search(r"kept in (.*?)\. ", result.tasks["a"]["error"])[1] + "/x") == "work\n"


def test_a_lock_brings_in_a_submodule_that_has_moved(repo):
    repo.git("clone", "-q", repo.root, repo.base / "library")
    repo.git("-c", "protocol.file.allow=always", "submodule", "add", "-q", repo.base / "library", "lib")
    repo.plan(
        task("a", f"{await_('b')}; git -C lib commit -q --allow-empty -m new; echo a >> counter", files="counter"),
        task("b", f"{signal_('b')}; conductor bus lock counter; echo b >> counter"),
    )
    repo.commit()
    result = repo.execute("--retries", "0")
    assert [task["files_modified"] for task in result.tasks.values()] == [["counter", "lib"], ["counter"]]
    assert repo.git("log", "-1", "--format=%s", repo.git("rev-parse", "HEAD:lib"), cwd=repo.root / "lib") == "new"


@pytest.mark.slow
def test_a_stop_is_obeyed_while_a_superseded_check_is_being_ended(repo):
    slow_to_end = f"trap '{signal_('ending')}' TERM; {signal_('good')}; while :; do sleep 0.02; done"
    repo.plan(
        task("bad", "touch bad", verify=f"{signal_('bad')}; {await_('good')}; false"),
        task("good", f"{await_('bad')}; touch good", verify=f"test ! -e bad || {{ {slow_to_end}; }}"),
    )
    run = repo.start("--retries", "0")
    repo.await_flag("ending")
    run.process.terminate()
    assert run.finish(130).states["good"] == "pending"
