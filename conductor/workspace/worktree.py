"""One reusable worktree, and the pool of them."""

import hashlib
import os
import shutil
from collections.abc import Iterable
from itertools import count
from pathlib import Path
from threading import Lock

from conductor.errors import ConductorError
from conductor.files import read_json, write_json
from conductor.workspace import submodules
from conductor.workspace.git import Git
from conductor.workspace.snapshot import Snapshot, take_snapshot

_MANIFESTS = """
    package.json package-lock.json npm-shrinkwrap.json yarn.lock pnpm-lock.yaml pnpm-workspace.yaml bun.lock*
    deno.json* deno.lock pyproject.toml setup.py setup.cfg requirements*.txt requirements/*.txt Pipfile*
    poetry.lock uv.lock pdm.lock environment.y*ml Cargo.toml Cargo.lock go.mod go.sum Gemfile* composer.json
    composer.lock pom.xml *.gradle *.gradle.kts *.csproj packages.lock.json mix.exs mix.lock pubspec.* Package.swift
    Package.resolved Podfile* flake.lock
"""
# What an unfinished git command of a worker's leaves in the worktree's own git folder.
_DEBRIS = ("*.lock", "*_HEAD", "MERGE_M*", "SQUASH_MSG", "rebase-*", "sequencer", "BISECT_*")
_MANY_FILES = 500
_adding = Lock()


class WorktreeGone(ConductorError):
    pass


class Worktree:
    def __init__(self, repository: Git, path: Path) -> None:
        self.path = path
        self.git = repository.at(path)
        self._repository = repository
        # base: the commit it was last put on. copied, made: files that `copy` and `setup` put here.
        self._notes_path = path.with_suffix(".json")

    def _notes(self) -> dict[str, list[str]]:
        return read_json(self._notes_path)

    def _note(self, **notes: list[str]) -> None:
        write_json(self._notes_path, self._notes() | notes)

    def _git_folder(self) -> Path | None:
        try:
            folder = self.path / (self.path / ".git").read_text().removeprefix("gitdir: ").strip()
        except OSError:
            return None
        return folder if all((folder / name).exists() for name in ("HEAD", "commondir")) else None

    def reset(self, commit: str) -> None:
        """Makes it a clean checkout of `commit`. Ignored files stay, so caches stay warm."""
        if git_folder := self._git_folder():
            for debris in (path for pattern in _DEBRIS for path in git_folder.glob(pattern)):
                shutil.rmtree(debris) if debris.is_dir() else debris.unlink()
        else:
            self._create(commit)
        self._note(base=[commit])
        self.git.run("update-ref", "--no-deref", "HEAD", commit)
        self.show(commit)
        made = [f"--exclude=/{_escaped(path)}" for path in self._notes().get("made", [])]
        self.git.run("clean", "-ffdq", *made)
        submodules.update(self.git, self._repository.folder)

    def _create(self, commit: str) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
        self._notes_path.unlink(missing_ok=True)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with _adding:  # git reads every worktree's files while it adds one
            self._repository.run("worktree", "add", "-ff", "--detach", "--no-checkout", str(self.path), commit)

    def show(self, tree: str) -> None:
        """Puts `tree` in the index and the files, and leaves HEAD where it is."""
        self.git.run("read-tree", "-u", "--reset", tree)

    def copy_in(self, source: Path, paths: list[str]) -> None:
        """Copies files that git does not carry. They never land."""
        if not paths and not self._notes().get("copied"):
            return
        tracked = set(self.git.entries("ls-files", "-z"))
        copied = [path for path in paths if path not in tracked]
        self._note(copied=copied)
        for path in copied:
            (self.path / path).parent.mkdir(parents=True, exist_ok=True)
            (self.path / path).unlink(missing_ok=True)
            shutil.copy2(source / path, self.path / path)

    def _setup_key(self, command: str) -> list[str]:
        manifests = self.git.run("ls-files", "-sz", "--", *(f":(glob)**/{name}" for name in _MANIFESTS.split()))
        return [command, hashlib.sha256(os.fsencode(manifests)).hexdigest()]

    def needs_setup(self, command: str) -> bool:
        if self._notes().get("setup") == self._setup_key(command):
            return False
        self._note(setup=[])  # until it has succeeded
        return True

    def note_setup(self, command: str) -> None:
        """What set-up wrote is the worktree's furniture, not any task's change."""
        self.show("HEAD")
        made = self.git.entries("ls-files", "-zo", "--exclude-standard")
        if len(made) > _MANY_FILES:
            made = self.git.entries("ls-files", "-zo", "--exclude-standard", "--directory")
        self._note(setup=self._setup_key(command), made=made)

    def bring_back(self, work: str) -> dict[str, str]:
        """Lays earlier work over HEAD as loose changes. Returns each conflicted path with its blob."""
        merged = self.git.merge("HEAD", work)
        self.show(merged.tree)
        self.git.run("reset", "-q")
        return {path: self.git.blob(merged.tree, path) for path in merged.conflicts}

    def snapshot(self, never_lands: Iterable[str], conflicts: dict[str, str]) -> Snapshot:
        """The worker's files as one commit. Its index and HEAD are left as they are."""
        git_folder, notes = self._git_folder(), self._notes()
        if not git_folder or not notes:
            raise WorktreeGone(f"Its worktree {self.path} was deleted.")
        furniture = [*notes.get("copied", []), *notes.get("made", [])]
        snapshot = take_snapshot(self.git, git_folder, notes["base"][0], never_lands, furniture, conflicts)
        return snapshot._replace(refusal=submodules.secure(self.git, self._repository.folder))

    def catch_up(self, tip: str, never_lands: Iterable[str]) -> bool:
        """Moves a waiting worker's whole tree onto `tip`. False, with nothing changed, on a conflict."""
        snapshot = self.snapshot(never_lands, {})
        before = snapshot.commit or snapshot.base
        merged = self.git.merge(tip, before)
        if merged.conflicts:
            return False
        self._note(base=[tip])
        self.git.on_paths(
            self.git.changed(before, merged.tree),
            "restore",
            f"--source={merged.tree}",
            "--worktree",
            env=self._index_of(before),
        )
        self.git.run("update-ref", "--no-deref", "HEAD", tip)
        self.git.run("reset", "-q")
        return True

    def _index_of(self, commit: str) -> dict[str, str]:
        env = {"GIT_INDEX_FILE": f"{self._git_folder()}/conductor-index"}
        self.git.run("read-tree", commit, env=env)
        return env


