"""Checks the set-up, with a remedy for each fault. Starts no agent."""

import asyncio
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from conductor.agents.choice import AgentChooser
from conductor.agents.known import KNOWN
from conductor.bus.directory import Bus
from conductor.bus.locks import Locks
from conductor.config import FILE_NAME, Settings, load_settings
from conductor.durations import format_duration
from conductor.errors import ConductorError, explain
from conductor.files import remove_folder
from conductor.isolation.base import Isolation
from conductor.isolation.choice import isolation_for
from conductor.onboarding.python_project import packaging_caveat
from conductor.plan.reader import load_plan
from conductor.project import Track, git_top, list_tracks, tracks_run_by_path
from conductor.state_folder import state_folder
from conductor.text import count
from conductor.track.store import TrackStore
from conductor.workers.pool import Supervisors
from conductor.workspace.git import Git

Level = Literal["ok", "note", "fault"]


class Finding(NamedTuple):
    level: Level
    subject: str
    text: str


def examine(root: Path, is_deep: bool = False) -> Iterator[Finding]:
    settings = Settings()

    def config() -> tuple[Level, str]:
        nonlocal settings
        settings = load_settings(root)
        if not (root / FILE_NAME).exists():
            return "note", f"there is no {FILE_NAME}. `conductor init` writes one."
        name = os.path.relpath(root / FILE_NAME, git_top(root) or root)
        if not settings.verify:
            return "note", f"no `verify` is set, so ticks are unverified. Set one in {name}."
        return "ok", f"{name}, verify = {settings.verify}"

    findings = [_check("config", config)]
    with _stand_in_track(root) as track:
        # A cluster's hosts are asked when a run starts.
        here = replace(settings, cluster=None)
        findings.append(_check("git", partial(_git, track, here)))
        if findings[-1].level != "fault":
            findings.append(_check("confine", partial(_confine, track, replace(here, setup=None))))
            if settings.setup:
                findings.append(
                    _check("setup", partial(_setup, track, replace(here, confine="auto")))
                )
        yield from findings
        if caveat := packaging_caveat(root):
            yield Finding("note", "packaging", caveat)
        yield _check("agents", partial(_agents, settings))
        yield _check("state", _state)
        for found in [*list_tracks(root), *tracks_run_by_path(root)]:
            yield _check(f"track {found.name}", partial(_track, found))
        # What a run would refuse to start must not be tried either.
        if is_deep and (faults := [one.subject for one in findings if one.level == "fault"]):
            yield Finding("note", "setup and verify", f"not tried. Mend {faults[0]} first.")
        elif is_deep:
            yield _check("setup and verify", partial(_rehearse, track, here))


@contextmanager
def _stand_in_track(root: Path) -> Iterator[Track]:
    """One with no plan, whose bus and branch are nobody's."""
    with tempfile.TemporaryDirectory(prefix="doctor-") as folder:
        yield Track(root, Path(folder, "plan.md"))


def _check(subject: str, check: Callable[[], tuple[Level, str]]) -> Finding:
    try:
        level, text = check()
    except (ConductorError, OSError) as error:
        return Finding("fault", subject, explain(error))
    return Finding(level, subject, text)


def _isolation(track: Track, settings: Settings) -> Isolation:
    return isolation_for(TrackStore(track), settings, Supervisors())


def _git(track: Track, settings: Settings) -> tuple[Level, str]:
    isolation = _isolation(track, replace(settings, confine="auto", setup=None))
    isolation.require_ready()
    if isolation.has_worktrees:
        return "ok", Git(track.top).run("--version")
    if git_top(track.root):
        return "note", "unused, because isolation is shared."
    return "note", "not a repository, so workers share this folder. `git init` gives each its own."


def _confine(track: Track, settings: Settings) -> tuple[Level, str]:
    isolation = _isolation(track, settings)
    isolation.require_ready()
    if why := isolation.why_unconfined():
        return "note", f"off, so a worker can write to your checkout: {why}."
    if settings.confine is True:
        return "ok", "on, for every worker, set-up and check"
    return "ok", (
        f"on, for {', '.join(KNOWN)} and other ACP agents; "
        "`confine = true` adds commands and checks"
    )


def _setup(track: Track, settings: Settings) -> tuple[Level, str]:
    isolation = _isolation(track, settings)
    isolation.require_ready()
    if not isolation.has_worktrees:
        return "note", "unused, because workers share your folder."
    return "ok", f"{settings.setup}; `conductor doctor --deep` tries it"


def _rehearse(track: Track, settings: Settings) -> tuple[Level, str]:
    isolation, bus = _isolation(track, settings), Bus(track.bus)

    async def rehearse() -> str | None:
        try:
            return await isolation.rehearse()
        finally:
            await isolation.close()

    bus.open()
    began = time.monotonic()
    try:
        caveat = asyncio.run(rehearse())
    finally:
        if isolation.has_worktrees:
            remove_folder(isolation.state_folder)
            with suppress(OSError):  # unless the repository's tracks use it
                isolation.state_folder.parent.rmdir()
    if not settings.verify:
        return "note", "there is no `verify` to try."
    place = "a fresh work folder" if isolation.has_worktrees else "your folder"
    if caveat:
        return "note", f"a run can start in {place}, but {caveat}."
    return "ok", f"pass in {place}, in {format_duration(time.monotonic() - began)}"


def _agents(settings: Settings) -> tuple[Level, str]:
    chooser = AgentChooser(settings)
    for task_type in ["", *settings.types.keys() - {"review"}]:
        chooser.require(chooser.choose(task_type))
    if settings.is_review_on:
        chooser.require(chooser.choose_reviewer())
    found = [name for name in KNOWN if shutil.which(name)]
    for name, own in settings.agents.items():
        if own.acp and shutil.which((choice := chooser.choose(agent=name)).program):
            chooser.require(choice)
            found = [*(other for other in found if other != name), f"{name} (ACP)"]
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
