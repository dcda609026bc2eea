"""Each job has a git of its own, and only its files come out."""

import re
import shutil
from pathlib import Path

import pytest
from harness import await_, once, signal_, task

ONE_AT_A_TIME = ("-j", "1", "--retries", "0")
MEDDLE = """
    echo "$1" > stashed && git stash -qu
    git branch -f meddled && git branch -qD feature && git tag -d v1 && git tag meddled
    git config user.name Meddler
    git update-index --assume-unchanged README
    git push -q origin HEAD:refs/heads/meddled || true
    hooks=$(git rev-parse --git-path hooks)
    echo 'exit 1' > "$hooks/pre-push" && echo 'exit 1' > "$hooks/post-merge"
    echo "$1" >> "$FLAGS/tally"
"""
UNTOUCHED = """
    test -z "$(git stash list; git remote; git for-each-ref 'refs/*/meddled'; git ls-files -v | grep -v ^H)"
    git rev-parse -q --verify feature && git rev-parse -q --verify v1
    test "$(git config user.name)" = Test
    hooks=$(git rev-parse --git-path hooks)
    test ! -e "$hooks/post-merge" && grep -q mine "$hooks/pre-push" && test -e "$hooks/pre-push.d/part"
"""


def scripts(repo, deps=None, **by_task):
    """A plan whose tasks, one after another, each run a script that stops at its first failure."""
    for name, script in by_task.items():
        repo.program(f"do-{name}", f"set -ex\n{script}")
    repo.plan(*(task(name, f"do-{name}", deps) for name in by_task))


def changes(repo, result, name):
    commit = result.tasks[name]["commit_sha"]
    return repo.git("diff-tree", "-r", "--name-status", "--no-commit-id", commit).replace("\t", " ").splitlines()


def kept_repositories(result):
    return {name: Path(folder) for name, folder in re.findall(r"Task (\w+) left work .* kept in (.+)\.", result.err)}


def clone_in_place(repo, *options):
    """Makes the project a clone of what it was."""
    origin = repo.base / "origin"
    repo.root.rename(origin)
    repo.git("config", "uploadpack.allowFilter", "true", cwd=origin)
    repo.git("clone", "-q", *options, origin.as_uri(), repo.root, cwd=repo.base)
    return origin


def library(repo, name, *submodules):
    folder = repo.base / name
    repo.write(folder / "code", f"{name}\n")
    repo.git("init", "-q", "-b", "main", cwd=folder)
    for submodule in submodules:
        repo.git("submodule", "add", "-q", f"../{submodule}", cwd=folder)
    repo.git("add", "-A", cwd=folder)
    repo.git("commit", "-qm", "Start", cwd=folder)
    return folder


@pytest.mark.parametrize("hooks_folder", [".git/hooks", "../common hooks"])
@pytest.mark.slow
def test_what_any_job_does_to_git_reaches_neither_the_user_nor_the_next_job(repo, hooks_folder):
    origin = clone_in_place(repo)
    hooks = (repo.root / hooks_folder).resolve()
    if not hooks.is_relative_to(repo.root):
        repo.git("config", "core.hooksPath", hooks)
    repo.program("meddle", f"set -e\n{MEDDLE}")
    repo.program("untouched", f"set -ex\n{UNTOUCHED}")
    repo.write(hooks / "pre-push", "#!/bin/sh\n# mine\n").chmod(0o755)
    repo.write(hooks / "pre-push.d/part", "")
    repo.write(hooks / "post-commit", "#!/bin/sh\nuntouched && meddle hook\n").chmod(0o755)
    repo.write("conductor.toml", "setup = 'untouched && meddle setup'\nverify = 'untouched && meddle check'")
    scripts(repo, a="untouched; meddle worker; touch a", b="untouched; touch b")
    repo.git("branch", "feature")
    repo.git("tag", "v1")
    repo.write("README", "the user's stash\n")
    repo.git("stash", "-q")

    def users_git():
        refs = [ref for ref in repo.git("for-each-ref").splitlines() if not re.search("heads/(main|conductor)", ref)]
        files = {path: path.read_bytes() for path in [repo.root / ".git/config", *hooks.iterdir()] if path.is_file()}
        return refs, files, repo.git("ls-files", "-v", "README"), repo.git("for-each-ref", cwd=origin)

    before = users_git()
    repo.execute(*ONE_AT_A_TIME)
    assert set(repo.tallies()) == {"setup", "worker", "hook", "check"}
    assert users_git() == before
    assert repo.git("log", "--format=%an").split() == ["Test"] * 3 and repo.read("README") == "start\n"


