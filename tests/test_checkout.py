"""The user's own checkout: moved once, never forced."""

import shutil

import pytest
from harness import await_, signal_, task

PAUSED = f"{signal_('in')}; {await_('go')}; echo task >> README"


def meanwhile(repo, action, *args, code):
    repo.plan(task("a", PAUSED))
    repo.commit()
    run = repo.start(*args)
    repo.await_flag("in")
    action()
    repo.flag("go")
    return run.finish(code)


def commit_file(repo, name, text="user\n"):
    repo.write(name, text)
    repo.git("add", name)
    repo.git("commit", "-qm", "Meanwhile")


def test_index_stash_and_loose_files_are_undisturbed(repo):
    repo.write("other", "1\n")
    repo.plan(task("a", "test ! -e loose && touch new"))
    repo.commit()
    repo.write("other", "stashed\n")
    repo.git("stash")
    repo.write("other", "staged\n")
    repo.git("add", "other")
    repo.write("other", "edited\n")
    repo.write("loose", "mine")
    before = [repo.git(*command) for command in (["status", "--porcelain"], ["stash", "list"], ["diff", "--cached"])]
    assert "do not see uncommitted changes: other, loose" in repo.execute().err
    assert [
        repo.git(*command) for command in (["status", "--porcelain"], ["stash", "list"], ["diff", "--cached"])
    ] == before
    assert (repo.root / "new").exists()


def test_a_branch_that_has_moved_is_merged_after_a_check(repo):
    meanwhile(repo, lambda: commit_file(repo, "theirs"), "--verify", f"! test -e theirs || {signal_('both')}", code=0)
    assert (repo.flags / "both").exists() and "task" in repo.read("README")
    assert repo.git("status", "--porcelain") == ""


@pytest.mark.parametrize(
    ("action", "why"),
    [
        (lambda repo: commit_file(repo, "README"), "conflicts"),
        (lambda repo: commit_file(repo, "poison"), "fails its check"),
        (lambda repo: repo.write("README", "unsaved\n"), "uncommitted work in README"),
        (lambda repo: repo.git("switch", "-qc", "elsewhere"), "switched away from main"),
    ],
)
def test_nothing_is_forced(repo, action, why):
    result = meanwhile(repo, lambda: action(repo), "--verify", "! test -e poison", code=3)
    assert why in result.json["merge_left"] and result.json["next_commands"][0].endswith("git merge conductor/t")
    assert (repo.landed("main"), repo.landed("conductor/t")) == ([], ["a"])
    assert "task" not in repo.read("README") and not (repo.root / ".git/MERGE_HEAD").exists()


def test_an_ignored_file_is_not_overwritten(repo):
    repo.plan(task("a", "echo task > notes; git add -f notes"))
    repo.write(".git/info/exclude", "notes\n")
    repo.write("notes", "mine")
    assert "notes" in repo.execute(code=3).json["merge_left"]
    assert repo.read("notes") == "mine"


def test_a_later_run_builds_on_new_commits_and_finishes_the_merge(repo):
    repo.plan(task("a", "touch a"), task("b", "cp theirs b", deps="a"))
    repo.commit()
    repo.execute("--only", "a", "--no-merge")
    assert repo.landed() == []
    commit_file(repo, "theirs")
    repo.execute()
    assert repo.landed() == ["a", "b"] and repo.git("status", "--porcelain") == ""


def test_a_plan_with_the_users_own_edits_is_ticked_but_not_committed(repo):
    repo.plan(task("a", "touch a"))
    repo.commit()
    repo.plan(repo.plan_text, "\nA private note.\n")
    repo.execute()
    assert repo.git("status", "--porcelain") == "M conductor/tracks/t/plan.md" and "[x]" in repo.plan_text


@pytest.mark.parametrize(
    ("name", "addition"), [("plan.md", "\nA staged note.\n"), ("metadata.json", "\n")], ids=["plan", "metadata"]
)
def test_a_staged_version_of_the_plan_or_its_metadata_stays_staged(repo, name, addition):
    path = f"conductor/tracks/t/{name}"
    repo.plan(task("a", "touch a"))
    repo.write("conductor/tracks/t/metadata.json", "{}\n")
    repo.commit()
    committed = repo.read(path)
    repo.write(path, committed + addition)
    repo.git("add", path)
    # The index now has the only copy, and the file will differ from the commit by Conductor's marks alone.
    repo.write(path, committed)
    before = repo.git("rev-parse", f":{path}", f"HEAD:{path}")
    repo.execute()
    assert repo.git("rev-parse", f":{path}", f"HEAD:{path}") == before
    assert repo.git("status", "--porcelain") == f"MM {path}" and repo.landed() == ["a"]


