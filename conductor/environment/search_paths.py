"""Turns PATH and its kind from the checkout's code to a worktree's."""

import os
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from conductor.environment.checkout_code import CheckoutCode
from conductor.files import write_script

_VARIABLES = (
    *("PATH", "PYTHONPATH", "NODE_PATH", "MYPYPATH", "RUBYLIB", "PERL5LIB", "CLASSPATH"),
    *("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "LIBRARY_PATH", "CPATH", "PKG_CONFIG_PATH"),
)
_MAY_HOLD_LINKS = ("PATH", "PYTHONPATH", "NODE_PATH")


class _Entry(NamedTuple):
    text: str
    place: Path | None = None  # in the checkout
    is_code: bool = False
    links: Mapping[str, Path] = {}  # to the checkout's code


class SearchPaths:
    """Looks at each entry once. A relative one already starts at the job's folder."""

    def __init__(self, code: CheckoutCode, inherited: Mapping[str, str]) -> None:
        self._code = code
        self._entries = {
            name: [self._examine(name, text) for text in inherited[name].split(os.pathsep)]
            for name in _VARIABLES
            if inherited.get(name)
        }

    def _examine(self, variable: str, text: str) -> _Entry:
        if not os.path.isabs(text):
            return _Entry(text)
        place = self._code.place_of(text)
        if place is not None and self._code.is_code(place):
            return _Entry(text, place, is_code=True)
        links = self._code.links_in(Path(text)) if variable in _MAY_HOLD_LINKS else {}
        return _Entry(text, place, links=links)

    def for_worktree(self, worktree: Path, own_folder: Path) -> dict[str, str]:
        """Code is replaced by the worktree's. Tools stay, behind any that the worktree has."""
        variables = {}
        for name, entries in self._entries.items():
            texts = []
            for number, entry in enumerate(entries):
                if entry.place is not None:
                    texts.append(str(worktree / entry.place))
                if entry.links:
                    stand_ins = own_folder / f"{name}-{number}"
                    _write_stand_ins(stand_ins, entry.links, worktree, are_programs=name == "PATH")
                    texts.append(str(stand_ins))
                if not entry.is_code:
                    texts.append(entry.text)
            variables[name] = os.pathsep.join(texts)
        return variables


def _write_stand_ins(
    folder: Path, links: Mapping[str, Path], worktree: Path, are_programs: bool
) -> None:
    for name, place in links.items():
        stand_in = folder / name
        stand_in.parent.mkdir(parents=True, exist_ok=True)
        stand_in.unlink(missing_ok=True)
        if are_programs:  # a link to a deleted program would let the search go on to the checkout's
            write_script(stand_in, f'exec {shlex.quote(str(worktree / place))} "$@"')
        else:
            stand_in.symlink_to(worktree / place)
