"""The agents that have an adapter, in the order in which they are looked for."""

from conductor.agents.claude import Claude
from conductor.agents.codex import Codex
from conductor.agents.gemini import Gemini
from conductor.agents.opencode import Opencode
from conductor.agents.stream import Agent

AGENTS: dict[str, type[Agent]] = {agent.name: agent for agent in (Claude, Codex, Gemini, Opencode)}

# What an agent sets for its own shell. A worker must not take itself for a part of the caller.
NESTING_MARKERS = (
    *("CLAUDECODE", "CLAUDE_CODE_ENTRYPOINT", "CLAUDE_CODE_SESSION_ID", "CLAUDE_CODE_SSE_PORT"),
    *("CODEX_SANDBOX", "CODEX_SANDBOX_NETWORK_DISABLED", "CODEX_THREAD_ID", "CODEX_CI"),
    *("GEMINI_CLI", "GEMINI_CLI_NO_RELAUNCH", "OPENCODE", "OPENCODE_PID"),
)