def test_an_ignored_plan_works_and_its_spec_is_readable(repo):
    commit_file(repo, ".gitignore", "conductor/\n")
    repo.plan(task("a"))
    repo.write("conductor/tracks/t/spec.md", "the spec\n")
    repo.execute("--worker-cmd", "cp \"$(sed -n 's/^- \\(.*spec.md\\)$/\\1/p')\" copy")
    assert repo.read("copy") == "the spec\n" and "[x]" in repo.plan_text


def test_a_tick_whose_commit_no_branch_holds_is_pointed_out(repo):
    repo.plan(task("a", "touch a"))
    repo.execute("--no-merge")
    repo.git("branch", "-D", "conductor/t")
    assert "no branch holds the commit: a" in repo.execute().err


def test_work_that_the_user_threw_away_does_not_come_back(repo):
    repo.plan(task("a", "echo again >> README"))
    repo.commit()
    start = repo.git("rev-parse", "HEAD")
    repo.execute()
    repo.git("reset", "--hard", start)
    repo.execute()
    assert repo.read("README").split() == ["start", "again"]


def test_a_linked_worktree_and_a_detached_head_work(repo):
    repo.plan(task("a", "touch a"))
    repo.commit()
    linked = repo.base / "linked"
    repo.git("worktree", "add", "-q", "--detach", linked)
    repo.execute(cwd=linked)
    assert (linked / "a").exists() and not (repo.root / "a").exists()
    assert repo.git("status", "--porcelain", cwd=linked) == ""


def no_commit(repo):
    shutil.rmtree(repo.root / ".git")
    repo.git("init", "-q")


@pytest.mark.parametrize(
    ("spoil", "remedy"),
    [
        (no_commit, "git commit"),
        (lambda repo: repo.write(repo.home / ".gitconfig", "[user]\nuseConfigOnly = true\n"), "git config user.name"),
        (lambda repo: repo.write(".git/MERGE_HEAD", repo.git("rev-parse", "HEAD")), "git merge --abort"),
        (lambda repo: repo.program("git", "echo git version 2.25.1"), "Upgrade git"),
        (lambda repo: repo.git("branch", "conductor"), "git branch -m"),
        (lambda repo: repo.git("switch", "-qc", "conductor/t"), "Switch branches"),
    ],
)
def test_an_unready_repository_gets_one_message_with_the_remedy(repo, spoil, remedy):
    repo.plan(task("a", "touch a"))
    spoil(repo)
    assert remedy in repo.execute(code=2).json["error"]
    assert not repo.bus.exists()


def test_running_again_does_not_merge_a_tree_that_failed_its_check(repo):
    meanwhile(repo, lambda: commit_file(repo, "poison"), "--verify", "! test -e poison", code=3)
    assert "fails its check" in repo.execute("--verify", "! test -e poison", code=3).json["merge_left"]


def test_a_stash_that_takes_the_ticks_with_it_repeats_nothing(repo):
    meanwhile(repo, lambda: repo.write("README", "unsaved\n"), code=3)
    repo.git("stash")
    repo.execute()
    assert repo.read("README").split() == ["start", "task"] and "[x]" in repo.plan_text


@pytest.mark.slow
def test_a_commit_that_the_user_dropped_does_not_return_with_kept_work(repo):
    repo.plan(task("a", "touch a"))
    commit_file(repo, "secret")
    repo.execute("--verify", "! test -e secret", code=2)
    repo.git("reset", "--hard", "HEAD~")
    assert repo.execute("--verify", "! test -e secret").tasks["a"]["starts"] == 1
    assert "secret" not in repo.git("log", "--name-only")


@pytest.mark.slow
def test_unmerged_work_stays_with_the_branch_that_it_was_built_on(repo):
    repo.plan(task("a", "touch a"))
    repo.git("switch", "-qc", "feature")
    commit_file(repo, "unfinished")
    repo.execute("--no-merge")
    repo.git("switch", "-q", "main")
    assert "switched away from feature" in repo.execute(code=3).json["merge_left"]
    repo.git("branch", "-D", "feature")
    remedy = repo.execute(code=2).json["error"].partition("run again: ")[2]
    repo.spawn("sh", "-c", remedy).finish()
    repo.execute()
    assert repo.landed() == ["a"] and not (repo.root / "unfinished").exists()


def test_a_namesakes_unmerged_work_is_not_taken_along(repo):
    repo.plan(task("a", "touch a"))
    repo.write("specs/t/tasks.md", task("b", "touch b"))
    repo.run("execute", "conductor/tracks/t", "--no-merge")
    assert "does not know" in repo.run("execute", "specs/t", code=2).err