@pytest.mark.slow
def test_the_files_land_whatever_the_worker_has_done_to_its_git(repo):
    for name in ("in/file", "out/file", "out/committed", "assumed", "skipped", "generated", "local.cfg"):
        repo.write(name, "old\n")
    repo.write(".gitignore", "*.log\n")
    repo.commit()
    repo.write(".git/info/exclude", "*.cfg\n")
    scripts(
        repo,
        assumed="git update-index --assume-unchanged assumed; echo new > assumed",
        skipped="git update-index --skip-worktree skipped; echo new > skipped",
        sparse="echo new > out/committed; git commit -qam Edit; git sparse-checkout set in; echo new > in/file",
        untracks="git rm -q --cached generated; echo generated >> .gitignore",
        forces="touch forced.log other.log; git add -f forced.log",
        excludes="echo > .git/info/exclude; touch excludes",
        deletes="rm -rf .git; touch deletes",
        corrupts="echo junk > .git/index; echo junk > .git/HEAD; touch corrupts",
        replaces="rm -rf .git; echo junk > .git; touch replaces",
        restarts="rm -rf .git; git init -q; touch restarts; git add restarts; git commit -qm Anew",
        nests="git init -q in; echo nested > in/file",
        last='test -e out/file -a ! -e in/.git -a -z "$(git status --porcelain)"; touch last',
    )
    result = repo.execute(*ONE_AT_A_TIME)
    assert {name: changes(repo, result, name) for name in result.tasks} == {
        "assumed": ["M assumed"],
        "skipped": ["M skipped"],
        "sparse": ["M in/file", "M out/committed"],
        "untracks": ["M .gitignore", "D generated"],
        "forces": ["A forced.log"],
        "nests": ["M in/file"],
        **{name: [f"A {name}"] for name in ("excludes", "deletes", "corrupts", "replaces", "restarts", "last")},
    }
    assert not kept_repositories(result)


def test_a_worker_has_the_whole_tree_and_the_history_though_the_checkout_is_sparse(repo):
    repo.write("out/file", "old\n")
    repo.commit("Second")
    repo.git("tag", "-am", "A release", "v1")
    clone_in_place(repo)
    repo.git("sparse-checkout", "set", "--sparse-index", "conductor")
    scripts(repo, a="(git describe; git log --format=%s origin/main; cat out/file) > seen; echo new > out/file")
    repo.execute(*ONE_AT_A_TIME)
    assert repo.read("seen") == "v1\nSecond\nBy the user\nold\n"
    assert repo.git("show", "HEAD:out/file") == "new" and not (repo.root / "out").exists()


def test_earlier_work_that_the_retry_ignores_does_not_land(repo):
    repo.plan(task("a"))
    agent = once("first", "touch code build.out; exit 1", "test -e build.out && echo '*.out' > .gitignore")
    result = repo.execute("--worker-cmd", agent, "--retries", "1")
    assert changes(repo, result, "a") == ["A .gitignore", "A code"]


@pytest.mark.parametrize(
    ("option", "question", "answer"),
    [("--depth=1", "git log --format=%s", "Second\n"), ("--filter=blob:none", "git show HEAD~:README", "start\n")],
)
def test_a_clone_that_lacks_some_of_the_history(repo, option, question, answer):
    repo.write("README", "second\n")
    repo.commit("Second")
    origin = clone_in_place(repo, option)
    push = "for remote in $(git remote); do git push $remote HEAD:refs/heads/pushed || true; done"
    scripts(repo, a=f"{question} > seen; git add seen; git commit -qm Seen; {push}")
    repo.execute(*ONE_AT_A_TIME)
    assert repo.read("seen") == answer and repo.git("branch", "--list", "pushed", cwd=origin) == ""


@pytest.mark.slow
def test_the_repositorys_own_filters_merge_drivers_and_identity_apply(repo):
    identity = repo.write(repo.home / "work", '[user]\nname = "At \\"the\\" desk"\n')
    repo.git("config", "--global", f"includeIf.gitdir:{repo.root}/.path", identity)
    repo.git("config", "filter.veil.clean", "sed s/plain/veiled/")
    repo.git("config", "filter.veil.smudge", "sed s/veiled/plain/")
    repo.git("config", "merge.both.driver", "cat %B >> %A")
    repo.write(".git/info/attributes", "*.secret filter=veil\n")
    repo.write(".gitattributes", "list merge=both\n")
    repo.write(".git/hooks/pre-commit", "#!/bin/sh\n").chmod(0o755)
    repo.write("old.secret", "plain\n")
    repo.write("list", "")
    repo.commit()
    meet = f"{signal_('$CONDUCTOR_TASK_ID')}; {await_('a', 'b')}"
    scripts(
        repo,
        deps="none",
        a=f"{meet}; echo a > list; grep plain old.secret > new.secret; git add -A; git show :new.secret > staged",
        b=f"{meet}; echo b > list; git config user.name > name",
    )
    repo.execute("-j", "2", "--retries", "0")
    assert sorted(repo.read("list").split()) == ["a", "b"] and len(repo.messages("WORKER_DISPATCHED")) == 2
    assert repo.git("show", "HEAD:new.secret") == "veiled" and repo.read("staged") == "veiled\n"
    assert repo.git("log", "-1", "--format=%an") == repo.read("name").strip() == 'At "the" desk'


