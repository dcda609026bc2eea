"""Chooses the program and the model for a task."""

import shutil
from collections.abc import Callable
from functools import cached_property
from importlib.util import find_spec
from typing import NamedTuple

from conductor.agents.acp import MISSING_EXTRA, Acp
from conductor.agents.known import AGENTS, KNOWN
from conductor.agents.stream import Agent, Command, Launch
from conductor.config import AgentSettings, Settings, TypeSettings
from conductor.errors import ConductorError, did_you_mean

WORKER_CMD, REVIEW_CMD = "worker-cmd", "review-cmd"


class Choice(NamedTuple):
    name: str
    model: str | None
    settings: AgentSettings

    @property
    def adapter(self) -> type[Agent] | None:
        if self.settings.command and self.settings.acp:
            return Acp
        # A `command` is another way to start one of the four, but says nothing of ACP.
        return (AGENTS if self.settings.command else KNOWN).get(self.name)

    @property
    def speaks_acp(self) -> bool:
        return self.adapter is not None and issubclass(self.adapter, Acp)

    @property
    def stream(self) -> str | None:
        """Whose event stream its output is; None for plain text."""
        return self.adapter.name if self.adapter else None

    @property
    def program(self) -> str:
        return self.settings.command[0] if self.settings.command else self.name

    def command(self, launch: Launch) -> Command:
        """The whole command line, program included."""
        program, extra = self.settings.command or (self.name,), self.settings.args
        if self.adapter and self.adapter is not Acp:
            arguments, env, files = self.adapter.command(launch._replace(model=self.model))
            return Command([*program, *arguments, *extra], {**env, **self.settings.env}, files)
        words = [*program, *extra]
        env = {"CONDUCTOR_MODEL": self.model}
        if self.adapter:
            names_model = any("{model}" in word for word in words)
            env |= Acp.command(launch._replace(model=None if names_model else self.model)).env
        if self.name not in (WORKER_CMD, REVIEW_CMD):
            words = [word.replace("{model}", self.model or "") for word in words]
        return Command(words, {**env, **self.settings.env}, {})

    def describe_missing(self, where: str = "") -> str:
        how = (
            f"`npm install -g {self.adapter.package}`"
            if self.adapter and self.adapter.package
            else f"[agents.{self.name}] in conductor.toml"
        )
        return (
            f"The agent program '{self.program}' is not on PATH{where}. "
            f"Install it or choose another: see {how}."
        )


class AgentChooser:
    """Goes by the settings, and by what is installed."""

    def __init__(
        self, settings: Settings, is_installed: Callable[[str], object] = shutil.which
    ) -> None:
        self._settings = settings
        self._is_installed = is_installed

    @cached_property
    def _default(self) -> str | None:
        if self._settings.worker_cmd:
            return WORKER_CMD
        return self._settings.agent or next(filter(self._is_installed, KNOWN), None)

    def choose(
        self, task_type: str = "", agent: str | None = None, model: str | None = None
    ) -> Choice:
        """A task's own setting beats its type's, which beats the run's."""
        settings = self._settings
        of_type = settings.types.get(task_type, TypeSettings())
        name = agent or of_type.agent or self._default
        if name is None:
            raise ConductorError(
                f"No agent is installed: none of {', '.join(KNOWN)} is on PATH. Install one "
                f"(`npm install -g {AGENTS['claude'].package}`), or give a command with "
                "--worker-cmd."
            )
        own = settings.agents.get(name, AgentSettings())
        if command := {WORKER_CMD: settings.worker_cmd, REVIEW_CMD: settings.review_cmd}.get(name):
            own = AgentSettings(("/bin/sh", "-c", command))
        if own.acp and not own.command and (name in AGENTS or name not in KNOWN):
            raise ConductorError(
                f"[agents.{name}] in conductor.toml has `acp = true` but no `command`. Give the "
                f'one that starts it as an ACP agent, such as command = ["{name}", "--acp"].'
            )
        if name not in KNOWN and not own.command:
            names = [*KNOWN, *settings.agents]
            raise ConductorError(
                f"Unknown agent '{name}'.{did_you_mean(name, set(names) - {name})} Use one of "
                f"{', '.join(KNOWN)}, "
                f"or give its `command` under [agents.{name}] in conductor.toml."
            )
        # A model is passed on only to the agent that it was set for.
        model = model or (of_type.model if name == (of_type.agent or self._default) else None)
        model = model or (settings.model if name == self._default else None)
        return Choice(name, model or own.model, own)

    def reviews(self, own_setting: bool | None = None) -> bool:
        """Is an agent's change reviewed? Its task's own setting beats the run's."""
        return self._settings.is_review_on if own_setting is None else own_setting

    def choose_reviewer(self) -> Choice:
        return self.choose("review", REVIEW_CMD if self._settings.review_cmd else None)

    def require(self, choice: Choice) -> None:
        if not self._is_installed(choice.program):
            raise ConductorError(choice.describe_missing())
        if choice.speaks_acp and not find_spec("acp"):
            raise ConductorError(MISSING_EXTRA)
