"""The agents that have an adapter, in the order in which they are looked for."""

from conductor.agents.acp import Acp
from conductor.agents.claude import Claude
from conductor.agents.codex import Codex
from conductor.agents.copilot import Copilot
from conductor.agents.gemini import Gemini
from conductor.agents.opencode import Opencode
from conductor.agents.stream import Agent

# Those with an event stream of their own.
AGENTS: dict[str, type[Agent]] = {agent.name: agent for agent in (Claude, Codex, Gemini, Opencode)}
# Those that need no `command`.
KNOWN = {**AGENTS, Copilot.name: Copilot}
# By the name of a step's stream.
ADAPTERS = {**KNOWN, Acp.name: Acp}

# What an agent sets for its own shell. A worker must not take itself for a part of the caller.
NESTING_MARKERS = (
    *("CLAUDECODE", "CLAUDE_CODE_ENTRYPOINT", "CLAUDE_CODE_SESSION_ID", "CLAUDE_CODE_SSE_PORT"),
    *("CODEX_SANDBOX", "CODEX_SANDBOX_NETWORK_DISABLED", "CODEX_THREAD_ID", "CODEX_CI"),
    *("GEMINI_CLI", "GEMINI_CLI_NO_RELAUNCH", "OPENCODE", "OPENCODE_PID"),
    *("COPILOT_CLI", "COPILOT_AGENT_SESSION_ID"),
)


def adapter_named(agent: str | None) -> type[Agent]:
    """For an agent whose output was read as events: any but the known ones spoke ACP."""
    return KNOWN.get(agent or "", Acp)
