"""Reads how a worker ended. Pure: an exit record and a snapshot give one of the endings below."""

from dataclasses import dataclass, field

from conductor.agents.known import AGENTS
from conductor.text import some
from conductor.workers.job import Exit
from conductor.workspace.snapshot import Snapshot


class Setback(Exception):
    """An attempt has ended without landing."""


@dataclass
class Failed(Setback):
    """The attempt's own fault. It costs a retry."""

    error: str
    is_final: bool = False


@dataclass
class Restart(Setback):
    """Not the attempt's fault. It is free, though a counted one is not free without end."""

    cause: str
    reason: str | None = None
    locks: list[str] = field(default_factory=list)
    is_counted: bool = True


@dataclass
class Asked(Setback):
    question: str


@dataclass
class Limited(Setback):
    message: str
    resets_at: float | None


class Unusable(Setback):
    """No attempt can succeed until a person mends this, so the run stops."""


def judge(exit: Exit, snapshot: Snapshot | None, agent: str | None, was_unwatched: bool) -> None:
    """Returns if the work may go on to its checks; else raises the setback. `snapshot` is None in a shared folder."""
    verdict = exit.verdict or {}
    who = "The agent" if agent else "The command"
    if verdict.get("kind") == "ask":
        raise Asked(verdict["text"])
    if verdict.get("kind") == "fail":
        raise Failed(f"The worker gave up: {verdict['text']}\n{exit.output}".rstrip(), verdict["is_final"])
    # Killed while no orchestrator was there: most likely by what killed the orchestrator.
    if exit.cause in ("lost", "stopped") or (was_unwatched and exit.cause == "exited" and exit.code in (-9, 137)):
        raise Restart("interrupted", "The last attempt was interrupted before it finished.")
    if exit.failure and exit.failure.kind == "limit":
        raise Limited(exit.failure.message, exit.failure.resets_at)
    if exit.failure and exit.failure.kind == "setup":
        remedy = AGENTS[agent].remedy if agent in AGENTS else ""
        raise Unusable(f"{agent} cannot work: {exit.failure.message}\n{remedy}")
    if exit.cause == "unstartable" and agent:
        raise Unusable(f"{agent} could not be started: {exit.output}. Check that it is installed and on PATH.")
    if exit.code:
        raise Failed(f"{who} {exit.describe()}")
    if snapshot:
        _judge_change(exit, snapshot, agent)


def _judge_change(exit: Exit, snapshot: Snapshot, agent: str | None) -> None:
    verdict = exit.verdict or {}
    if snapshot.refusal:
        raise Failed(snapshot.refusal)
    if snapshot.marked:
        raise Failed(f"Conflict markers are still in {some(snapshot.marked)}. Resolve them.")
    if undecided := [path for path in snapshot.untouched if path not in verdict.get("text", "")]:
        raise Failed(f"The conflict in {some(undecided)} was left as it was. Resolve it.")
    if agent and not snapshot.commit and not verdict.get("no_change"):
        denied = f" It was denied these tools: {some(list(dict.fromkeys(exit.denied)))}." if exit.denied else ""
        raise Failed(
            f"The agent exited 0 but changed nothing (edits to the plan do not count).{denied} If nothing needs "
            f"to change, say so with `conductor bus complete --no-change`.\n{exit.output}".rstrip()
        )
