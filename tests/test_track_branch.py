"""Where `conductor/<track>` starts: only the target branch makes work merged."""

import shutil

import pytest
from harness import task


@pytest.fixture
def unmerged(repo):
    """`a` has landed and is not merged. `b` lists what it finds."""
    repo.plan(task("a", "touch a"), task("b", "ls > b", deps="a"))
    repo.commit()
    repo.execute("--only", "a", "--no-merge")
    return repo


@pytest.mark.parametrize("goes_further", [False, True])
def test_a_copy_of_the_branch_does_not_make_its_work_merged(unmerged, goes_further):
    commit = "conductor/t"
    if goes_further:
        commit = unmerged.git("commit-tree", "-p", commit, "-m", "A reviewer's", f"{commit}^{{tree}}")
    unmerged.git("branch", "for-review", commit)
    assert "Ticked" not in unmerged.execute().err
    assert unmerged.landed() == ["a", "b"] and "a" in unmerged.read("b").split()


def test_a_run_on_a_branch_that_lacks_merged_work_says_so(unmerged):
    unmerged.git("branch", "older")
    unmerged.git("merge", "-q", "conductor/t")
    unmerged.git("switch", "-q", "older")
    assert "only on another branch, so workers do not see it: a" in unmerged.execute().err
    assert unmerged.landed("older") == ["b"]


@pytest.mark.parametrize("loss", [("branch", "-D", "conductor/t"), ("branch", "-f", "conductor/t", "main")])
@pytest.mark.slow
def test_a_run_whose_branch_has_lost_landed_work_says_so_even_if_a_copy_has_it(unmerged, loss):
    unmerged.git("branch", "copy", "conductor/t")
    unmerged.git(*loss)
    assert "workers do not see it: a" in unmerged.execute().err


@pytest.mark.slow
def test_with_the_journal_gone_a_branch_is_only_started_again_with_a_word(unmerged):
    shutil.rmtree(unmerged.bus)
    assert "does not know" in unmerged.execute(code=2).err
    unmerged.git("branch", "copy", "conductor/t")
    assert "lacks the work that it held" in unmerged.execute().err
