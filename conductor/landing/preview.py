"""The answer to `conductor bus check`: what the landing would say of a worker's change so far."""

import asyncio
from dataclasses import dataclass, field
from typing import NamedTuple

from conductor.config import Settings
from conductor.journal.values import Flag, FlagKind, Snapshot
from conductor.landing.change import LandingParts
from conductor.landing.checks import CheckFailed
from conductor.landing.screening import Screening
from conductor.landing.verifier import Pass, Verifier
from conductor.landing.work import Work
from conductor.project import Track
from conductor.text import some
from conductor.track.flags import describe_flags
from conductor.track.outcomes import Failed, Restart
from conductor.waiting import cancel, off_loop
from conductor.workspace.git import Git

_LONGEST = 8000
_NOT_YOURS = (
    "The check fails without your change too. Mend what belongs to your task and finish; "
    "Conductor sees to the rest."
)


class Preview(NamedTuple):
    would_land: bool
    text: str


@dataclass
class _Findings:
    files: list[str] = field(default_factory=list)
    flags: list[Flag] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    verdict: str = "There is no check to run."
    failure: CheckFailed | None = None


async def preview_in_place(work: Work, verifier: Verifier) -> Preview:
    """In a shared folder, where nothing but the checks can be known."""
    findings = _Findings()
    await _check(work, None, verifier, findings)
    return _answer(work, findings)


async def preview_on_tip(work: Work, settings: Settings, parts: LandingParts) -> Preview:
    """The commit hooks are left to the landing."""
    git, track, tip = parts.branch.git, parts.store.track, parts.branch.tip
    findings, snapshot = _Findings(), work.snapshot
    assert snapshot, "a worktree has one"
    commit = await off_loop(_lay_on, tip, snapshot, git, track, findings)
    check = asyncio.ensure_future(_check(work, commit, parts.verifier, findings))
    try:
        await off_loop(_screen, work, snapshot, settings, git, track, findings)
        await check
    finally:
        await cancel(check)
    if findings.failure and await _fails_without_it(work, tip, findings.failure, parts):
        findings.notes.append(_NOT_YOURS)
    return _answer(work, findings)


def _screen(
    work: Work, snapshot: Snapshot, settings: Settings, git: Git, track: Track, findings: _Findings
) -> None:
    findings.flags += [Flag(FlagKind.IGNORED, track.from_git(path)) for path in snapshot.ignored]
    if added := git.changed(snapshot.base, snapshot.commit or snapshot.base, "--diff-filter=A"):
        findings.notes.append(f"New files: {some(list(map(track.from_git, added)), 40)}.")
    if snapshot.refusal:
        findings.refusals.append(snapshot.refusal)
    if snapshot.marked:
        findings.refusals.append(f"Conflict markers are still in {some(snapshot.marked)}.")
    if not snapshot.commit and work.attempt.agent:
        findings.notes.append("Nothing has changed. If that is right, complete with --no-change.")
    try:
        findings.flags += Screening(git, track, settings, work).run()
    except Failed as refusal:
        findings.refusals.append(refusal.error)


def _lay_on(tip: str, snapshot: Snapshot, git: Git, track: Track, findings: _Findings) -> str:
    """The commit to check."""
    if not snapshot.commit:
        return tip
    findings.files = list(map(track.from_git, snapshot.files))
    if snapshot.base == tip:
        return snapshot.commit
    merged = git.apply(snapshot.commit, tip)
    if not merged.conflicts:
        return git.private_commit(merged.tree, tip)
    findings.refusals.append(
        "The change conflicts with work that has landed meanwhile, in "
        f"{some(list(map(track.from_git, merged.conflicts)))}, so it is checked without that work. "
        "Finish as usual: you will be started again with both sides."
    )
    return snapshot.commit


async def _check(work: Work, commit: str | None, verifier: Verifier, findings: _Findings) -> None:
    if not work.check_commands:
        return
    try:
        passed = await verifier.verify(work.check_of(commit), is_for_worker=True)
        findings.flags += await verifier.flags_of(passed)
        findings.verdict = _describe_pass(passed)
    except CheckFailed as failure:
        findings.verdict = work.describe(failure, findings.files)
        if failure.is_the_runs and verifier.is_from_red:
            findings.notes.append(f"{_NOT_YOURS} Your change can land all the same.")
        else:
            findings.failure = failure


async def _fails_without_it(
    work: Work, tip: str, failure: CheckFailed, parts: LandingParts
) -> bool:
    if not failure.is_the_runs or work.attempt.lead.must_mend:
        return False
    try:
        return await parts.fresh.red_start(tip, failure) is not None
    except Restart:
        return True


def _describe_pass(passed: Pass) -> str:
    commands = ", ".join(f"`{command}`" for command in passed.check.commands)
    known = passed.suite.failing if passed.suite else []
    if known:  # its output would be about these, and send the agent after them
        return f"Passed: {commands}. These failed before your change too: {some(known)}."
    return f"{passed.output}\nPassed: {commands}.".lstrip()


def _answer(work: Work, findings: _Findings) -> Preview:
    undeclared = [Flag(FlagKind.UNDECLARED, path) for path in work.undeclared(findings.files)]
    flags = describe_flags(work.attempt.lead.id, [*findings.flags, *undeclared])
    lines = [*findings.refusals, *findings.notes, *(f"Flag: {note}" for note in flags)]
    text = "\n".join([*lines, findings.verdict])
    if len(text) > _LONGEST:
        text = f"{text[: _LONGEST // 2]}\n…\n{text[-_LONGEST // 2 :]}"
    return Preview(not findings.failure and not findings.refusals, text)
