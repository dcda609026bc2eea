"""Looks at what a change holds, before it is checked.

There are two answers to a doubt: the change is refused, or it lands with a flag.
"""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import PurePosixPath

from conductor.config import FILE_NAME, Settings
from conductor.journal.values import Flag, FlagKind
from conductor.landing.check_files import changes_the_check, deleted_tests
from conductor.landing.work import Work
from conductor.lock_names import covers, normalize
from conductor.project import Track
from conductor.text import format_size, some
from conductor.track.outcomes import Failed
from conductor.workspace.git import ChangedFile, Git

_REMEDIES = {
    FlagKind.PROTECTED: "These are protected, so put them back as they were",
    FlagKind.LARGE_FILE: "These are over the size limit, so delete them or have git ignore them",
    FlagKind.SECRET: "These look like secrets, so delete them or have git ignore them",
    FlagKind.DEPENDENCIES: "These hold installed packages, so delete them or have git ignore them",
}
_NOT_SECRET = re.compile(r"\.(?:example|sample|template|tmpl|tpl|dist|defaults|schema)\b", re.I)
# The heading alone is in any program that handles keys, so the start of a body has to follow.
_PRIVATE_KEY = re.compile(
    rb"-----BEGIN [A-Z ]*PRIVATE KEY(?: BLOCK)?-----"
    rb"(?:\s|\\[rn]|[\w-]+: [^\n\\]*){1,20}([A-Za-z0-9+/]{40,})"
)
_PACKAGE_FOLDERS = {
    *("node_modules", "bower_components", "jspm_packages", ".pnpm-store"),
    *("site-packages", "__pypackages__", ".tox", ".nox"),
}
# A file by which a folder of any name is known for one, and how far above the file that is.
_PACKAGE_SIGNS = {
    "pyvenv.cfg": 0,
    "conda-meta/history": 1,
    "vendor/autoload.php": 0,
    "vendor/bundle/ruby": 0,
    "Pods/Manifest.lock": 0,
}


class Screening:
    """Of one change. Paths are git's here, and the project's in what it returns."""

    def __init__(self, git: Git, track: Track, settings: Settings, work: Work) -> None:
        self._git = git
        self._track = track
        self._settings = settings
        self._work = work
        self._named = {track.to_git(name) for task in work.tasks for name in task.files}

    def run(self) -> list[Flag]:
        """Raises Failed for an agent's change that may not land. A command's gets flags instead."""
        snapshot = self._work.snapshot
        if not snapshot or not snapshot.commit:
            return []
        self._base, self._commit = snapshot.base, snapshot.commit
        files = self._git.changed_files(self._base, self._commit)
        doubts = list(self._reasons_to_refuse(files))
        if not self._work.attempt.agent:
            return doubts
        if doubts:
            raise Failed(_refusal(doubts))
        commands = self._work.check_commands
        edited = [
            file.path for file in files if changes_the_check(self._git, self._track, file, commands)
        ]
        return [
            *(self._flag(FlagKind.CHECK_CHANGED, path) for path in edited),
            *(self._flag(FlagKind.TEST_DELETED, path) for path in deleted_tests(files)),
        ]

    def _flag(self, kind: FlagKind, path: str, aside: str = "") -> Flag:
        return Flag(kind, self._track.from_git(path) + aside)

    def _reasons_to_refuse(self, changed: list[ChangedFile]) -> Iterator[Flag]:
        files = [file for file in changed if file.path not in self._named]
        protected = [self._track.to_git(normalize(name)) for name in self._settings.protect]
        for file in files:
            if self._is_config(file.path) or any(covers(name, file.path) for name in protected):
                yield self._flag(FlagKind.PROTECTED, file.path)

        folders = _package_folders([file.path for file in files if file.is_added])
        for folder in sorted(folders - self._named):
            if not self._git.blob(self._base, folder):  # else the project has chosen to track it
                yield self._flag(FlagKind.DEPENDENCIES, folder)
        inside = tuple(f"{folder}/" for folder in folders)
        written = [file for file in files if file.new and not file.path.startswith(inside)]

        sizes = self._git.sizes(file.new for file in written)
        for file in written:
            if (size := sizes.get(file.new, 0)) > self._settings.max_file_size:
                yield self._flag(FlagKind.LARGE_FILE, file.path, f" ({format_size(size)})")
        naming_keys = set(self._git.changed(self._base, self._commit, "-GPRIVATE KEY"))
        for file in written:
            is_new_env = file.is_added and _is_env_file(file.path)
            if is_new_env or (file.path in naming_keys and self._adds_a_key(file)):
                yield self._flag(FlagKind.SECRET, file.path)

    def _is_config(self, path: str) -> bool:
        """The project's own, or one that would take its place."""
        file = self._track.top / path
        folders = (self._track.root, self._track.folder)
        return file.name == FILE_NAME and any(own.is_relative_to(file.parent) for own in folders)

    def _adds_a_key(self, file: ChangedFile) -> bool:
        before, after = (
            set(_PRIVATE_KEY.findall(self._git.read(blob))) for blob in (file.old, file.new)
        )
        return bool(after - before)


def _is_env_file(path: str) -> bool:
    name = PurePosixPath(path).name
    is_env = name == ".env" or fnmatchcase(name, ".env.*")
    return is_env and not _NOT_SECRET.search(name)


def _package_folders(paths: list[str]) -> set[str]:
    """The outermost of those that the paths lie in."""
    found = set()
    for path in paths:
        parts = path.split("/")
        for depth, part in enumerate(parts[:-1], 1):
            if part in _PACKAGE_FOLDERS:
                found.add("/".join(parts[:depth]))
                break
        for sign, levels_up in _PACKAGE_SIGNS.items():
            before, is_there, _ = f"/{path}/".partition(f"/{sign}/")
            if is_there:
                found.add(str(PurePosixPath(before[1:], sign).parents[levels_up]))
    found.discard(".")
    return {folder for folder in found if not any(folder.startswith(f"{o}/") for o in found)}


def _refusal(doubts: list[Flag]) -> str:
    lines = [f"The change is refused for what it holds: {some([flag.detail for flag in doubts])}."]
    for kind, remedy in _REMEDIES.items():
        if paths := [flag.detail for flag in doubts if flag.kind is kind]:
            lines.append(f"{remedy}: {some(paths, 20)}.")
    lines.append("If one has to land, a person can name it in the task's `files`.")
    return "\n".join(lines)
