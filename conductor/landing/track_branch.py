"""Puts `conductor/<track>` where it belongs, with the journal's knowledge."""

from conductor.journal.entries import BranchOpened
from conductor.landing.branch_start import Facts, Target, decide
from conductor.schedule.records import BranchRecord
from conductor.text import some
from conductor.track.store import TrackStore
from conductor.waiting import off_loop
from conductor.workspace.branch import Branch
from conductor.workspace.checkout import Checkout


async def move_branch(store: TrackStore, branch: Branch, commit: str) -> None:
    if stray := await off_loop(branch.move, commit):
        store.notice(
            f"Somebody committed on {branch.name} during the run. That is kept as {stray}."
        )


async def restore_branch(store: TrackStore, branch: Branch) -> None:
    """After a crash the journal says where the branch is: somebody may have committed on it."""
    recorded = store.state.branch.tip
    if not recorded or recorded == branch.tip or not await off_loop(branch.git.commit_of, recorded):
        return
    if branch.tip and not await off_loop(branch.git.is_ancestor, branch.tip, recorded):
        branch.tip = recorded  # so that what is there counts as a stranger's, and is kept
    await move_branch(store, branch, recorded)


async def open_branch(
    store: TrackStore, branch: Branch, checkout: Checkout, has_crashed: bool
) -> None:
    """Brings the user's new commits onto the branch, and records which branch the run is for."""
    facts = await off_loop(_gather_facts, branch, checkout, store.state.branch, has_crashed)
    target, starts_afresh = decide(facts)
    tip = base = target.commit
    if not starts_afresh:
        tip, base = await off_loop(_take_in, branch, target.commit)
        if base != target.commit:
            store.notice(
                f"Your new commits conflict with {branch.name}, so workers do not see them."
            )
        if target.ref != facts.checked_out.ref:
            store.notice(
                f"{branch.name} has unmerged work for {target.name}, so this run is for it too."
            )
    elif facts.tip and not facts.recorded.base and not target.holds_tip:
        store.notice(
            f"{branch.name} starts again from {target.name}, which lacks the work that it held "
            f"({facts.tip[:7]}). `git branch --contains {facts.tip[:7]}` shows where that is."
        )
    store.record(BranchOpened(tip, base, target.ref))
    await move_branch(store, branch, tip)
    await _warn_of_missing_work(store, branch)


def _gather_facts(
    branch: Branch, checkout: Checkout, recorded: BranchRecord, has_crashed: bool
) -> Facts:
    git, tip = branch.git, branch.tip or None

    def target(ref: str | None) -> Target | None:
        if not ref or not (commit := git.commit_of(ref)):
            return None
        holds_tip = tip is not None and git.is_ancestor(tip, commit)
        holds_base = recorded.base is not None and git.is_ancestor(recorded.base, commit)
        return Target(ref, commit, holds_tip, holds_base)

    checked_out = target(checkout.current_branch())
    assert checked_out, "the preflight has seen a commit"
    last = checked_out if recorded.target == checked_out.ref else target(recorded.target)
    return Facts(branch.name, tip, recorded, has_crashed, checked_out, last, branch.has_copy())


def _take_in(branch: Branch, commit: str) -> tuple[str, str]:
    """The new tip, and the user's latest commit that it holds."""
    git = branch.git
    if git.is_ancestor(commit, branch.tip):
        return branch.tip, commit
    merged = git.merge(branch.tip, commit)
    if merged.conflicts:
        return branch.tip, git.run("merge-base", branch.tip, commit)
    message = f"Merge new commits into {branch.name}\n"
    return branch.commit(merged.tree, message, branch.tip, commit), commit


async def _warn_of_missing_work(store: TrackStore, branch: Branch) -> None:
    """A run never builds on a tip that lacks a done task's commit without saying so."""
    tasks = store.state.tasks.values()
    commits = {task.id: task.result.commit_sha for task in tasks if task.result.commit_sha}
    missing = await off_loop(branch.git.not_held, set(commits.values()), branch.tip)
    lost = await off_loop(branch.git.not_held, missing, "--branches", "HEAD")

    def listed(chosen: set[str]) -> str:
        return some([f"{name} ({sha[:7]})" for name, sha in commits.items() if sha in chosen])

    if lost:
        store.notice(
            f"Ticked, but no branch holds the commit: {listed(lost)}. "
            "`conductor reset` runs a task again."
        )
    if elsewhere := missing - lost:
        store.notice(
            f"Ticked, but the commit is only on another branch, so workers do not see it: "
            f"{listed(elsewhere)}. Merge that branch, or run the task again with `conductor reset`."
        )
