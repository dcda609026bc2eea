"""Refuses a `setup` that would get past the worktree's Python environment to one of the user's.

It reads the command alone, and not the scripts that the command runs.
"""

import os
import re
import shlex
from collections.abc import Mapping
from itertools import groupby, pairwise
from pathlib import Path
from string import Template

from conductor.environment.checkout_code import is_python_environment
from conductor.errors import ConductorError

_CONDA = r"(?:^|[ /])(?:conda|mamba|micromamba) "
_CONDA_CHANGE = re.compile(
    _CONDA + r"(?:env )?(?:create|install|update|upgrade|remove|uninstall)\b"
)
_CONDA_RUN = re.compile(_CONDA + r"run\b")
_ACTIVATION = re.compile(_CONDA + r"activate\b|^workon |^(?:\.|source) (?:.*/)?activate\b")
_INSTALL = re.compile(
    r"\b(?:pip[\d.]*|poetry|pdm|pipenv|flit)(?: \S+)*? (?:install|uninstall|sync)\b|"
    r"\bpip-sync\b|\b(?:setup\.py|maturin) (?:develop|install)\b"
)
_INSTALLER = re.compile(r"(?:pip|python)[\d.]*")
_JOBS_OWN = ("VIRTUAL_ENV", "PWD", "TMPDIR")


def refuse_installs_outside(setup: str, inherited: Mapping[str, str]) -> None:
    activated = None
    for words in _commands(setup, inherited):
        command = " ".join(words)
        is_install = bool(_INSTALL.search(command))
        is_for_conda = _CONDA_CHANGE.search(command) or (is_install and _CONDA_RUN.search(command))
        if is_for_conda and not _has_own_prefix(words):
            raise ConductorError(
                f"`setup` would change your conda environment: `{command}`. Give each worktree "
                "its own, as in `conda env create -p ./.conda -f environment.yml`, and use "
                "`conda run -p ./.conda` in `verify`."
            )
        if _ACTIVATION.search(command):
            activated = None if _is_own(words[-1]) else words[-1].removesuffix("/bin/activate")
        elif is_install and (environment := _target(words, activated)):
            raise ConductorError(
                f"`setup` would change your own environment, {environment}: `{command}`. Do not "
                "name or activate it: a plain `pip` or `python` installs into the worktree's own."
            )


def _commands(script: str, inherited: Mapping[str, str]) -> list[list[str]]:
    """The words of each, with the variables that a job inherits filled in."""
    variables = {name: value for name, value in inherited.items() if name not in _JOBS_OWN}
    lexer = shlex.shlex(script.replace("\\\n", " "), posix=True, punctuation_chars=";&|()\n")
    lexer.whitespace, lexer.whitespace_split, lexer.commenters = " \t", True, ""
    try:
        written = list(lexer)
    except ValueError:
        written = script.split()
    words = [
        Template(re.sub(r"^~/", "$HOME/", word)).safe_substitute(variables) for word in written
    ]
    runs = groupby(words, key=lambda word: bool(re.fullmatch(r"[;&|()\n]+", word)))
    return [list(run) for is_separator, run in runs if not is_separator]


def _option(words: list[str], *names: str) -> str | None:
    parts = [part for word in words for part in word.split("=", 1)]
    return next((value for name, value in pairwise(parts) if name in names), None)


def _has_own_prefix(words: list[str]) -> bool:
    prefix = _option(words, "-p", "--prefix")
    return prefix is not None and not os.path.isabs(prefix)


def _is_own(activated: str) -> bool:
    """A relative path starts in the worktree. A bare name is one of the user's environments."""
    return "/" in activated and not os.path.isabs(activated)


def _target(words: list[str], activated: str | None) -> str | None:
    """The user's environment that this install goes to, if any."""
    program = next((word for word in words if "=" not in word and word != "env"), "")
    installer = program if _INSTALLER.fullmatch(os.path.basename(program)) else ""
    named = _option(words, "--python", "-p", "--prefix", "VIRTUAL_ENV") or installer
    if "/" not in named:
        return activated
    if not os.path.isabs(named):
        return None
    places = (Path(named), Path(named).parent.parent)
    return next((str(place) for place in places if is_python_environment(place)), None)
