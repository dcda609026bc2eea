"""Merges what landed into the user's branch, at the end of a run."""

from conductor.errors import ConductorError, PlanError
from conductor.orchestrator.checks import CheckFailed
from conductor.orchestrator.run import Run
from conductor.orchestrator.site import own_files
from conductor.plan.marks import MarkedText
from conductor.plan.metadata import Metadata
from conductor.text import some
from conductor.waiting import off_loop, to_the_end

_TRIES = 10  # the user, or another track, may commit during the last check


class MergeLeft(Exception):
    """Why the merge is left to the user."""


async def finish_cut_short(run: Run) -> None:
    if merge := run.state.merge:
        facts = (merge[key] for key in ("target", "old", "new", "own", "began"))
        is_merged = await off_loop(run.site.checkout.finish_cut_short, *facts)
        run.ledger.record("MERGE_ENDED", merged_tip=merge["tip"] if is_merged else None)


async def merge_back(run: Run, target: str) -> None:
    """Moves the user's branch once, or raises MergeLeft. Nothing is forced."""
    branch, checkout = run.require_branch(), run.site.checkout
    git = checkout.git
    for _ in range(_TRIES):
        old = await off_loop(git.commit_of, target)
        has_news = branch.tip != run.state.branch.base and (
            not old or not await off_loop(git.is_ancestor, branch.tip, old)
        )
        try:
            if not old or await off_loop(checkout.current_branch) != target:
                raise MergeLeft(f"you have switched away from {target.removeprefix('refs/heads/')}")
            if operation := await off_loop(checkout.operation_in_progress):
                raise MergeLeft(f"a {operation} is in progress")
            new = await _merged_commit(run, old) if has_news else old
            new, own = await _with_marks(run, new)
            async with run.site.merging_alone():
                if (await off_loop(checkout.current_branch), await off_loop(git.commit_of, "HEAD")) != (target, old):
                    continue
                if new != old:
                    await to_the_end(_fast_forward(run, target, old, new, own))
        except MergeLeft:
            if has_news:
                raise
        return
    raise MergeLeft("your branch keeps moving")


async def _merged_commit(run: Run, old: str) -> str:
    branch = run.require_branch()
    commit = branch.tip
    if not await off_loop(branch.git.is_ancestor, old, commit):
        merged = await off_loop(branch.git.merge, old, commit)
        if merged.conflicts:
            raise MergeLeft(f"it conflicts with your new commits in {some(merged.conflicts)}")
        commit = await off_loop(branch.commit, merged.tree, f"Merge branch '{branch.name}'\n", old, commit)
    if run.settings.verify and commit != run.state.branch.landed_tip:
        try:
            await run.checks.run([run.settings.verify], commit, "merge")
        except CheckFailed as failure:
            raise MergeLeft(f"together with your new commits it fails its check. {failure}") from None
    return commit


async def _with_marks(run: Run, commit: str) -> tuple[str, list[str]]:
    """Adds a commit of the plan and its metadata, where they differ by Conductor's marks alone."""
    checkout, name = run.site.checkout, run.ledger.track.name
    own = [path for path in own_files(run.ledger.track) if await off_loop(_has_only_our_changes, run, commit, path)]
    if not own:
        return commit, []
    tree = await off_loop(checkout.tree_with, commit, own)
    subject = run.subject(f"Record the progress of {name}", "plan", "chore")
    try:
        marked = await run.checks.commit(run.require_branch(), tree, f"{subject}\n", commit, "marks")
        if not await off_loop(checkout.git.changed, tree, marked):
            return marked, own
    except CheckFailed:
        pass
    run.ledger.notice("A commit hook refused or changed the commit of the plan's marks, so they are left uncommitted.")
    return commit, []


def _has_only_our_changes(run: Run, commit: str, path: str) -> bool:
    checkout, root = run.site.checkout, run.ledger.track.root
    file = root / path
    if file.is_symlink() or not file.is_file() or not (committed := checkout.git.content(commit, path)):
        return False
    current = file.read_bytes()
    if current == committed or checkout.is_staged(path):
        return False
    try:
        if file.name == "metadata.json":
            return Metadata(committed, path).differs_only_in_progress(Metadata(current, path))
        before, now = MarkedText(committed, path, str(root)), MarkedText(current, path, str(root))
    except (ConductorError, PlanError):
        return False
    for record in run.state.tasks.values():
        old, new = (text.find(record.id, record.spec.digest, record.spec.gist) for text in (before, now))
        if record.is_ours and old and new and (mark := now.mark_of(new)) and mark != before.mark_of(old):
            before.set(old, mark)
    return before.encode() == current


async def _fast_forward(run: Run, target: str, old: str, new: str, own: list[str]) -> None:
    checkout, tip = run.site.checkout, run.require_branch().tip
    if in_the_way := await off_loop(checkout.in_the_way, old, new, own):
        raise MergeLeft(f"it would touch your uncommitted work in {some(in_the_way)}")
    if lock := await off_loop(checkout.lasting_lock, target):
        raise MergeLeft(f"another git process holds {lock}")
    run.ledger.record("MERGE_STARTED", target=target, old=old, new=new, own=own, tip=tip)
    refusal = await off_loop(checkout.fast_forward, new, own)
    run.ledger.record("MERGE_ENDED", merged_tip=None if refusal else tip)
    if refusal:
        raise MergeLeft(f"git refused: {refusal}")
