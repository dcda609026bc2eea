"""The repository that worktrees borrow from: the user's, or a host's clone of it."""

from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from conductor.workspace.git import Git

# Settings that tie a repository to its own place, its file system or its remotes.
_NOT_INHERITED = (
    *("core.bare", "core.worktree", "core.repositoryformatversion", "core.logallrefupdates"),
    *("core.filemode", "core.symlinks", "core.ignorecase", "core.precomposeunicode"),
    *("core.sparsecheckout", "index.sparse", "extensions.", "include.", "includeif."),
    *("remote.", "remotes.", "branch.", "maintenance."),
)
_COMMIT_HOOKS = ("pre-commit", "prepare-commit-msg", "commit-msg", "post-commit")


class Setting(NamedTuple):
    key: str
    value: str


class CommitHooks(NamedTuple):
    files: list[Path]
    are_in_config: bool  # as git allows from 2.54

    def __bool__(self) -> bool:
        return bool(self.files) or self.are_in_config


class Source:
    """Asks git once for what each private repository needs to know of it."""

    def __init__(self, git: Git) -> None:
        self.git = git

    @cached_property
    def _facts(self) -> list[str]:
        questions = ["--absolute-git-dir", "--show-object-format", "--is-shallow-repository"]
        for name in ("objects", "info", "hooks"):
            questions += ["--git-path", name]
        return self.git.run("rev-parse", "--path-format=absolute", *questions).split("\n")

    @property
    def git_folder(self) -> Path:
        return Path(self._facts[0])

    @property
    def object_format(self) -> str:
        return self._facts[1]

    @property
    def objects(self) -> Path:
        return Path(self._facts[3])

    @property
    def info(self) -> Path:
        return Path(self._facts[4])

    @property
    def hooks(self) -> Path:
        return Path(self._facts[5])

    @cached_property
    def shallow_ends(self) -> str:
        """A line for each commit whose parents a shallow clone lacks."""
        if self._facts[2] != "true":
            return ""
        return self.git.run("rev-list", "--max-parents=0", "--all") + "\n"

    def refs(self) -> str:
        """A line for each branch and tag, as in `packed-refs`. The stash is not among them."""
        kinds = ("refs/heads", "refs/tags", "refs/remotes", "refs/replace")
        listing = self.git.run("for-each-ref", "--format=%(objectname) %(refname)", *kinds)
        return listing and f"{listing}\n"

    @cached_property
    def _config(self) -> list[tuple[str, Setting]]:
        return _read_config(self.git)

    def setting(self, key: str) -> str | None:
        return next((found.value for _, found in reversed(self._config) if found.key == key), None)

    @cached_property
    def inherited_settings(self) -> list[Setting]:
        """Those that a repository in another place would not see by itself.

        They are its own, and the user's that an `includeIf` gives only to it.
        """
        nowhere = Git(Path("/"), self.git.owner)
        everywhere = {origin for origin, _ in _read_config(nowhere)}
        own = [
            setting
            for origin, setting in self._config
            if origin not in everywhere and not setting.key.startswith(_NOT_INHERITED)
        ]
        return [*own, *self._promisor_settings()]

    def _promisor_settings(self) -> list[Setting]:
        """A partial clone's history is whole only with a remote to fetch the rest from."""
        names = {
            key.removeprefix("remote.").removesuffix(".promisor")
            for _, (key, value) in self._config
            if key.startswith("remote.") and key.endswith(".promisor") and value == "true"
        }
        settings = []
        for name in sorted(names.union(filter(None, [self.setting("extensions.partialclone")]))):
            url, remote = self.setting(f"remote.{name}.url") or "", f"remote.objects-of-{name}"
            is_path = (self.git.folder / url).exists()
            settings += [
                Setting(f"{remote}.url", str(self.git.folder / url) if is_path else url),
                Setting(f"{remote}.pushurl", "/dev/null/a-worker-does-not-push"),
                Setting(f"{remote}.promisor", "true"),
                Setting(f"{remote}.partialclonefilter", "blob:none"),
            ]
        return settings

    @cached_property
    def without_hooks(self) -> list[str]:
        """Settings that turn off every hook, be it a file or set in config."""
        names = {
            key.removesuffix(".event")
            for _, (key, _) in self._config
            if key.startswith("hook.") and key.endswith(".event")
        }
        return ["core.hooksPath=/dev/null", *(f"{name}.enabled=false" for name in sorted(names))]

    def commit_hooks(self) -> CommitHooks:
        """What a commit of the user's would run."""
        paths = [self.hooks / name for name in _COMMIT_HOOKS]
        return CommitHooks(
            [path for path in paths if path.is_file() and path.stat().st_mode & 0o111],
            any(
                key.startswith("hook.") and key.endswith(".event") and value in _COMMIT_HOOKS
                for _, (key, value) in self._config
            ),
        )


def _read_config(git: Git) -> list[tuple[str, Setting]]:
    """Each setting with the file that it stands in."""
    fields = git.run("config", "--list", "-z", "--show-origin").split("\0")
    settings = []
    for origin, entry in zip(fields[::2], fields[1::2], strict=False):
        key, has_value, value = entry.partition("\n")
        settings.append((origin, Setting(key, value if has_value else "true")))
    return settings
