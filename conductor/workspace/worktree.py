"""One reusable worktree."""

import hashlib
import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path, PurePath
from threading import Lock
from typing import Any, NamedTuple

from msgspec.structs import replace

from conductor.errors import ConductorError
from conductor.files import read_json, write_json
from conductor.journal.values import Snapshot
from conductor.processes import new_token
from conductor.workspace import submodules
from conductor.workspace.git import DiskFull, Git, GitError, Merge
from conductor.workspace.snapshot import START, take_snapshot

_MANIFESTS = """
    package.json package-lock.json npm-shrinkwrap.json yarn.lock pnpm-lock.yaml pnpm-workspace.yaml
    bun.lock* deno.json* deno.lock pyproject.toml setup.py setup.cfg requirements*.txt
    requirements/*.txt Pipfile* poetry.lock uv.lock pdm.lock environment.y*ml Cargo.toml Cargo.lock
    go.mod go.sum Gemfile* composer.json composer.lock pom.xml *.gradle *.gradle.kts *.csproj
    packages.lock.json mix.exs mix.lock pubspec.* Package.swift Package.resolved Podfile* flake.lock
"""
# What an unfinished git command of a worker's leaves in the worktree's own git folder.
_DEBRIS = ("*.lock", "*_HEAD", "MERGE_M*", "SQUASH_MSG", "rebase-*", "sequencer", "BISECT_*")
_MANY_FILES = 500
_adding = Lock()


class WorktreeGone(ConductorError):
    pass


class Notes(NamedTuple):
    """What Conductor knows of a worktree, kept beside it."""

    git_folder: str = ""
    base: str = ""  # the commit that it was last put on
    setup: str = ""  # what set-up last ran for
    made: Mapping[str, str] = {}  # what set-up wrote and git does not ignore, with digests
    copied: Sequence[str] = ()


