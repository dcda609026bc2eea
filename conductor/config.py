"""`conductor.toml`, checked whole before anything runs."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any, Literal

from conductor.config_values import READERS
from conductor.errors import ConductorError, did_you_mean
from conductor.files import decode_for_use, plain_spaces, tidy_syntax

FILE_NAME = "conductor.toml"
Reconciler = tuple[str, ...] | str  # a command or a URL


@dataclass(frozen=True)
class AgentSettings:
    command: tuple[str, ...] = ()
    args: tuple[str, ...] = ()
    model: str | None = None
    env: Mapping[str, str] = field(default_factory=dict)
    acp: bool = False
    fallback: str | None = None


@dataclass(frozen=True)
class TypeSettings:
    agent: str | None = None
    model: str | None = None
    template: str | None = None


@dataclass(frozen=True)
class ToolSettings:
    command: tuple[str, ...] = ()
    url: str | None = None
    reconcile: Reconciler | None = None
    timeout: float | None = None
    env: Mapping[str, str] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)  # with each ${VAR} as it is written


@dataclass(frozen=True)
class ServerSettings:
    command: tuple[str, ...] = ()
    args: tuple[str, ...] = ()
    url: str | None = None
    timeout: float | None = None
    env: Mapping[str, str] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    # One for all of its tools, or one for each by name.
    reconcile: Reconciler | Mapping[str, Reconciler] | None = None


@dataclass(frozen=True)
class Settings:
    jobs: int = 5
    agent: str | None = None
    model: str | None = None
    worker_cmd: str | None = None
    verify: str | None = None
    isolation: str | None = None
    retries: int = 2
    timeout: float = 1800
    stale_after: float = 600
    check_timeout: float | None = None
    check_jobs: int | None = None
    check_retries: int = 1
    test_report: str | None = None
    from_red: bool = False
    deadline: float | None = None
    only: tuple[str, ...] = ()
    fail_fast: bool = False
    no_merge: bool = False
    defer_gates: bool = False
    unattended: bool = False
    notify: str | None = None
    review: bool = False
    review_cmd: str | None = None
    review_rounds: int = 2
    budget: float | None = None
    max_tokens: int | None = None
    setup: str | None = None
    copy: tuple[str, ...] = ()
    commit_subject: str | None = None
    confine: bool | Literal["auto"] = "auto"
    protect: tuple[str, ...] = ()
    max_file_size: int = 50_000_000
    cluster: str | None = None
    cluster_copy: bool = False
    cluster_wait: float = 30
    host_timeout: float = 20
    agents: Mapping[str, AgentSettings] = field(default_factory=dict)
    types: Mapping[str, TypeSettings] = field(default_factory=dict)
    tools: Mapping[str, ToolSettings] = field(default_factory=dict)
    mcp: Mapping[str, ServerSettings] = field(default_factory=dict)

    @property
    def time_for_checks(self) -> float:
        return self.check_timeout or self.timeout

    @property
    def is_review_on(self) -> bool:
        return self.review or bool(self.review_cmd)

    @property
    def fallbacks(self) -> dict[str, str]:
        return {name: agent.fallback for name, agent in self.agents.items() if agent.fallback}

    def with_flags(self, flags: Mapping[str, Any]) -> "Settings":
        """These settings under the flags that were given (those that are not None)."""
        given = {}
        for key, value in flags.items():
            try:
                if value is not None:
                    given[key] = READERS[key](value)
            except ConductorError as error:
                raise ConductorError(f"--{key.replace('_', '-')}: {error}") from None
        if "agent" in given and "worker_cmd" in given:
            raise ConductorError("--agent and --worker-cmd both name the worker. Give one of them.")
        if "agent" in given and given["agent"] != self.agent:
            # The file's model belongs to the file's agent.
            given = {"model": None if self.agent else self.model, **given}
        if "agent" in given:
            given["worker_cmd"] = None
        return replace(self, **given)


def as_arguments(flags: Mapping[str, Any]) -> Iterator[str]:
    """What to give `execute` for these."""
    for name, value in flags.items():
        option = f"--{name.replace('_', '-')}"
        for item in value if isinstance(value, list | tuple) else [value]:
            yield from [option] if item is True else [option, str(item)]


_TABLES: dict[str, type[Any]] = {
    "agents": AgentSettings,
    "types": TypeSettings,
    "tools": ToolSettings,
    "mcp": ServerSettings,
}


def load_settings(root: Path) -> Settings:
    path = root / FILE_NAME
    if not path.exists():
        return Settings()
    text = tidy_syntax(plain_spaces(decode_for_use(path.read_bytes(), FILE_NAME)))
    try:
        table = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        line = re.search(r"line (\d+)", str(error))
        number = line[1] if line else text.rstrip().count("\n") + 1
        raise ConductorError(
            f"{FILE_NAME}:{number}: not valid TOML: {error}. Mend that line; "
            "text needs straight quotes."
        ) from None
    settings: Settings = _read_table(Settings, table, text.split("\n"), 0)
    _refuse_fallback_cycles(settings.fallbacks)
    return settings


def _refuse_fallback_cycles(fallbacks: dict[str, str]) -> None:
    try:
        TopologicalSorter({agent: [other] for agent, other in fallbacks.items()}).prepare()
    except CycleError as error:
        cycle = " -> ".join(reversed(error.args[1]))
        raise ConductorError(
            f"{FILE_NAME}: the fallbacks make a cycle: {cycle}. Remove one `fallback`."
        ) from None


def _line_of(key: str, lines: list[str], start: int) -> int:
    pattern = re.compile(rf"""(?:^|[\[.{{,])\s*["']?{re.escape(key)}["']?\s*[=.\]]""")
    found = (n for n in range(start, len(lines)) if pattern.search(lines[n].partition("#")[0]))
    return next(found, start)


def _read_table(kind: type[Any], table: dict[str, Any], lines: list[str], start: int) -> Any:
    values: dict[str, Any] = {}
    for written, value in table.items():
        key, line = written.lower().replace("-", "_"), _line_of(written, lines, start)
        place = f"{FILE_NAME}:{line + 1}"
        if key not in (known := kind.__dataclass_fields__):
            remedy = did_you_mean(key, known) or f" The keys here are {', '.join(known)}."
            if key in Settings.__dataclass_fields__:
                remedy = " It is a setting of the run: move it above the first [table]."
            raise ConductorError(f"{place}: unknown key '{written}'.{remedy}")
        if key in values:
            raise ConductorError(f"{place}: '{key}' is set twice. Remove one.")
        if key not in _TABLES:
            try:
                values[key] = READERS[key](value)
            except ConductorError as error:
                raise ConductorError(f"{place}: {written}: {error}") from None
        elif isinstance(value, dict) and all(isinstance(entry, dict) for entry in value.values()):
            values[key] = {
                name.lower() if key == "types" else name: _read_table(
                    _TABLES[key], entry, lines, _line_of(name, lines, line)
                )
                for name, entry in value.items()
            }
        else:
            raise ConductorError(f"{place}: '{key}' holds named tables. Write [{key}.NAME].")
    if kind in (ToolSettings, ServerSettings) and (fault := _fault_of_tool(kind, values)):
        raise ConductorError(f"{FILE_NAME}:{start + 1}: {fault}")
    return kind(**values)


def _fault_of_tool(kind: type[Any], values: dict[str, Any]) -> str | None:
    if ("command" in values) == ("url" in values):
        return "give this table either `command` or `url`."
    reconcile = values.get("reconcile")
    if isinstance(reconcile, dict) and kind is ToolSettings:
        return "a tool has one reconciler. Give `reconcile` a command or a URL."
    reconcilers = reconcile.values() if isinstance(reconcile, dict) else [reconcile]
    has_url = "url" in values or any(isinstance(target, str) for target in reconcilers)
    if values.get("headers") and not has_url:
        return "`headers` go with a URL. Give a command what it needs in `env`."
    return None
