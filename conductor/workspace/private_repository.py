"""The `.git` in a worktree: a small repository that borrows the source's objects.

It has the source's history, branches, tags, settings and hooks as copies, and no remote. Whatever
a job does to it stays inside, and the next job gets a new one.
"""

import os
import shlex
import shutil
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from conductor.files import remove_folder, write_script
from conductor.workspace.git import Git
from conductor.workspace.source import Setting, Source

_START = "conductor: start"  # in the reflog, where a worker's own moves begin
_COPIED_REFS = "refs-at-start"


class Hints(NamedTuple):
    """What a worker has told git and its files alone do not show. None of it can hide an edit."""

    tracked: set[str]
    tracked_though_ignored: set[str]
    not_checked_out: list[str]  # by a sparse checkout of its own, so not deleted
    unmerged: list[str]


class PrivateRepository:
    def __init__(self, source: Source, folder: Path) -> None:
        self.git = Git(folder, source.git.owner, settings=source.without_hooks)
        self.path = folder / ".git"
        self._source = source

    def renew(self, commit: str, index: Path) -> None:
        """Makes it anew, with HEAD detached at `commit` and a copy of `index`."""
        source = self._source
        remove_folder(self.path)
        self.git.run(
            *("init", "-q", "--template=", f"--object-format={source.object_format}"),
            env={"GIT_DEFAULT_REF_FORMAT": "files"},  # all refs can then be written as one file
        )
        self.path.chmod(0o700)  # the settings may hold a token
        self._write("objects/info/alternates", f"{source.objects}\n")
        refs = source.refs()
        self._write("packed-refs", refs)
        self._write(_COPIED_REFS, refs)
        if source.shallow_ends:
            self._write("shallow", source.shallow_ends)
        self._add_settings([*source.inherited_settings, Setting("gc.auto", "0")])
        (self.path / "info").mkdir(exist_ok=True)
        for name in ("exclude", "attributes"):
            if (source.info / name).is_file():
                shutil.copyfile(source.info / name, self.path / "info" / name)
        self._copy_hooks()
        self.take_index(index)
        self.move_head(commit)

    def _write(self, name: str, text: str) -> None:
        (self.path / name).write_bytes(os.fsencode(text))

    def _add_settings(self, settings: list[Setting]) -> None:
        with (self.path / "config").open("ab") as file:
            file.write(os.fsencode("".join(map(_as_config_text, settings))))

    def _copy_hooks(self) -> None:
        """Copies, since tools such as lefthook and git-lfs rewrite the hooks that they find."""
        hooks, configured = self.path / "hooks", self._source.setting("core.hookspath")
        hooks.mkdir()
        if configured and not configured.startswith(("/", "~")):
            return  # it names a folder of the worktree's own
        for original in self._source.hooks.glob("*"):
            if original.is_dir():  # such as `pre-commit.d`, which a hook looks for beside itself
                shutil.copytree(original, hooks / original.name, ignore_dangling_symlinks=True)
            elif original.is_file() and original.suffix != ".sample":
                shutil.copy(original, hooks)
        if configured:
            self._add_settings([Setting("core.hookspath", str(hooks))])

    def call_hooks(self, hooks: list[Path]) -> None:
        """Has a commit run these very files, which may look for others beside themselves."""
        for hook in hooks:
            write_script(self.path / "hooks" / hook.name, f'exec {shlex.quote(str(hook))} "$@"')
        if self._source.setting("core.hookspath"):
            self._add_settings([Setting("core.hookspath", str(self.path / "hooks"))])

    def take_index(self, index: Path) -> None:
        # With its time, by which git tells which of its entries it can trust.
        is_linked = self.path.is_file()  # as an earlier release made it
        shutil.copy2(index, self.git.path_of("index") if is_linked else self.path / "index")

    def move_head(self, commit: str) -> None:
        options = ("--no-deref", "--create-reflog", "-m", _START)
        self.git.run("update-ref", *options, "HEAD", commit)

    def base(self, start: str) -> str | None:
        """The commit that the worker's change stands on. None if this is no longer our repository.

        One that amended or reset means its tree. One that checked out an older commit has undone
        nothing.
        """
        fork = self.git.ask("merge-base", "HEAD", start)
        if fork in (None, start):
            return fork
        moves = (self.git.ask("reflog", "-200", "--format=%gs", "HEAD") or "").splitlines()
        own_moves = takewhile(lambda move: move != _START, moves)
        return fork if any(move.startswith("checkout:") for move in own_moves) else start

    def hints(self) -> Hints | None:
        """None if its index is gone or cannot be read."""
        listing = self.git.ask("ls-files", "-zt")
        ignored = self.git.ask("ls-files", "-zci", "--exclude-standard") if listing else None
        if not listing or ignored is None:
            return None
        entries = listing.split("\0")
        return Hints(
            tracked={entry[2:] for entry in entries},
            tracked_though_ignored=set(filter(None, ignored.split("\0"))),
            not_checked_out=[entry[2:] for entry in entries if entry[:1] == "S"],
            unmerged=[entry[2:] for entry in entries if entry[:1] == "M"],
        )

    def bring_back(self, hidden: list[str], base: str) -> None:
        """Writes out those files that the worker changed before its sparse checkout hid them."""
        if not hidden:
            return
        changed = self.git.entries("diff-index", "-z", "--cached", "--name-only", base)
        absent = [
            path
            for path in set(changed).intersection(hidden)
            if not os.path.lexists(self.git.folder / path)
        ]
        options = ("--ignore-skip-worktree-bits", "-z", "--stdin")
        self.git.run("checkout-index", *options, stdin="\0".join(absent))

    def has_work_set_aside(self) -> bool:
        """Is there a stash, or a commit on a new branch or tag that HEAD lacks?"""
        if not self.path.is_dir():
            return False
        copied = self.path / _COPIED_REFS
        known = copied.read_bytes().splitlines() if copied.is_file() else []
        held = "".join(f"^{os.fsdecode(line.partition(b' ')[0])}\n" for line in known)
        own = ("--branches", "--tags", "refs/stash", "--not", "HEAD", "--remotes")
        found = self.git.attempt("rev-list", "-1", "--ignore-missing", "--stdin", *own, stdin=held)
        return bool(found.output)

    def send(self, commit: str, parent: str) -> None:
        """Gives the source a commit that was made here."""
        revisions = f"{commit}\n^{parent}\n"
        pack = self.git.attempt(
            "pack-objects", "-q", "--revs", "--local", "--stdout", stdin=revisions
        )
        if pack.code:
            raise self.git.error("pack-objects", pack)
        self._source.git.run("unpack-objects", "-q", stdin=pack.output)


def _as_config_text(setting: Setting) -> str:
    def quoted(text: str) -> str:
        return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'

    section, _, rest = setting.key.partition(".")
    subsection, has_subsection, name = rest.rpartition(".")
    heading = f"{section} {quoted(subsection)}" if has_subsection else section
    return f"[{heading}]\n\t{name} = {quoted(setting.value)}\n"
