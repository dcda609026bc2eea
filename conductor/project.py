"""Finds the project and its tracks on disk."""

import json
import os
import posixpath
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from conductor.errors import ConductorError, did_you_mean
from conductor.state_folder import noted_plans, state_folder
from conductor.text import safe_name, some

TRACK_HOMES = ("conductor/tracks", "specs", ".kiro/specs", "openspec/changes")
# Spec Kit has both, and its plan.md is a design document.
_PLAN_NAMES = ("tasks.md", "plan.md")
# Where other tools keep plans that have no folder to themselves.
_PLAN_FILES = (
    ".taskmaster/tasks/tasks.json",
    "tasks/tasks.json",
    "prd.json",
    "ralph/prd.json",
    ".ralph/prd.json",
    "scripts/ralph/prd.json",
    "tasks/prd.json",
    ".planning/phases/*/*PLAN.md",
    ".planning/quick/*/*PLAN.md",
    ".cursor/plans/*.plan.md",
)
_ARCHIVED_PLAN_FILES = (
    "ralph/archive/*/prd.json",
    "scripts/ralph/archive/*/prd.json",
    ".planning/milestones/*/*/*PLAN.md",
    ".cursor/plans/*/*.plan.md",
)
_PLANS_IN_A_FOLDER = ("tasks.json", "tasks/tasks.json", "prd.json", "*-PLAN.md", "*.plan.md")
_COMPANIONS = {
    "prd.json": ("progress.txt",),
    "*-PLAN.md": ("*CONTEXT.md", "*RESEARCH.md", "*UI-SPEC.md"),
}
_AGENT_NOTES = ("AGENTS.md", "CLAUDE.md")
_CONVENTIONS = (
    *_AGENT_NOTES,
    ".specify/memory/constitution.md",
    "memory/constitution.md",
    "conductor/product.md",
    "conductor/product-guidelines.md",
    "conductor/tech-stack.md",
    "conductor/workflow.md",
    "conductor/code_styleguides/*.md",
    ".kiro/steering/*.md",
    "openspec/project.md",
    ".planning/PROJECT.md",
)
BUS_FOLDER = ".message-bus"


class Track(NamedTuple):
    """A plan, and the project that it is in."""

    root: Path
    plan: Path

    @property
    def folder(self) -> Path:
        return self.plan.parent

    @property
    def top(self) -> Path:
        """The top of the git repository that the project is in; with none, the project's root."""
        return git_top(self.root) or self.root

    @property
    def subfolder(self) -> str:
        """The project's place in its repository. Empty at the top."""
        return "/".join(self.root.relative_to(self.top).parts)

    def to_git(self, path: str) -> str:
        """A path as git has it, from one relative to the project's root."""
        return posixpath.normpath(posixpath.join(self.subfolder, path))

    def from_git(self, path: str) -> str:
        return posixpath.relpath(f"/{path}", f"/{self.subfolder}")

    @property
    def owns_folder(self) -> bool:
        return _owns_folder(self.plan)

    @property
    def name(self) -> str:
        if self.plan.name == "tasks.json":
            tag = task_master_tag(self.plan)
            return "taskmaster" if tag == "master" else f"taskmaster-{safe_name(tag)}"
        if self.plan.name == "prd.json" and self.folder != self.root:
            return self.folder.name.lstrip(".")
        return self.folder.name if self.owns_folder else self.plan.stem

    @property
    def bus(self) -> Path:
        shared = self.folder / BUS_FOLDER
        return shared if self.owns_folder else shared / safe_name(self.name)

    @property
    def owner(self) -> str:
        """Marks the processes of its runs that must not outlive them: checks, set-up and git."""
        from conductor.processes import token_for  # `conductor bus` has no use for it

        return token_for(self.bus)

    @property
    def metadata(self) -> Path | None:
        path = self.folder / "metadata.json"
        return path if self.owns_folder and path.is_file() else None

    @property
    def registry(self) -> Path | None:
        """The `tracks.md` that lists a Conductor project's tracks."""
        path = self.root / "conductor/tracks.md"
        is_listed = self.owns_folder and self.folder.is_relative_to(path.parent)
        return path if is_listed and path.is_file() else None

    @property
    def argument(self) -> str:
        """What to type for TRACK, quoted for a shell."""
        import shlex

        namesakes = [track for track in list_tracks(self.root) if track.name == self.name]
        return shlex.quote(self.name if namesakes == [self] else os.path.relpath(self.plan))

    def relative(self, path: Path) -> str:
        return str(path.relative_to(self.root) if path.is_relative_to(self.root) else path)

    def own_files(self) -> list[str]:
        """What Conductor alone writes in the project, so what no task may change.

        Paths are git's.
        """
        paths, top = [self.plan, self.plan.resolve(), self.bus], self.top
        if self.owns_folder:
            paths.append(self.folder / "metadata.json")
        inside = (str(path.relative_to(top)) for path in paths if path.is_relative_to(top))
        return list(dict.fromkeys(inside))

    def marked_files(self) -> list[str]:
        """Those, and the one that tasks may change besides."""
        shared = [self.to_git(self.relative(self.registry))] if self.registry else []
        return [*self.own_files(), *shared]

    def conventions(self) -> list[Path]:
        """What the project has written down for all of its work."""
        above = _matching(self.top, _AGENT_NOTES) if self.subfolder else []
        return [*above, *_matching(self.root, _CONVENTIONS)]

    def documents(self) -> list[Path]:
        """The spec and other notes beside the plan."""
        if not self.owns_folder:
            patterns = ["spec.md"]
            for kind, companions in _COMPANIONS.items():
                patterns += companions if self.plan.match(kind) else ()
        else:
            patterns = ["*.md", "contracts/*", "specs/*/*.md"]
        found = _matching(self.folder, patterns)
        return sorted(path for path in found if path != self.plan)