class Worktree:
    def __init__(self, repository: Git, path: Path) -> None:
        self.path = path
        self.git = repository.at(path)
        self._repository = repository
        self._notes_path = path.with_suffix(".json")

    def _notes(self) -> Notes:
        return Notes(**read_json(self._notes_path))

    def _note(self, **changes: Any) -> None:
        write_json(self._notes_path, self._notes()._replace(**changes)._asdict())

    def _git_folder(self) -> Path | None:
        link, folder = self.path / ".git", self._notes().git_folder
        if not folder or not all(Path(folder, name).exists() for name in ("HEAD", "commondir")):
            return None
        if link.is_dir():  # a scaffolding tool has made a repository of its own here
            shutil.rmtree(link)
            link.write_text(f"gitdir: {folder}\n")
        return Path(folder) if link.exists() else None

    def _move_head(self, commit: str) -> None:
        self.git.run("update-ref", "--no-deref", "--create-reflog", "-m", START, "HEAD", commit)

    def reset(self, commit: str) -> None:
        """Makes it a clean checkout of `commit`. Ignored files stay, so caches stay warm."""
        if git_folder := self._git_folder():
            for debris in (path for pattern in _DEBRIS for path in git_folder.glob(pattern)):
                shutil.rmtree(debris) if debris.is_dir() else debris.unlink()
        else:
            self._create(commit)
        self._note(base=commit)
        self._move_head(commit)
        self.show(commit)
        made = self._as_setup_made()
        if len(made) < len(self._notes().made):
            self._note(setup="")
        self.git.run("clean", "-ffdq", *(f"--exclude=/{_escaped(path)}" for path in made))
        submodules.update(self.git, self._repository.folder)

    def _create(self, commit: str) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
        self._notes_path.unlink(missing_ok=True)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with _adding:  # git reads every worktree's files while it adds one
            self._repository.run(
                "worktree", "add", "-ff", "--detach", "--no-checkout", str(self.path), commit
            )
        self._note(git_folder=self.git.run("rev-parse", "--absolute-git-dir"))

    def show(self, tree: str) -> None:
        """Puts `tree` in the index and the files, and leaves HEAD where it is."""
        self.git.run("read-tree", "-u", "--reset", tree)

    def copy_in(self, source: Path, paths: Sequence[str]) -> None:
        """Copies files that git does not carry, in place of any copied before. They never land."""
        earlier = self._notes().copied
        if not paths and not earlier:
            return
        tracked = set(self.git.entries("ls-files", "-z"))
        copied = [path for path in paths if path not in tracked]
        for path in {*earlier, *copied} - tracked:
            (self.path / path).unlink(missing_ok=True)
        self._note(copied=copied)
        for path in copied:
            (self.path / path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(source / path, self.path / path)

    def _setup_key(self, command: str) -> str:
        manifests = self.git.run(
            "ls-files", "-sz", "--", *(f":(glob)**/{name}" for name in _MANIFESTS.split())
        )
        return hashlib.sha256(os.fsencode(command + manifests)).hexdigest()

    def needs_setup(self, command: str) -> bool:
        if self._notes().setup == self._setup_key(command):
            return False
        self._note(setup="")  # until it has succeeded
        return True

    def note_setup(self, command: str) -> None:
        """What set-up wrote is no task's change, unless a task then changes it."""
        self.show("HEAD")
        made = self.git.entries("ls-files", "-zo", "--exclude-standard")
        if len(made) > _MANY_FILES:
            made = self.git.entries("ls-files", "-zo", "--exclude-standard", "--directory")
        self._note(setup=self._setup_key(command), made={path: self._digest(path) for path in made})

    def _digest(self, name: str) -> str:
        path = self.path / name
        return (
            hashlib.sha256(path.read_bytes()).hexdigest()
            if path.is_file()
            else str(os.path.lexists(path))
        )

    def _as_setup_made(self) -> list[str]:
        return [path for path, digest in self._notes().made.items() if self._digest(path) == digest]

    def bring_back(self, work: str) -> dict[str, str]:
        """Lays earlier work over HEAD as staged changes.

        Returns each conflicted path with its blob.
        """
        merged = self.git.apply(work, "HEAD")
        self.show(merged.tree)
        submodules.update(self.git, self._repository.folder)
        return {path: self.git.blob(merged.tree, path) for path in merged.conflicts}

    def snapshot(self, never_lands: Iterable[str], conflicts: dict[str, str]) -> Snapshot:
        """The worker's files as one commit. Its index and HEAD are left as they are."""
        git_folder, notes = self._git_folder(), self._notes()
        if not git_folder:
            raise WorktreeGone(f"Its worktree {self.path} was deleted.")
        excluded = [*never_lands, *notes.copied, *self._as_setup_made()]
        snapshot = take_snapshot(self.git, git_folder, notes.base, excluded, conflicts)
        return replace(snapshot, refusal=submodules.secure(self.git, self._repository.folder))

    def collect(self, never_lands: Iterable[str], conflicts: dict[str, str]) -> Snapshot:
        """The last snapshot, once the worker has ended. After it the worktree can go to another."""
        try:
            snapshot = self.snapshot(never_lands, conflicts)
        except DiskFull:
            raise
        except (GitError, FileNotFoundError) as error:
            kept = self.path.parent.with_name(f"kept-{new_token()}")
            self.path.rename(kept)
            (kept / ".git").unlink()
            refusal = f"Its files could not be committed, and are kept in {kept}. {error}"
            return Snapshot(self._notes().base, refusal=refusal)
        if any(
            PurePath(path).match(name) for path in snapshot.files for name in _MANIFESTS.split()
        ):
            self._note(setup="")  # it may have installed what its own manifest names
        if Path(self._notes().git_folder, "HEAD").read_text().startswith("ref:"):
            self._note(base=snapshot.base)  # first, since a crash here leads to a second snapshot
            self._move_head(
                snapshot.base
            )  # a branch checked out here could not be checked out by the user
        return snapshot

    def catch_up(self, tip: str, never_lands: Iterable[str]) -> bool:
        """Moves a waiting worker's whole tree onto `tip`.

        False, with nothing changed, on a conflict.
        """
        snapshot, git = self.snapshot(never_lands, {}), self.git
        before = snapshot.commit or snapshot.base
        merged = git.apply(before, tip) if snapshot.commit else Merge(f"{tip}^{{tree}}", [])
        if merged.conflicts or snapshot.marked:
            return False
        arriving = git.changed(before, merged.tree)
        git.run("read-tree", "--reset", before)
        git.on_paths(arriving, "restore", f"--source={merged.tree}", "--staged", "--worktree")
        self._move_head(tip)
        self._note(base=tip)
        submodules.update(git, self._repository.folder, only=arriving)
        return True


def _escaped(path: str) -> str:
    return "".join(f"\\{character}" if character in "*?[\\ " else character for character in path)


def files_to_copy(repository: Git, patterns: Iterable[str]) -> list[str]:
    root = repository.folder
    found = (
        path
        for pattern in patterns
        for path in ([root / pattern] if (root / pattern).exists() else root.glob(pattern))
    )
    files = (
        file
        for path in found
        for file in (path.rglob("*") if path.is_dir() else [path])
        if file.is_file()
    )
    return sorted({str(file.relative_to(root)) for file in files})
