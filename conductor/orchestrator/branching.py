"""Decides where `conductor/<track>` stands when a run starts, and which branch the run is for."""

import shlex

from conductor.errors import ConductorError
from conductor.orchestrator.run import Run
from conductor.orchestrator.site import own_files
from conductor.text import some
from conductor.waiting import off_loop


async def restore_branch(run: Run) -> None:
    """After a crash the journal says where the branch is: a worker may have committed on it since."""
    branch, recorded = run.require_branch(), run.state.branch.tip
    if recorded and recorded != branch.tip and await off_loop(branch.git.commit_of, recorded) is not None:
        if not await off_loop(branch.is_spent, recorded):
            branch.tip = recorded  # so that what is there counts as a stranger's, and is kept
        await run.move_branch(recorded)


async def open_branch(run: Run, has_crashed: bool) -> str:
    """Brings the user's new commits onto the branch. Returns the ref that the run will merge into."""
    branch, git, known = run.require_branch(), run.site.checkout.git, run.state.branch
    target, head = await off_loop(run.site.checkout.current_branch), await off_loop(git.run, "rev-parse", "HEAD")
    if has_crashed and known.target:  # it is still the run that began on that branch
        commit = await off_loop(git.commit_of, known.target)
        target, head = (known.target, commit) if commit else (target, head)
    is_ours = branch.tip == known.tip
    is_empty = is_ours and branch.tip in (known.base, known.merged_tip)
    if is_empty or await off_loop(branch.is_spent, head):
        tip = base = head
    elif not known.base:
        raise ConductorError(
            f"{branch.name} holds work that this track's journal does not know, perhaps of a track with the same "
            f"name. Merge it (git merge {branch.name}) or drop it (git branch -D {branch.name}), then run again."
        )
    else:
        if is_ours and not await off_loop(git.is_ancestor, known.base, head):
            target, head = await off_loop(_former_target, run, target)
        tip, base = await off_loop(_take_in, run, head)
        if base != head:
            run.ledger.notice(f"Your new commits conflict with {branch.name}, so workers do not see them.")
        if target != await off_loop(run.site.checkout.current_branch):
            run.ledger.notice(f"{branch.name} has unmerged work for {_short(target)}, so this run is for it too.")
    run.ledger.record("BRANCH_OPENED", tip=tip, base=base, target=target)
    await run.move_branch(tip)
    for warning in await off_loop(_warnings, run):
        run.ledger.notice(warning)
    return target


def _short(ref: str) -> str:
    return ref.removeprefix("refs/heads/")


def _former_target(run: Run, current: str) -> tuple[str, str]:
    """The branch has unmerged work on commits that HEAD lacks. Merging it here would bring those along."""
    branch, known = run.require_branch(), run.state.branch
    assert known.base and known.target
    if (commit := branch.git.commit_of(known.target)) and branch.git.is_ancestor(known.base, commit):
        return known.target, commit
    here = shlex.quote(_short(current)) if current != "HEAD" else branch.git.run("rev-parse", "HEAD")
    raise ConductorError(
        f"{branch.name} has unmerged work on {known.base[:7]}, which your branch no longer holds. Move the work, "
        f"then run again: git rebase --onto {here} {known.base[:12]} {branch.name} && git checkout {here}"
    )


def _take_in(run: Run, head: str) -> tuple[str, str]:
    """The new tip, and the user's latest commit that it holds."""
    branch = run.require_branch()
    if branch.git.is_ancestor(head, branch.tip):
        return branch.tip, head
    merged = branch.git.merge(branch.tip, head)
    if merged.conflicts:
        return branch.tip, branch.git.run("merge-base", branch.tip, head)
    return branch.commit(merged.tree, f"Merge new commits into {branch.name}\n", branch.tip, head), head


def _warnings(run: Run) -> list[str]:
    track, warnings = run.ledger.track, []
    own = [*own_files(track), "conductor.toml", *run.settings.copy, *map(track.relative, track.documents())]
    loose = run.site.checkout.uncommitted("normal")
    if unseen := [
        path
        for path in loose
        if not any(name == path or (path.endswith("/") and name.startswith(path)) for name in own)
    ]:
        warnings.append(f"Workers start from the last commit and do not see uncommitted changes: {some(unseen)}.")
    ticks = {task.id: commit for task in run.state.tasks.values() if (commit := task.result.get("commit_sha"))}
    unheld = run.require_branch().unheld(list(set(ticks.values())))
    if lost := [f"{name} ({commit[:7]})" for name, commit in ticks.items() if commit in unheld]:
        warnings.append(f"Ticked, but no branch holds the commit: {some(lost)}. `conductor reset` runs a task again.")
    return warnings