def _matching(folder: Path, patterns: Iterable[str]) -> list[Path]:
    found = (path for pattern in patterns for path in sorted(folder.glob(pattern)))
    return [path for path in found if path.is_file()]


@cache
def task_master_tag(plan: Path) -> str:
    """The tag in use. It is looked up once, so that a run keeps to the one that it began with."""
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        return str(
            json.loads((plan.parent.parent / "state.json").read_bytes())["currentTag"] or "master"
        )
    return "master"


@cache
def git_top(folder: Path) -> Path | None:
    return next((above for above in [folder, *folder.parents] if (above / ".git").exists()), None)


def _possible_roots() -> list[Path]:
    """Nearest first. In git they are the folders with a config, and last the repository's top."""
    here = Path.cwd().resolve()
    folders = [here, *here.parents]
    if top := git_top(here):
        below = folders[: folders.index(top)]
        return [*(folder for folder in below if (folder / "conductor.toml").exists()), top]
    markers = ("conductor.toml", "conductor/tracks")
    marked = (folder for folder in folders if any((folder / name).exists() for name in markers))
    return [next(marked, here)]


def find_root() -> Path:
    return _possible_roots()[0]


def _plan_in(folder: Path) -> Path | None:
    files = {path.name.lower(): path for path in folder.iterdir() if path.is_file()}
    names = reversed(_PLAN_NAMES) if "conductor" in folder.parts[-4:-1] else _PLAN_NAMES
    return next((files[name] for name in names if name in files), None)


@cache
def _owns_folder(plan: Path) -> bool:
    return plan.name.lower() in _PLAN_NAMES and (not plan.exists() or plan == _plan_in(plan.parent))


def _subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("[!.]*") if path.is_dir())


def list_tracks(root: Path, is_thorough: bool = False) -> list[Track]:
    """A thorough list adds archives, and Spec Kit folders that have only their design document so
    far.
    """
    plans: list[Path] = []
    for home in (*TRACK_HOMES, *(["conductor/archive"] if is_thorough else [])):
        for folder in _subfolders(root / home):
            plan = _plan_in(folder)
            plans += filter(None, [plan] if plan else map(_plan_in, _subfolders(folder)))
    plans = [plan for plan in plans if is_thorough or _is_current(plan.relative_to(root))]
    plans += _matching(root, (*_PLAN_FILES, *(_ARCHIVED_PLAN_FILES if is_thorough else ())))
    return [Track(root, plan) for plan in plans]


def tracks_run_by_path(root: Path) -> list[Track]:
    """Those that are in none of the usual places."""
    noted = (pair for folder in _subfolders(state_folder()) for pair in noted_plans(folder))
    tracks = (Track(root, plan) for its_root, plan in noted if its_root == root and plan.is_file())
    usual = list_tracks(root, is_thorough=True)
    return [track for track in dict.fromkeys(tracks) if track not in usual]


def _is_current(plan: Path) -> bool:
    is_design = plan.parts[0] != "conductor" and plan.name.lower() == "plan.md"
    return not is_design and plan.parent.parent.name.lstrip("_") != "archive"


def find_track(name: str) -> Track:
    """In the nearest project that has it."""
    if not name.strip():
        raise ConductorError("The track's name is empty. Give a name, a folder or a plan's file.")
    *nearer, outermost = _possible_roots()
    for root in nearer:
        if (track := _find_under(root, name)) and track.plan.is_relative_to(root):
            return track
    if track := _find_under(outermost, name):
        return track
    root = find_root()
    by_path = tracks_run_by_path(root)
    if track := _the_only(name, [track for track in by_path if track.name == name]):
        return track
    names = [track.name for track in [*list_tracks(root), *by_path]]
    known = f"Tracks here: {some(names, 10)}." if names else "`conductor init` writes a first one."
    raise ConductorError(
        f"No track '{name}' under {root}: it is no file, no folder with a plan.md or tasks.md, "
        f"and no name in {', '.join(TRACK_HOMES)} or where Task Master, GSD, Ralph and Cursor keep "
        f"plans.{did_you_mean(name, names)} {known}"
    )


def _find_under(root: Path, name: str) -> Track | None:
    tracks = list_tracks(root)
    matches = [track for track in tracks if track.name == name]
    if not matches and (track := _track_at(root, name)):
        return track
    matches = matches or [track for track in tracks if track.name.startswith(name)]
    matches = matches or [t for t in list_tracks(root, is_thorough=True) if t.name.startswith(name)]
    matches = matches or [track for track in tracks if track.folder.name == name]
    return _the_only(name, matches)


def _the_only(name: str, matches: list[Track]) -> Track | None:
    if len(matches) == 1:
        return matches[0]
    if matches:
        places = some([t.relative(t.folder if t.owns_folder else t.plan) for t in matches], 10)
        raise ConductorError(
            f"Track '{name}' is ambiguous: {places}. Give the full name or the path."
        )
    return None


def _track_at(root: Path, name: str) -> Track | None:
    for path in (Path(name).absolute(), root / name):
        plan = _plan_in(path.resolve()) if path.is_dir() else path.parent.resolve() / path.name
        if plan and plan.is_file():
            return Track(root, plan)
        if path.is_dir() and (plans := _matching(path.resolve(), _PLANS_IN_A_FOLDER)):
            return _the_only(name, [Track(root, plan) for plan in plans])
    return None
