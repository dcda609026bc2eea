"""Submodules in a worktree. Each gets a private repository, as the worktree itself does."""

from collections.abc import Collection
from pathlib import Path
from threading import Lock
from typing import NamedTuple

from conductor.text import safe_name
from conductor.workspace.git import Git
from conductor.workspace.private_repository import PrivateRepository
from conductor.workspace.source import Source
from conductor.workspace.tracked_files import TrackedFiles

_PUBLISHED = ("refs/remotes", "refs/tags")
_fetching = Lock()


class _Module(NamedTuple):
    name: str
    path: str


class Submodules:
    """Those of one repository. Their indexes go under `indexes`, and clones under `clones`."""

    def __init__(self, source: Source, files: TrackedFiles, indexes: Path, clones: Path) -> None:
        self._source = source
        self._files = files
        self._indexes = indexes
        self._clones = clones

    def _modules(self) -> list[_Module]:
        if not (self._files.folder / ".gitmodules").is_file():
            return []
        return self._listed_in("--file=.gitmodules")

    def _listed_in(self, config: str) -> list[_Module]:
        question = ("config", "-z", config, "--get-regexp", r"^submodule\.")
        entries = (self._files.git.ask(*question) or "").split("\0")
        settings = {key: value for key, _, value in (entry.partition("\n") for entry in entries)}
        return [
            _Module(key.removeprefix("submodule.").removesuffix(".path"), path)
            for key, path in settings.items()
            if key.endswith(".path") and ".." not in path.split("/") and not path.startswith("/")
            if settings.get(key.removesuffix("path") + "update") != "none"
        ]

    def _checked_out(self) -> list[_Module]:
        return [m for m in self._modules() if (self._files.folder / m.path / ".git").exists()]

    def _inside(self, module: _Module, source: Source) -> "Submodules":
        indexes = self._indexes / safe_name(module.name)
        files = TrackedFiles(source, self._files.folder / module.path, indexes / "index")
        return Submodules(source, files, indexes / "modules", self._clones)

    def _through_its_own_git(self, module: _Module) -> "Submodules":
        return self._inside(module, Source(self._source.git.at(self._files.folder / module.path)))

    def check_out(self, only: Collection[str] | None = None) -> None:
        """Puts each on the commit that the index names."""
        for module in self._modules():
            if only is not None and module.path not in only:
                continue
            if commit := self._files.git.blob(":0", module.path):
                inner = self._inside(module, self._source_with(module, commit))
                files = inner._files
                files.check_out(commit)
                files.remove_untracked()
                PrivateRepository(inner._source, files.folder).renew(commit, files.index)
                inner.check_out()

    def prepare_to_read(self, base: str) -> None:
        """git sees no edit in a submodule that has lost its `.git`, or is now a plain folder."""
        if not self._indexes.exists():
            return
        current = {module.path for module in self._modules()}
        for module in self._listed_in(f"--blob={base}:.gitmodules"):
            folder = self._files.folder / module.path
            commit = self._files.git.blob(":0", module.path)
            if not commit or (folder / ".git").exists() or not any(folder.glob("*")):
                continue
            if module.path in current:
                inner = self._inside(module, self._source_with(module, commit))
                PrivateRepository(inner._source, folder).renew(commit, inner._files.index)
            else:
                self._files.forget([module.path])

    def _users_copy(self, module: _Module, checkout: Path) -> Git | None:
        folder = checkout / module.path
        return self._source.git.at(folder) if (folder / ".git").exists() else None

    def _source_with(self, module: _Module, commit: str) -> Source:
        """The user's own copy where it has the commit, which may be one that was never pushed."""
        copy = self._users_copy(module, self._source.git.folder)
        if copy and copy.commit_of(commit):
            return Source(copy)
        url = self._url_of(module)
        clone = Git.bare(self._clones / safe_name(url), self._source.git.owner)
        with _fetching:
            clone.folder.mkdir(parents=True, exist_ok=True)
            clone.run("init", "-q", "--bare", f"--object-format={self._source.object_format}")
            clone.run("config", "remote.origin.url", url)  # its own submodules' may be relative
            for wanted in ("+refs/heads/*:refs/remotes/origin/*", commit):
                if not clone.commit_of(commit):
                    # As for `git submodule`, an address from a tracked file is not the user's own.
                    env = {"GIT_PROTOCOL_FROM_USER": "0"}
                    clone.run("fetch", "-q", "--tags", "--", url, wanted, env=env)
        return Source(clone)

    def _url_of(self, module: _Module) -> str:
        """git works it out, since it may be relative to the origin of the repository around it."""
        git = self._source.git.at(self._files.folder)
        origin = self._source.setting("remote.origin.url") or self._source.git.folder
        git.run("-c", f"remote.origin.url={origin}", "submodule", "-q", "init", "--", module.path)
        return git.run("config", f"submodule.{module.name}.url")

    def repositories(self) -> list[PrivateRepository]:
        """At every depth."""
        found = []
        for inner in map(self._through_its_own_git, self._checked_out()):
            found.append(PrivateRepository(inner._source, inner._files.folder))
            found += inner.repositories()
        return found

    def have_untracked(self) -> bool:
        inner = map(self._through_its_own_git, self._checked_out())
        return any(module._files.has_untracked() or module.have_untracked() for module in inner)

    def secure(self, base: str, checkout: Path) -> list[str]:
        """Keeps a worker's commits and edits in the user's copies. Says why any cannot land."""
        refusals = []
        for module in self._checked_out():
            inner = self._through_its_own_git(module)
            git, files = inner._source.git, inner._files
            commit = head = git.run("rev-parse", "HEAD")
            inner.prepare_to_read(head)
            tree = files.write_tree(head, PrivateRepository(inner._source, files.folder).hints())
            refusals += inner.secure(head, checkout / module.path)
            if is_dirty := bool(git.changed(head, tree)):
                commit = git.private_commit(tree, head)
            elif head == self._files.git.blob(base, module.path):
                continue
            ref, copy = f"refs/conductor/kept/{commit[:12]}", self._users_copy(module, checkout)
            if copy and not copy.commit_of(commit):
                git.run("push", "-q", "--no-verify", str(copy.folder), f"{commit}:{ref}")
            if is_dirty:
                kept = f" They are kept there as {ref}." if copy else ""
                refusals.append(
                    f"It left uncommitted changes in the submodule {module.path}, and those "
                    f"cannot land.{kept}"
                )
            elif not copy and not git.run("for-each-ref", "--contains", commit, *_PUBLISHED):
                refusals.append(
                    f"It made a commit in the submodule {module.path} that exists nowhere else. "
                    "Check the submodule out in your own folder, so that it can be kept there."
                )
        return refusals