def _escaped(path: str) -> str:
    return "".join(f"\\{character}" if character in "*?[\\ " else character for character in path)


def files_to_copy(repository: Git, patterns: Iterable[str]) -> list[str]:
    root = repository.folder
    found = (
        path for pattern in patterns for path in ([root / pattern] if (root / pattern).exists() else root.glob(pattern))
    )
    files = (file for path in found for file in (path.rglob("*") if path.is_dir() else [path]) if file.is_file())
    return sorted({str(file.relative_to(root)) for file in files})


class Pool:
    def __init__(self, repository: Git, folder: Path) -> None:
        self._repository = repository
        self._folder = folder
        self._leased: set[Path] = set()

    def lease(self, path: Path | None = None) -> Worktree:
        """The lowest-numbered free one, which is the likeliest to be warm; or the one at `path`."""
        names = (self._folder / f"conductor-{number}" for number in count(1))
        path = path or next(name for name in names if name not in self._leased)
        self._leased.add(path)
        return Worktree(self._repository, path)

    def release(self, tree: Worktree) -> None:
        self._leased.discard(tree.path)

    def remove_all(self) -> int:
        """Only this pool's: `git worktree prune` would also drop a user's worktree on an absent disk."""
        listing = self._repository.entries("worktree", "list", "--porcelain", "-z")
        paths = [Path(entry.removeprefix("worktree ")) for entry in listing if entry.startswith("worktree ")]
        ours = [path for path in paths if path.parent == self._folder]
        shutil.rmtree(self._folder, ignore_errors=True)
        for path in ours:
            self._repository.run("worktree", "remove", "-ff", str(path))
        return len(ours)
