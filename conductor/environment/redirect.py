"""Runs inside the user's Python, and turns imports from their checkout to a worktree.

It goes by where a module is found, so it covers each way of making an editable install: a path in
a `.pth` file, an import hook, or a link. It is copied beside a worktree, and must work on any
Python from 3.8 on, with nothing but the standard library.
"""

from __future__ import annotations

import os
import sys

TYPE_CHECKING = False  # `typing` would slow the start of every Python
if TYPE_CHECKING:
    from collections.abc import Sequence
    from importlib.machinery import ModuleSpec
    from types import ModuleType

_INSTALLED = {"site-packages", "dist-packages", "node_modules"}


def _is_under(path: str, folder: str) -> bool:
    return (path + os.sep).startswith(folder.rstrip(os.sep) + os.sep)


class Redirect:
    """A finder that asks the others, and moves what they find."""

    def __init__(self, checkout: str, worktree: str) -> None:
        self._checkout = checkout
        self._worktree = worktree
        # Conductor has been through PYTHONPATH, and left only tools on it.
        tools = os.environ.get("PYTHONPATH", "").split(os.pathsep)
        places = [sys.prefix, sys.base_prefix, *filter(os.path.isabs, tools)]
        self._not_code = [worktree] + [
            real
            for real in map(os.path.realpath, places)
            if _is_under(real, checkout) and real != checkout
        ]

    def moved(self, path: str) -> str | None:
        """Its place in the worktree, if it is the checkout's code."""
        real = os.path.realpath(path)
        if not _is_under(real, self._checkout):
            return None
        if any(_is_under(real, folder) for folder in self._not_code):
            return None
        place = self._checkout
        for part in os.path.relpath(real, self._checkout).split(os.sep):
            place = os.path.join(place, part)
            # setuptools' strict mode builds a tree of links, which are followed one by one.
            is_installed = part in _INSTALLED or part.startswith("__editable__")
            if is_installed or os.path.exists(os.path.join(place, "pyvenv.cfg")):
                return None
        return os.path.normpath(os.path.join(self._worktree, os.path.relpath(real, self._checkout)))

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec:
                return self._turned(spec, path or sys.path)
        return None

    def _turned(self, spec: ModuleSpec, searched: Sequence[str]) -> ModuleSpec:
        found = [spec.origin] if spec.has_location else spec.submodule_search_locations or []
        moved = {old: new for old in found if old and (new := self.moved(old))}
        # A program that was started from the checkout by its path keeps its own modules.
        asked_for = [entry for entry in searched if moved and self.moved(entry)]
        if not moved or any(_is_under(old, entry) for old in moved for entry in asked_for):
            return spec
        if not spec.has_location:  # a namespace package
            spec.submodule_search_locations = [moved.get(old, old) for old in found if old]
            return spec
        # Only now, since this import passes through here too.
        from importlib.util import spec_from_file_location

        [origin] = moved.values()
        turned = spec_from_file_location(spec.name, origin) if os.path.exists(origin) else None
        if not turned:
            raise ModuleNotFoundError(
                f"No module named {spec.name!r} in {self._worktree}", name=spec.name
            )
        return turned


def install(checkout: str, worktree: str) -> None:
    """Call it once the `.pth` files have been read. A second call takes the first one's place."""
    redirect = Redirect(checkout, worktree)
    sys.path[:] = [(os.path.isabs(entry) and redirect.moved(entry)) or entry for entry in sys.path]
    others = [finder for finder in sys.meta_path if not isinstance(finder, Redirect)]
    sys.meta_path[:] = [redirect, *others]


def run_hidden_sitecustomize(own_folder: str) -> None:
    """Ours stands first on the path, in front of any that the user's Python has."""
    from importlib.machinery import PathFinder

    spec = PathFinder.find_spec(
        "sitecustomize", [entry for entry in sys.path if entry != own_folder]
    )
    if spec and spec.loader:
        from importlib.util import module_from_spec

        sys.modules["sitecustomize"] = module = module_from_spec(spec)
        spec.loader.exec_module(module)
