"""Gives a worktree a Python environment of its own, laid over the user's.

It sees all of the user's packages and scripts, and whatever is installed goes into it alone.
"""

import json
import os
import shlex
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Self

from conductor.environment.checkout_code import is_python_environment
from conductor.environment.scripts import scripts_run_by
from conductor.errors import ConductorError
from conductor.files import write_script

_QUESTION = """
import json, site, sys, sysconfig, venv
sites = [site.getusersitepackages()] if site.ENABLE_USER_SITE else []
scripts = [site.getuserbase() + "/bin"] if site.ENABLE_USER_SITE else []
sites += site.getsitepackages()
scripts += [sysconfig.get_path("scripts")]
print(json.dumps([sys.executable, sys.prefix, sites, scripts]))
"""
_REDIRECT = "_conductor_redirect"
_PTH = "zz-conductor.pth"  # last, so that what the worktree installs comes first


class UsersPython(NamedTuple):
    """The one that `python` means in the user's shell."""

    executable: str
    prefix: str
    site_folders: list[str]
    script_folders: list[str]

    @classmethod
    def find(cls, inherited: Mapping[str, str], folder: Path) -> Self | None:
        entries = inherited.get("PATH", "").split(os.pathsep)
        if active := inherited.get("VIRTUAL_ENV"):
            entries.insert(0, f"{active}/bin")
        programs = (
            shutil.which(name, path=e) for e in entries if e for name in ("python3", "python")
        )
        if not (program := next(filter(None, programs), None)):
            return None
        try:
            answer = _run([program, "-c", _QUESTION], folder)
            return cls(*json.loads(answer.splitlines()[-1]))
        except (ConductorError, ValueError, IndexError):
            return None  # no job will be able to use it either

    @property
    def is_environment(self) -> bool:
        """A venv or a conda environment, as against an installation."""
        return is_python_environment(Path(self.prefix))

    def lay_over(self, venv: Path, redirect: str, search_path: str) -> None:
        """Makes the venv. `redirect` is a line of Python for it to run as it starts."""
        _run([self.executable, "-m", "venv", "--without-pip", str(venv)], venv.parent)
        sites = [folder for folder in self.site_folders if os.path.isdir(folder)]
        # Named as plain paths too, by which pip knows to hide them while it builds a package.
        lines = [
            *sites,
            *(f"import site; site.addsitedir({folder!a})" for folder in sites),
            redirect,
        ]
        (_site_folder(venv) / _PTH).write_bytes(os.fsencode("\n".join(lines) + "\n"))
        for name, command in self._commands(venv / "bin/python", search_path).items():
            if not (venv / "bin" / name).exists():
                write_script(venv / "bin" / name, f'{command} "$@"')

    def _commands(self, python: Path, search_path: str) -> dict[str, str]:
        """To stand in for the programs that would run outside the new venv; each by name."""
        quoted, commands = shlex.quote(str(python)), {}
        has_pip = any(Path(folder, "pip").is_dir() for folder in self.site_folders)
        for name in ("pip", "pip3"):
            if has_pip:
                commands[name] = f"exec {quoted} -m pip"
            elif other := shutil.which(name, path=search_path):  # uv's venvs have none
                commands[name] = f"PIP_PYTHON={quoted} exec {shlex.quote(other)}"
        scripts = scripts_run_by(Path(self.executable), self.script_folders, search_path)
        for script in reversed(scripts):
            commands[script.path.name] = f"exec {script.command_with(python)}"
        return commands


def has_installs(venv: Path) -> bool:
    return venv.exists() and any(path.name != _PTH for path in _site_folder(venv).iterdir())


def _site_folder(venv: Path) -> Path:
    return next(venv.glob("lib/*/site-packages"))


def write_redirect(folder: Path, checkout: Path, worktree: Path) -> str:
    """Any Python with `folder` on PYTHONPATH then imports the worktree's code for the checkout's.

    Returns a line of Python that does the same, for a command that sets PYTHONPATH itself.
    """
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(Path(__file__).with_name("redirect.py"), folder / f"{_REDIRECT}.py")
    install = f"import {_REDIRECT}; {_REDIRECT}.install({str(checkout)!a}, {str(worktree)!a})"
    (folder / "sitecustomize.py").write_text(
        "import sys\n"
        "if sys.version_info >= (3, 8):\n"
        f"    {install}\n"
        f"    {_REDIRECT}.run_hidden_sitecustomize({str(folder)!a})\n"
    )
    steps = f"sys.path.append({str(folder)!a}); {install}; sys.path.pop()"
    return f"import sys; sys.version_info >= (3, 8) and exec({steps!a})"


def _run(command: list[str], folder: Path) -> str:
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=120,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        detail = str(error)
    else:
        if not done.returncode:
            return done.stdout
        detail = (done.stderr or done.stdout).strip()[-1000:]
    raise ConductorError(
        f"{command[0]} could not make a worktree's own environment: {detail}\n"
        "Mend that Python, or take it off PATH."
    )