@pytest.mark.slow
def test_work_in_a_stash_or_on_the_side_is_kept(repo):
    repo.git("switch", "-qc", "feature")
    repo.git("commit", "-q", "--allow-empty", "-m", "The user's own side work")
    repo.git("switch", "-q", "main")
    aside = "echo aside > work; git add work; git commit -qm Aside"
    scripts(
        repo,
        stash="echo aside > README; git stash -q",
        branch=f"git switch -qc side; {aside}; git switch -q --detach HEAD~",
        tag=f"{aside}; git tag side; git reset -q --hard HEAD~",
        none=f"git switch -qc mine; {aside}; git tag -am Mine v2; git gc -q",
    )
    result = repo.execute(*ONE_AT_A_TIME)
    kept = kept_repositories(result)
    repo.run("clean")
    assert set(kept) == {"stash", "branch", "tag"} and repo.landed() == ["none"]
    for name, file in {"stash": "stash:README", "branch": "side:work", "tag": "side:work"}.items():
        assert repo.git("show", file, cwd=kept[name]) == "aside"


@pytest.mark.slow
def test_submodules_that_are_nested_uninitialised_added_or_dissolved(repo):
    repo.git("config", "--global", "protocol.file.allow", "always")
    library(repo, "inner")
    for name in ("present", "absent"):
        repo.git("submodule", "add", "-q", library(repo, name, "inner"))
    repo.git("submodule", "add", "-q", library(repo, "vendored"))
    repo.commit()
    clone_in_place(repo)
    repo.git("submodule", "update", "-q", "--init", "--recursive", "present")
    scripts(
        repo,
        reads="cat present/inner/code absent/inner/code > seen",
        stashes="cd present/inner; git branch meddled; echo aside > code; git stash -q",
        commits="cd present; echo new > code; git commit -qam Edit",
        adds=f"git submodule add -q {library(repo, 'added')}",
        dissolves="git rm -q --cached vendored; git config -f .gitmodules --remove-section submodule.vendored; rm -rf vendored/.git",
        uses='cat added/code present/code vendored/code > used; test -z "$(git -C present/inner stash list)"',
        loses="rm -rf present/.git; echo edit > present/code",
    )
    result = repo.execute(*ONE_AT_A_TIME, code=1)
    assert [name for name, state in result.states.items() if state != result.states["reads"]] == ["loses"]
    assert repo.git("show", "conductor/t:seen", "conductor/t:used") == "inner\ninner\nadded\nnew\nvendored"
    assert changes(repo, result, "dissolves") == ["M .gitmodules", "D vendored", "A vendored/code"]
    present = repo.root / "present"
    assert repo.git("show", f"{repo.git('rev-parse', 'conductor/t:present')}:code", cwd=present) == "new"
    ref = re.search(r"refs/conductor/kept/\w+", result.tasks["loses"]["error"])[0]
    assert repo.git("show", f"{ref}:code", cwd=present) == "edit"
    assert repo.git("show", "stash:code", cwd=kept_repositories(result)["stashes"]) == "aside"
    assert repo.git("for-each-ref", "refs/stash", "refs/heads/meddled", cwd=present / "inner") == ""
    assert not any((repo.root / "absent").iterdir())


@pytest.mark.skipif(not shutil.which("git-lfs"), reason="needs git-lfs")
@pytest.mark.slow
def test_large_files_are_real_in_a_work_folder_and_reach_the_users_store(repo):
    (repo.bin / "git-lfs").symlink_to(shutil.which("git-lfs"))
    repo.git("lfs", "install", "--local")
    repo.git("lfs", "track", "*.bin")
    repo.write("old.bin", "old\n")
    repo.commit()
    repo.write(".git/hooks/pre-commit", "#!/bin/sh\necho hook > hook.bin; git add hook.bin\n").chmod(0o755)
    scripts(
        repo,
        a="cat old.bin > new.bin; echo new >> new.bin; echo changed > old.bin; git add -A; git commit -qnm Mine",
        b="cat *.bin > seen; git checkout -q main -- old.bin; cat old.bin >> seen",
    )
    repo.write("conductor.toml", "verify = 'grep -q new new.bin'")
    watched = [repo.root / ".git/config", *(repo.root / ".git/hooks").iterdir()]
    before = [path.read_bytes() for path in watched]
    repo.execute(*ONE_AT_A_TIME)
    assert repo.read("seen").split() == ["hook", "old", "new", "changed", "old"]
    assert repo.git("show", "HEAD:new.bin").startswith("version ") and repo.read("hook.bin") == "hook\n"
    assert [path.read_bytes() for path in watched] == before
