"""One reusable worktree: a folder of files, with a private repository in it."""

import hashlib
import os
import shutil
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from conductor.errors import ConductorError
from conductor.files import read_json, remove_folder, write_json
from conductor.journal.message import from_json, to_json
from conductor.journal.values import Snapshot
from conductor.processes import new_token
from conductor.workspace import manifests
from conductor.workspace.git import DiskFull, GitError, Merge
from conductor.workspace.inventory import Inventory
from conductor.workspace.private_repository import PrivateRepository
from conductor.workspace.snapshot import Start, keep_ignored, take_snapshot
from conductor.workspace.source import Source
from conductor.workspace.submodules import Submodules
from conductor.workspace.tracked_files import TrackedFiles

_MANY_FILES = 500


class WorktreeGone(ConductorError):
    pass


class Notes(Struct, frozen=True):
    """What Conductor knows of a worktree, kept beside it."""

    base: str = ""  # the commit that it was last put on
    since: float = 0  # when it was last made ready for a job
    setup: str = ""  # what set-up last ran for
    setup_time: float = 0
    made: dict[str, str] = {}  # what set-up wrote and git does not ignore, with digests
    copied: list[str] = []
    carried: list[str] = []  # new files of earlier work, which git did not ignore


class Worktree:
    """Beside the folder `NAME` lie `NAME.json`, its indexes in `NAME.index`, and `NAME.env`."""

    def __init__(self, source: Source, path: Path) -> None:
        self.path = path
        self.environment_folder = path.with_suffix(".env")
        self.repository = PrivateRepository(source, path)
        self._source = source
        self._notes_path = path.with_suffix(".json")
        self._indexes = path.with_suffix(".index")

    @cached_property
    def files(self) -> TrackedFiles:
        return TrackedFiles(self._source, self.path, self._indexes / "index")

    @cached_property
    def _submodules(self) -> Submodules:
        clones = self.path.parent / "submodules"
        return Submodules(self._source, self.files, self._indexes / "modules", clones)

    def _notes(self) -> Notes:
        return from_json(read_json(self._notes_path), Notes)

    def _note(self, **changes: Any) -> None:
        write_json(self._notes_path, to_json(replace(self._notes(), **changes)))

    # Making it ready

    def reset(self, commit: str) -> None:
        """Makes it a clean checkout of `commit`. Ignored files stay, so caches stay warm."""
        if not self.files.index.exists() or not self.path.is_dir():
            self.remove()
            self.path.mkdir(parents=True)
        self._note(base=commit, carried=[])
        self.files.check_out(commit)
        made = self._as_setup_made()
        if len(made) < len(self._notes().made):
            self._note(setup="")
        self.files.remove_repositories(commit)
        self.files.remove_untracked(keep=made)
        self.repository.renew(commit, self.files.index)
        self._submodules.check_out()

    def remove(self) -> None:
        # The index first: without it, what a crash leaves of the rest is not used again.
        for folder in (self._indexes, self.environment_folder):
            remove_folder(folder)
        if self.repository.path.is_file():  # a linked worktree, which an earlier release made
            self._source.git.attempt("worktree", "remove", "-ff", str(self.path))
        remove_folder(self.path)
        self._notes_path.unlink(missing_ok=True)

    def has_leftovers(self) -> bool:
        """Does it hold anything but its commit's files? Asked after `reset`."""
        self.copy_in(self.path, [])
        return self.files.has_untracked() or self._submodules.have_untracked()

    def copy_in(self, source: Path, paths: Sequence[str]) -> None:
        """Copies files that git does not carry, in place of any copied before. They never land."""
        earlier = self._notes().copied
        if not paths and not earlier:
            return
        tracked = self.files.tracked()
        copied = [path for path in paths if path not in tracked]
        for path in {*earlier, *copied} - tracked:
            (self.path / path).unlink(missing_ok=True)
        self._note(copied=copied)
        for path in copied:
            (self.path / path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(source / path, self.path / path)

    def needs_setup(self, key: str) -> bool:
        """`key` stands for the command, and for whatever else it would come out differently by."""
        if self._notes().setup == manifests.digest(self.files.git, key):
            return False
        self._note(setup="")  # until it has succeeded
        return True

    def note_setup(self, key: str) -> None:
        """What set-up wrote is no task's change, unless a task then changes it."""
        git, base = self.files.git, self._notes().base
        self.files.check_out(base)
        self.repository.renew(base, self.files.index)
        made = git.entries("ls-files", "-zo", "--exclude-standard")
        if len(made) > _MANY_FILES:
            made = git.entries("ls-files", "-zo", "--exclude-standard", "--directory")
        self._note(
            setup=manifests.digest(git, key),
            setup_time=time.time(),
            made={path: self._digest(path) for path in made},
        )

    def _digest(self, name: str) -> str:
        path = self.path / name
        if path.is_file():
            return hashlib.sha256(path.read_bytes()).hexdigest()
        return str(os.path.lexists(path))

    def _as_setup_made(self) -> list[str]:
        return [path for path, digest in self._notes().made.items() if self._digest(path) == digest]

    def stage(self, tree: str) -> list[str]:
        """Puts `tree` in the files and the index, with HEAD where it is. Returns what differs."""
        self.files.check_out(tree)
        self.repository.take_index(self.files.index)
        changed = self.files.git.changed(self._notes().base, tree)
        self._submodules.check_out(only=changed)
        return changed

    def hand_over(self, work: str | None) -> dict[str, str]:
        """Lays a worker's earlier work over HEAD. Returns each conflicted path with its blob."""
        conflicts = {}
        if work:
            git, base = self._source.git, self._notes().base
            merged = git.apply(work, base)
            self.stage(merged.tree)
            added = set(git.changed(base, merged.tree, "--diff-filter=A"))
            self._note(carried=sorted(added - self.files.tracked_though_ignored()))
            conflicts = {path: git.blob(merged.tree, path) for path in merged.conflicts}
        # By the file system's clock, which the files that the worker writes will go by.
        self._note(since=0)
        self._note(since=self._notes_path.stat().st_ctime)
        return conflicts

    # Between two checks

    def inventory(self) -> Inventory:
        return Inventory([self.path, self.environment_folder])

    def undo_writes(self, before: Inventory) -> None:
        """Deletes what has been written since. If that spoils what set-up made, everything goes."""
        spoiled = before.remove_what_changed(older_than=self._notes().setup_time)
        if spoiled and spoiled - {str(self.path / path) for path in self.files.tracked()}:
            self.remove()

    # Reading what a worker has done

    def snapshot(
        self, never_lands: Iterable[str], conflicts: dict[str, str], declared: Sequence[str] = ()
    ) -> Snapshot:
        """The worker's files as one commit."""
        if self._is_gone():
            raise WorktreeGone(f"Its worktree {self.path} was deleted.")
        excluded = self._never_lands(never_lands)
        self._submodules.prepare_to_read(self._notes().base)
        snapshot = take_snapshot(self.files, self.repository, self._start(), excluded, conflicts)
        refusals = self._submodules.secure(snapshot.base, self._source.git.folder)
        ignored, commit = keep_ignored(self.files, self._start(), declared, excluded)
        refusal = " ".join(refusals) or None
        return replace(snapshot, refusal=refusal, ignored=ignored, ignored_commit=commit)

    def _is_gone(self) -> bool:
        """Also if only its name was made again, which would read as deleting every file."""
        base = self._notes().base
        if base and self.repository.path.exists():
            return False
        top_level = self._source.git.entries("ls-tree", "-z", "--name-only", base) if base else []
        return not any(os.path.lexists(self.path / name) for name in top_level)

    def _start(self) -> Start:
        notes = self._notes()
        return Start(notes.base, notes.since or self._notes_path.stat().st_ctime, notes.carried)

    def _never_lands(self, own_files: Iterable[str]) -> list[str]:
        return [*own_files, *self._notes().copied, *self._as_setup_made()]

    def collect(
        self, never_lands: Sequence[str], conflicts: dict[str, str], declared: Sequence[str]
    ) -> Snapshot:
        """The last snapshot, once the worker has ended. After it the worktree can go to another."""
        try:
            snapshot = self.snapshot(never_lands, conflicts, declared)
        except DiskFull:
            raise
        except (GitError, FileNotFoundError) as error:
            kept = self._put_aside()
            refusal = f"Its files could not be committed, and are kept in {kept}. {error}"
            return Snapshot(self._notes().base, refusal=refusal)
        if manifests.are_among(snapshot.files):
            self._note(setup="")  # it may have installed what its own manifest names
        return replace(snapshot, side_work=self._keep_side_work())

    def _place_to_keep(self) -> Path:
        """Out of the pool, where `conductor clean` does not reach."""
        return self.path.parent.with_name(f"kept-{new_token()}")

    def _keep_side_work(self) -> str | None:
        """Copies each repository that has some, and says where to."""
        kept, folders = self._place_to_keep(), []
        for repository in [self.repository, *self._submodules.repositories()]:
            if repository.has_work_set_aside():
                copy = kept / repository.path.relative_to(self.path)
                shutil.copytree(repository.path, copy, symlinks=True)
                folders.append(str(copy.parent))
        return " and ".join(folders) or None

    def _put_aside(self) -> Path:
        kept = self._place_to_keep()
        self.path.rename(kept)
        with suppress(OSError):
            (kept / ".git").unlink()  # the link of a worktree that an earlier release made
        return kept

    def catch_up(self, tip: str, never_lands: Iterable[str]) -> bool:
        """Moves a waiting worker's whole tree onto `tip`.

        False, with nothing changed, on a conflict.
        """
        snapshot, git = self.snapshot(never_lands, {}), self.files.git
        before = snapshot.commit or snapshot.base
        merged = Merge(f"{tip}^{{tree}}", [])
        if snapshot.commit:
            merged = self._source.git.apply(before, tip)
        if merged.conflicts or snapshot.marked:
            return False
        arriving = git.changed(before, merged.tree)
        git.on_paths(arriving, "restore", f"--source={merged.tree}", "--staged", "--worktree")
        added = set(git.changed(tip, merged.tree, "--diff-filter=A"))
        self._note(base=tip, carried=sorted(added - self.files.tracked_though_ignored()))
        if self.repository.git.commit_of(tip):
            self.repository.take_index(self.files.index)
            self.repository.move_head(tip)
        else:  # the worker has broken or replaced it
            self.repository.renew(tip, self.files.index)
        self._submodules.check_out(only=arriving)
        return True


def files_to_copy(root: Path, patterns: Iterable[str]) -> list[Path]:
    def matches(pattern: str) -> Iterable[Path]:
        return [root / pattern] if (root / pattern).exists() else root.glob(pattern)

    found = [path for pattern in patterns for path in matches(pattern)]
    inside = [file for path in found if path.is_dir() for file in path.rglob("*")]
    return sorted({path for path in [*found, *inside] if path.is_file()})
