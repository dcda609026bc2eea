"""Decides when a running step must be ended. Pure: it is handed the time and the signs of life."""

from typing import Literal

from conductor.agents.stream import Agent
from conductor.workers.job import Job

Reason = Literal["finished", "refused", "stale", "stopped", "timeout"]

TICK = 0.25
_AFTER_VERDICT = 5.0
# An agent's last turn, with its cost, comes after its last command.
_AGENT_AFTER_VERDICT = 15.0
_AFTER_RESULT = 3.0
_RETRY_PATIENCE = 10.0
# A build keeps a processor busy, and a server that was left running does not.
_IDLE_PATIENCE = 60.0
_IDLE_CPU_SECONDS = 3.0


class Watch:
    """Keeps one job's clocks: how long it has run, been silent, or lingered after its end."""

    def __init__(self, job: Job, now: float) -> None:
        self._job = job
        self._last_look = now
        self._awake = 0.0
        self._signs: object = None
        self._since: dict[str, float] = {}
        self._retries = 0
        self._cpu_seconds = 0.0

    def _lasted(self, name: str, is_true: bool) -> float:
        if not is_true:
            self._since.pop(name, None)
            return 0.0
        return self._awake - self._since.setdefault(name, self._awake)

    def reason_to_end(
        self,
        now: float,
        signs: object,
        has_verdict: bool,
        agent: Agent | None,
        cpu_seconds: float = 0,
    ) -> Reason | None:
        """`signs` is any value that changes with each sign of life.

        `cpu_seconds` is what the step's processes have used. It counts only while an agent rests.
        """
        # A long gap between looks means that the machine slept, which is not the worker's time.
        self._awake += min(now - self._last_look, 4 * TICK)
        self._last_look = now
        # A command may be silent for long, and the timeout bounds it.
        if signs != self._signs or (agent and (agent.commands or agent.background)):
            self._signs, self._since["silent"] = signs, self._awake
        is_stale = (
            self._job.stale_after is not None
            and self._lasted("silent", True) >= self._job.stale_after
        )
        is_over = is_stale or self._awake >= self._job.timeout

        if agent and self._has_ended(agent, cpu_seconds, is_over):
            return "finished"
        if agent and self._is_refused(agent, is_over):
            return "refused"
        grace = _AGENT_AFTER_VERDICT if agent else _AFTER_VERDICT
        if self._lasted("verdict", has_verdict) >= grace or (has_verdict and is_over):
            return "finished"
        if is_over:
            return "stale" if is_stale else "timeout"
        return None

    def _has_ended(self, agent: Agent, cpu_seconds: float, is_over: bool) -> bool:
        if agent.failure and agent.failure.kind in ("setup", "login"):
            return True
        is_busy = abs(cpu_seconds - self._cpu_seconds) >= _IDLE_CPU_SECONDS
        if is_busy:
            self._cpu_seconds = cpu_seconds
        return (
            self._lasted("idle", agent.is_resting and not is_busy) >= _IDLE_PATIENCE
            or self._lasted("result", agent.is_finished) >= _AFTER_RESULT
            or (is_over and (agent.is_finished or (agent.is_resting and not agent.background)))
        )

    def _is_refused(self, agent: Agent, is_over: bool) -> bool:
        is_refused = agent.retrying is not None and agent.retrying.kind != "error"
        has_failed_again, self._retries = agent.retries != self._retries, agent.retries
        is_long = self._lasted("refused", is_refused) >= _RETRY_PATIENCE
        # After an outage, silence may be the model at work on a try that got through.
        return (is_long and (has_failed_again or not agent.is_outage)) or (is_refused and is_over)
