"""Tells the checkout's own code from the tools that are merely installed inside it."""

import os
from functools import cache
from pathlib import Path

from conductor.workspace.git import Git

# Ignored folders that hold what was built from the code. Any other is taken to hold tools.
_BUILD_OUTPUT = {
    "bin",
    "build",
    "_build",
    ".build",
    "dist",
    "lib",
    "obj",
    "out",
    "target",
    "zig-out",
}


class CheckoutCode:
    def __init__(self, git: Git) -> None:
        self.top = git.folder.resolve()
        self._git = git
        self.is_code = cache(self._is_code)

    def place_of(self, path: str | Path) -> Path | None:
        """Where it lies in the checkout, once links are followed. None if it lies outside."""
        real = Path(os.path.realpath(path))
        return real.relative_to(self.top) if real.is_relative_to(self.top) else None

    def _is_code(self, place: Path) -> bool:
        if not place.parts:
            return True
        folders = [self.top / part for part in [place, *place.parents[:-1]]]
        if any(is_python_environment(folder) for folder in folders):
            return False
        if "node_modules" in place.parts:
            packages = next(folder for folder in folders[::-1] if folder.name == "node_modules")
            is_search_folder = self.top / place in (packages, packages / ".bin")
            return is_search_folder and self._is_of_a_workspace(packages)
        if self._git.ask("--literal-pathspecs", "ls-files", "--", str(place)):
            return True
        outermost_ignored = next(
            (folder for folder in folders[::-1] if self._is_ignored(folder)), None
        )
        if outermost_ignored:
            return outermost_ignored.name in _BUILD_OUTPUT
        return not place.parts[0].startswith(".")  # where a home folder is the checkout

    def _is_of_a_workspace(self, packages: Path) -> bool:
        """pnpm links the members into a folder of its own, which its scripts put on NODE_PATH."""
        return bool(self.links_in(packages) or self.links_in(packages / ".pnpm/node_modules"))

    def _is_ignored(self, path: Path) -> bool:
        return self._git.ask("check-ignore", "-q", "--", str(path)) is not None

    def links_in(self, folder: Path) -> dict[str, Path]:
        """The links in a folder that lead to the code, as `npm link` makes them; each by name."""
        try:
            entries = list(os.scandir(folder))
            for scope in [entry for entry in entries if entry.name.startswith("@")]:
                entries += os.scandir(scope)
        except OSError:
            return {}
        places = {
            os.path.relpath(entry, folder): self.place_of(entry.path)
            for entry in entries
            if entry.is_symlink()
        }
        return {
            name: place
            for name, place in places.items()
            if place is not None and "node_modules" not in place.parts and self.is_code(place)
        }

    def has_python(self) -> bool:
        return bool(self._git.ask("ls-files", "--", "*.py"))


def is_python_environment(folder: Path) -> bool:
    return (folder / "pyvenv.cfg").is_file() or (folder / "conda-meta").is_dir()
