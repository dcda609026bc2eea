"""Decides which branch a run is for, and whether `conductor/<track>` starts afresh. Pure."""

import shlex
from typing import NamedTuple

from conductor.errors import ConductorError
from conductor.schedule.records import BranchRecord


class Target(NamedTuple):
    """A branch of the user's that the run could merge into."""

    ref: str  # `HEAD` when detached
    commit: str
    holds_tip: bool  # all of the track's branch
    holds_base: bool  # the user's commit that the track's branch is built on

    @property
    def name(self) -> str:
        return self.ref.removeprefix("refs/heads/")


class Facts(NamedTuple):
    branch: str
    tip: str | None  # None if the branch does not exist
    recorded: BranchRecord
    has_crashed: bool
    checked_out: Target
    last_target: Target | None  # None if there was no run, or its target has been deleted
    has_copy: bool  # some branch of the user's holds the tip


class Decision(NamedTuple):
    target: Target
    starts_afresh: bool  # from the target; else the branch keeps its work and takes the target in


def decide(facts: Facts) -> Decision:
    """Raises where either choice would lose work, or merge some that nobody asked for."""
    recorded, last = facts.recorded, facts.last_target
    # After a crash it is still the run that began on that branch.
    target = last if facts.has_crashed and last else facts.checked_out
    is_as_recorded = facts.tip == recorded.tip
    has_nothing_new = is_as_recorded and facts.tip in (recorded.base, recorded.merged_tip)
    # Only a target makes work merged. Any other branch that holds it is just a copy.
    is_merged = target.holds_tip or (last is not None and last.holds_tip)
    if facts.tip is None or has_nothing_new or is_merged:
        return Decision(target, starts_afresh=True)

    if recorded.base is None:
        if facts.has_copy:
            return Decision(target, starts_afresh=True)
        raise ConductorError(
            f"{facts.branch} holds work that this track's journal does not know, perhaps of a "
            f"track with the same name. Merge it (git merge {facts.branch}) or drop it "
            f"(git branch -D {facts.branch}), then run again."
        )
    if target.holds_base or not is_as_recorded:
        return Decision(target, starts_afresh=False)

    # The work stands on commits that the target lacks. Merging it there would bring those along.
    if last and last.holds_base:
        return Decision(last, starts_afresh=False)
    here = target.commit if target.ref == "HEAD" else shlex.quote(target.name)
    raise ConductorError(
        f"{facts.branch} has unmerged work on {recorded.base[:7]}, which your branch no longer "
        "holds. Move the work, then run again: "
        f"git rebase --onto {here} {recorded.base[:12]} {facts.branch} && git checkout {here}"
    )
