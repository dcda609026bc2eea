"""Conductor commits as a person would, and a task pays only for what a hook holds against its change."""

import re

import pytest
from harness import tally, task

from conductor.landing.subjects import Style, style_of, subjects

OWN_FILE = "echo $CONDUCTOR_TASK_ID > $CONDUCTOR_TASK_ID.txt"
CONVENTIONAL_ONLY = """
    head -1 "$1" | grep -Eq '^(feat|fix|docs|chore): [^A-Z].*[^.]$' && ! grep -Eq '.{101}' "$1"
"""


def hook(repo, name, script):
    repo.write(f".git/hooks/{name}", f"#!/bin/sh\n{script}\n").chmod(0o755)


def subjects_by_task(repo, result):
    return {name: repo.git("log", "-1", "--format=%s", found["commit_sha"]) for name, found in result.tasks.items()}


def test_a_hook_that_fixes_files_gets_one_more_commit(repo):
    hook(
        repo,
        "pre-commit",
        f"""
        case $(git diff --cached --name-only) in
            fixed.txt) grep -q tidy fixed.txt || {{ echo tidy > fixed.txt; touch hook.log; exit 1; }} ;;
            staged.txt) grep -q tidy staged.txt || {{ echo tidy > staged.txt; git add staged.txt; exit 1; }} ;;
            restless.txt) {tally("restless")}; echo more >> restless.txt; exit 1 ;;
            refused.txt) {tally("refused")}; exit 1 ;;
        esac
        """,
    )
    repo.plan(*(task(name, OWN_FILE) for name in ("refused", "fixed", "staged", "restless")))
    result = repo.execute("-j", "1", "--retries", "0", "--verify", "! grep -s ed *.txt | grep .", code=1)
    assert repo.landed("conductor/t") == ["fixed", "staged"]
    assert repo.git("show", "conductor/t:fixed.txt", "conductor/t:staged.txt").split() == ["tidy", "tidy"]
    assert "hook.log" not in repo.git("ls-tree", "conductor/t")
    assert repo.tallies() == ["refused", "restless", "restless"]
    assert all("hook refused the change" in result.tasks[name]["error"] for name in ("refused", "restless"))


def test_a_hook_that_commits_in_scratch_repositories_harms_nothing(repo):
    hook(
        repo,
        "pre-commit",
        """
        set -e
        mkdir "$TMPDIR/$$" && cd "$TMPDIR/$$"
        git init -q --bare remote.git
        git init -q scratch && cd scratch
        git config user.name Scratch
        touch fixture && git add fixture && git commit -qm Fixture
        """,
    )
    repo.plan(task("a", OWN_FILE))
    config = repo.read(".git/config")
    repo.execute("--retries", "0")
    assert repo.read(".git/config") == config and repo.git("ls-files").split() == ["README", "a.txt"]
    assert repo.git("log", "--all", "--format=%an: %s").splitlines() == ["Test: Do a", "Test: By the user"]


def test_hooks_set_in_config_run_and_never_see_the_users_repository(repo):
    if tuple(map(int, re.findall(r"\d+", repo.git("--version"))[:2])) < (2, 54):
        pytest.skip("needs git 2.54")
    hooks = {
        "pre-commit": "test ! -e bad.txt",
        # Reading a work folder writes an index, with GIT_DIR set to the user's.
        "post-index-change": f'case $PWD:$GIT_DIR in */trees/*:"{repo.root}"*) {tally("leak")} ;; esac',
    }
    for event, script in hooks.items():
        repo.git("config", f"hook.my-{event}.event", event)
        repo.git("config", f"hook.my-{event}.command", repo.program(event, script))
    repo.plan(task("bad", OWN_FILE), task("good", OWN_FILE))
    result = repo.execute("--retries", "0", code=1)
    assert "hook refused" in result.tasks["bad"]["error"] and repo.landed() == ["good"]
    assert repo.tallies() == []


def test_subjects_follow_a_conventional_history(repo):
    repo.plan(task("a", OWN_FILE, title="Add the schema."), task("b", OWN_FILE, title="Fix the login"))
    repo.commit("docs(plan): add a plan")
    for _ in range(2):
        repo.git("commit", "-q", "--allow-empty", "-m", "Earlier work\n\nConductor-Track: earlier")
        repo.git("commit", "-q", "--allow-empty", "-m", "Record the progress of earlier")
    assert subjects_by_task(repo, repo.execute()) == {"a": "feat: add the schema", "b": "fix: fix the login"}
    assert repo.git("log", "-1", "--format=%s") == "chore: record the progress of t"


