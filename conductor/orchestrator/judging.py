"""Reads how a worker ended. Pure."""

import re

from conductor.agents.known import adapter_named
from conductor.errors import ConductorError
from conductor.journal.entries import WorkerExited
from conductor.journal.values import Exit, ExitCause, Snapshot
from conductor.states import RestartCause
from conductor.text import some
from conductor.track.outcomes import Asked, Failed, RateLimited, Restart

_KILLED = (-9, 137)
_QUESTION_MARK = re.compile(r"""\?[*_"')]*(?:\s*$| [A-Z(])|[？؟]""")


class AgentUnusable(ConductorError):
    """No attempt can succeed until a person mends this, so the run stops."""


def out_of_budget() -> Restart:
    reason = "The last attempt was stopped before it finished, as the budget was spent."
    return Restart(RestartCause.BUDGET, reason, is_counted=False)


def judge(exited: WorkerExited, agent: str | None, is_adopted: bool) -> None:
    """Returns if the work may go on to its checks. Else raises NotLanded or AgentUnusable."""
    exit, verdict, failure = exited.exit, exited.exit.verdict, exited.exit.failure
    if verdict and verdict.kind == "ask":
        raise Asked(verdict.text)
    if verdict and verdict.kind == "fail":
        error = f"The worker gave up: {verdict.text}\n{exit.output}".rstrip()
        raise Failed(error, verdict.is_final)
    # Killed while no orchestrator was there: most likely by what killed the orchestrator.
    was_killed = exit.cause is ExitCause.EXITED and exit.code in _KILLED
    if exit.was_cut_off or (was_killed and exited.was_unwatched):
        reason = "The last attempt was interrupted before it finished."
        raise Restart(RestartCause.INTERRUPTED, reason, is_counted=not is_adopted)
    if failure and failure.kind == "limit":
        raise RateLimited(failure.message, failure.resets_at)
    if failure and failure.kind in ("setup", "login"):
        remedy = adapter_named(agent).remedy
        raise AgentUnusable(f"{agent} cannot work: {failure.message}\n{remedy}")
    if exit.cause is ExitCause.UNSTARTABLE and agent:
        raise AgentUnusable(
            f"{agent} could not be started: {exit.output}. Check that it is installed and on PATH."
        )
    if exit.code:
        raise Failed(f"{'The agent' if agent else 'The command'} {exit.describe()}")
    if agent and not verdict:
        _judge_last_words(exited)
    if exited.snapshot:
        _judge_change(exit, exited.snapshot, agent)


def _judge_last_words(exited: WorkerExited) -> None:
    exit, snapshot = exited.exit, exited.snapshot
    is_unchanged = snapshot is not None and not snapshot.commit and not snapshot.refusal
    used_no_tool = exit.has_used_tools is False
    said = (exit.summary or exit.output.rpartition("\n")[2]).strip()
    if (is_unchanged or exited.has_only_notes or used_no_tool) and _ends_on_a_question(said):
        raise Asked(said)
    if used_no_tool and not is_unchanged:  # what has changed is the doing of a hook or the like
        raise Failed(f"The agent used no tool, so it has done nothing.\n{exit.output}".rstrip())


def _ends_on_a_question(message: str) -> bool:
    """The answers to choose from, or a closing sentence, may follow it."""
    last_lines = [line for line in message.splitlines() if line.strip()][-8:]
    return any(_QUESTION_MARK.search(line) for line in last_lines)


def _judge_change(exit: Exit, snapshot: Snapshot, agent: str | None) -> None:
    summary = exit.verdict.text if exit.verdict else ""
    if snapshot.refusal:
        raise Failed(snapshot.refusal)
    if snapshot.marked:
        raise Failed(f"Conflict markers are still in {some(snapshot.marked)}. Resolve them.")
    if undecided := [path for path in snapshot.untouched if path not in summary]:
        raise Failed(f"The conflict in {some(undecided)} was left as it was. Resolve it.")
    if agent and not snapshot.commit and not (exit.verdict and exit.verdict.no_change):
        tools = some(list(dict.fromkeys(exit.denied)))
        why = f" It was denied these tools: {tools}." if tools else ""
        if snapshot.ignored:
            why += f" git ignores what it wrote: {some(snapshot.ignored)}."
        raise Failed(
            f"The agent exited 0 but changed nothing (edits to the plan do not count).{why} "
            "If nothing needs to change, say so with `conductor bus complete --no-change`.\n"
            f"{exit.output}".rstrip()
        )
