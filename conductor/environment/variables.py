"""The variables that a job in a worktree gets in place of the user's."""

import os
import re
from functools import cached_property
from pathlib import Path

from conductor.environment import python
from conductor.environment.checkout_code import CheckoutCode
from conductor.environment.scripts import Script, isolated_scripts_into
from conductor.environment.search_paths import SearchPaths
from conductor.environment.setup_guard import refuse_installs_outside
from conductor.files import read_json, remove_folder, write_json, write_script
from conductor.workspace.worktree import Worktree


class WorktreeVariables:
    """Looks at the user's environment once, and keeps each worktree's own beside it."""

    def __init__(self, code: CheckoutCode | None, project: Path, setup: str | None) -> None:
        """A cluster's host has no checkout, and so no `code`."""
        self._code = code
        self._project = project
        self._setup = setup
        self._path = os.environ.get("PATH", os.defpath)

    @cached_property
    def _search_paths(self) -> SearchPaths | None:
        return SearchPaths(self._code, os.environ) if self._code else None

    @cached_property
    def _has_python_code(self) -> bool:
        return self._code is not None and self._code.has_python()

    @cached_property
    def _python(self) -> python.UsersPython | None:
        """The user's, if a job could change it or reach the checkout through it."""
        is_active = "VIRTUAL_ENV" in os.environ or "CONDA_PREFIX" in os.environ
        if not (is_active or self._setup or self._has_python_code):
            return None
        return python.UsersPython.find(os.environ, self._project)

    @cached_property
    def _isolated_scripts(self) -> list[Script]:
        return isolated_scripts_into(self._code.top, self._path) if self._code else []

    @cached_property
    def _venv_that_setup_makes(self) -> Path | None:
        """The place of the user's venv in the checkout, if `setup` makes one there too."""
        if not (self._code and self._python and self._python.is_environment and self._setup):
            return None
        if not (place := self._code.place_of(self._python.prefix)):
            return None
        by_name = rf"\b(?:venv|virtualenv) [^;&|]*(?<![\w.]){re.escape(place.name)}(?![\w/])"
        by_uv = place.name == ".venv" and re.search(r"\buv (?:sync|venv)\b", self._setup)
        return place if by_uv or re.search(by_name, self._setup) else None

    def require_safe_setup(self) -> None:
        if self._setup:
            refuse_installs_outside(self._setup, os.environ)

    @property
    def identity(self) -> str:
        """What set-up installed under one identity is of no use under another."""
        return self._python.executable if self._python else ""

    def have_installs(self, worktree: Worktree) -> bool:
        own = worktree.environment_folder
        return (own / "venvs").exists() or python.has_installs(own / "venv")

    def for_jobs_in(self, worktree: Worktree) -> dict[str, str | None]:
        own = worktree.environment_folder
        is_made = read_json(own / "made.json").get("identity") == self.identity
        if not is_made:
            remove_folder(own)
            own.mkdir(parents=True)
        paths = {"PATH": self._path}
        if self._search_paths:
            paths |= self._search_paths.for_worktree(worktree.path, own)
        redirect = ""
        if self._code and self._has_python_code:
            redirect = python.write_redirect(own / "python", self._code.top, worktree.path)
            _put_first(paths, "PYTHONPATH", own / "python")
            if self._isolated_scripts:
                _write_without_isolation(self._isolated_scripts, own / "scripts")
                _put_first(paths, "PATH", own / "scripts")
        variables: dict[str, str | None] = {}
        if self._python:
            if not is_made:
                self._python.lay_over(own / "venv", redirect, self._path)
            active = own / "venv"
            _put_first(paths, "PATH", active / "bin")
            if self._venv_that_setup_makes:
                active = worktree.path / self._venv_that_setup_makes
                _put_first(paths, "PATH", active / "bin")
            variables = {
                "VIRTUAL_ENV": str(active) if self._python.is_environment else None,
                # These tools would keep a worktree's packages where no `clean` finds them.
                "POETRY_VIRTUALENVS_PATH": str(own / "venvs"),
                "WORKON_HOME": str(own / "venvs"),
                "UV_PROJECT_ENVIRONMENT": None,
            }
        if not is_made:
            write_json(own / "made.json", {"identity": self.identity})
        return variables | paths


def _put_first(paths: dict[str, str], name: str, folder: Path) -> None:
    paths[name] = os.pathsep.join(filter(None, [str(folder), paths.get(name)]))


def _write_without_isolation(scripts: list[Script], folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for script in scripts:
        write_script(folder / script.path.name, f'exec {script.command_with(script.python)} "$@"')