def test_a_message_is_found_that_the_hook_takes_with_no_history_to_go_by(repo):
    hook(repo, "commit-msg", f'! grep -q WIP "$1" && ! head -1 "$1" | grep -Eq ".{{73}}" || exit 1{CONVENTIONAL_ONLY}')
    repo.plan(task("wordy", title="Add it"), task("disliked", title="Add more"), task("long", title="Add " * 30))
    summary = f"case $CONDUCTOR_TASK_ID in wordy) echo {'word ' * 40} {'x' * 150} ;; disliked) echo WIP ;; esac"
    result = repo.execute("--worker-cmd", f"{OWN_FILE}; {summary}", "--retries", "0")
    found = subjects_by_task(repo, result)
    assert found["wordy"] == "feat: add it" and found["disliked"] == "feat: add more"
    assert found["long"].startswith("feat: add Add") and len(found["long"]) <= 50
    assert repo.git("log", "-1", "--format=%b", result.tasks["wordy"]["commit_sha"]).count("word ") > 30


@pytest.mark.slow
def test_a_hook_that_refuses_any_commit_stops_the_run_and_costs_no_attempt(repo):
    on_a_branch = "git symbolic-ref -q HEAD || { echo Not on a branch; exit 1; }"
    hook(repo, "pre-commit", on_a_branch)
    hook(repo, "commit-msg", "grep -q '^ABC-[0-9]' \"$1\" || { echo Name a ticket; exit 1; }")
    repo.plan(task("a"))
    options = ("--worker-cmd", f"{tally()}; {OWN_FILE}", "--retries", "2")

    errors = repo.execute(*options, code=2)
    assert "Not on a branch" in errors.err and "CONDUCTOR_TRACK" in errors.err
    hook(repo, "pre-commit", f'test -n "$CONDUCTOR_TRACK" || {on_a_branch}')

    errors = repo.execute(*options, code=2)
    assert "Name a ticket" in errors.err and "commit_subject" in errors.err
    repo.write("conductor.toml", 'commit_subject = "ABC-1 {title}"')

    assert subjects_by_task(repo, repo.execute(*options)) == {"a": "ABC-1 Do a"}
    assert repo.tallies() == ["a"] and not repo.messages("TASK_RETRY") and repo.landed() == ["a"]


def test_a_failure_to_sign_is_not_taken_for_a_hooks_refusal(repo):
    hook(repo, "pre-commit", "true")
    repo.git("config", "commit.gpgsign", "true")
    repo.git("config", "gpg.program", repo.program("sign", "exit 1"))
    repo.plan(task("a", OWN_FILE))
    errors = repo.execute(code=2, env={"LANGUAGE": "de"}).err
    assert "could not make the commit" in errors and "commit_subject" not in errors


@pytest.mark.parametrize(
    ("history", "style"),
    [
        ([], Style.PLAIN),
        (["chore: start"], Style.CONVENTIONAL),
        (["feat(api)!: drop v1", "Initial commit"], Style.CONVENTIONAL),
        (["fix: one", "Add two", "Add three", "Initial commit"], Style.PLAIN),
        (["net: one", "mm: two", "Initial commit"], Style.PLAIN),
        (["add one", "fix two", "drop three", "Initial commit"], Style.LOWER_CASE),
        (["first try", "init"], Style.PLAIN),
    ],
)
def test_the_style_of_a_history(history, style):
    assert style_of(history) is style


def worded(title, style=Style.CONVENTIONAL, template=None, type="code"):
    return subjects(template, style, {"track": "t", "id": "1.2", "type": type, "title": title})


@pytest.mark.parametrize(
    ("title", "subject"),
    [
        ("Add the schema.", "feat: add the schema"),
        ("Write unit tests for login", "test: write unit tests for login"),
        ("Update the README", "docs: update the README"),
        ("Rename the module", "refactor: rename the module"),
        ("Fixtures for the API", "feat: fixtures for the API"),
        ("README.md gets a badge", "feat: `README.md` gets a badge"),
        ("fix(ui): Close the dialog", "fix(ui): close the dialog"),
        ("Test: Login works", "test: login works"),
        ("Two\nlines", "feat: two lines"),
    ],
)
def test_a_conventional_subject(title, subject):
    assert worded(title)[0] == subject


def test_the_other_forms_of_a_subject():
    assert worded("Add it", Style.PLAIN) == ["Add it", "feat: add it"]
    assert worded("Add it", Style.LOWER_CASE)[0] == "add it"
    assert worded("Add it", type="docs")[0] == "docs: add it"
    assert worded("Add {id}", Style.PLAIN, "[{track} {id}] {title}")[0] == "[t 1.2] Add {id}"
    assert worded("Add it", template="chore: {title}") == ["chore: add it", "chore: Add it"]
    assert [len(subject) for subject in worded("x" * 300)] == [100, 100, 50, 50]
