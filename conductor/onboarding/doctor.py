"""Checks the set-up, with a remedy for each fault. Starts no agent and writes nothing."""

import os
import shutil
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from conductor.agents.choice import AgentChooser
from conductor.agents.known import AGENTS
from conductor.bus.locks import Locks
from conductor.config import FILE_NAME, Settings, load_settings
from conductor.errors import ConductorError, explain
from conductor.plan.reader import load_plan
from conductor.project import Track, list_tracks
from conductor.state_folder import state_folder
from conductor.text import count
from conductor.track.store import TrackStore
from conductor.workspace.checkout import Checkout
from conductor.workspace.git import Git

Level = Literal["ok", "note", "fault"]


class Finding(NamedTuple):
    level: Level
    subject: str
    text: str


def examine(root: Path) -> Iterator[Finding]:
    settings = Settings()

    def config() -> tuple[Level, str]:
        nonlocal settings
        settings = load_settings(root)
        if not (root / FILE_NAME).exists():
            return "note", f"there is no {FILE_NAME}. `conductor init` writes one."
        if not settings.verify:
            return "note", f"no `verify` is set, so ticks are unverified. Set one in {FILE_NAME}."
        return "ok", f"{FILE_NAME}, verify = {settings.verify}"

    yield _check("config", config)
    yield _check("git", partial(_git, root, settings))
    yield _check("agents", partial(_agents, settings))
    yield _check("state", _state)
    for track in list_tracks(root):
        yield _check(f"track {track.name}", partial(_track, track))


def _check(subject: str, check: Callable[[], tuple[Level, str]]) -> Finding:
    try:
        level, text = check()
    except (ConductorError, OSError) as error:
        return Finding("fault", subject, explain(error))
    return Finding(level, subject, text)


def _git(root: Path, settings: Settings) -> tuple[Level, str]:
    if settings.isolation != "worktree" and not (root / ".git").exists():
        return (
            "note",
            "not a repository, so workers share this folder. `git init` gives each its own.",
        )
    if settings.isolation == "shared":
        return "note", "unused, because isolation is shared."
    checkout = Checkout(Git(root))
    checkout.require_repository()
    checkout.require_ready()
    return "ok", checkout.git.run("--version")


def _agents(settings: Settings) -> tuple[Level, str]:
    chooser = AgentChooser(settings)
    for task_type in ["", *settings.types]:
        chooser.require(chooser.choose(task_type))
    found = [name for name in AGENTS if shutil.which(name)]
    return (
        "ok",
        f"tasks go to {chooser.choose().name}; on PATH: {', '.join(found) or 'no other'}. "
        "Logins are not tried.",
    )


def _require_writable(folder: Path, remedy: str) -> None:
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ConductorError(f"{existing} is not a folder that you can write to. {remedy}")
    if shutil.disk_usage(existing).free < 50 * 1024 * 1024:
        raise ConductorError(f"The disk of {existing} is nearly full. Free some space.")


def _state() -> tuple[Level, str]:
    _require_writable(state_folder(), "Point XDG_STATE_HOME at one.")
    return "ok", f"worktrees go to {state_folder()}"


def _track(track: Track) -> tuple[Level, str]:
    store, plan = TrackStore(track), load_plan(track)
    _require_writable(track.bus, "The bus goes there: mend its permissions.")
    if store.state.has_open_run and not store.orchestrator():
        return (
            "note",
            f"its run died. `conductor execute {track.argument}` carries on; "
            "`conductor stop` ends its workers.",
        )
    if store.warnings:
        return "note", f"{store.warnings[0]} That is harmless; runs pass over it."
    if not store.orchestrator() and (holders := Locks(store.bus).holders()):
        lock, holder = next(iter(holders.items()))
        return (
            "note",
            f"{holder} holds {lock}. Free it: "
            f"conductor bus unlock {lock} --track {track.argument} --worker {holder}",
        )
    if plan.warnings:
        return (
            "note",
            f"{count(len(plan.warnings), 'warning')}. "
            f"`conductor plan {track.argument}` lists them.",
        )
    return "ok", count(len(plan.tasks), "task")
