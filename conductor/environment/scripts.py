"""The scripts that Python packages install, each of which names its Python on its first line."""

import os
import re
import shlex
import shutil
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

# A path that is long or has a space is quoted, on the second line.
_FIRST_LINES = re.compile(
    rb"#!(?:/bin/sh\n'''exec' )?[\"']?(/[^\n]*?/python[\d.]*)[\"']?( -\w+)?(?: \"\$0\"|\r?\n)"
)


class Script(NamedTuple):
    path: Path
    python: Path
    options: str

    def command_with(self, python: Path) -> str:
        return shlex.join([str(python), str(self.path)])


def _read_script(path: Path, search_path: str) -> Script | None:
    """None if it is no such script, or if its name leads to another program."""
    with suppress(OSError):
        if not path.is_file() or not os.access(path, os.X_OK):
            return None
        with path.open("rb") as file:
            found = _FIRST_LINES.match(file.read(1024))
        if found and path.samefile(shutil.which(path.name, path=search_path) or path):
            return Script(path, Path(os.fsdecode(found[1])), os.fsdecode(found[2] or b""))
    return None


def scripts_run_by(python: Path, folders: list[str], search_path: str) -> list[Script]:
    paths = (path for folder in folders for path in Path(folder).glob("*"))
    scripts = filter(None, (_read_script(path, search_path) for path in paths))
    return [
        script for script in scripts if script.python.parent.resolve() == python.parent.resolve()
    ]


def isolated_scripts_into(checkout: Path, search_path: str) -> list[Script]:
    """Those of an editable install that ignore PYTHONPATH, as `pipx install -e` links them."""
    links = []
    for folder in filter(os.path.isabs, search_path.split(os.pathsep)):
        with suppress(OSError):
            links += [Path(entry) for entry in os.scandir(folder) if entry.is_symlink()]
    in_venvs = (link for link in links if (link.readlink().parent.parent / "pyvenv.cfg").exists())
    return [
        script
        for script in filter(None, (_read_script(link, search_path) for link in in_venvs))
        if re.search("[EI]", script.options) and _leads_into(checkout, script.python.parent.parent)
    ]


def _leads_into(checkout: Path, venv: Path) -> bool:
    patterns = ("lib/*/site-packages/*.pth", "lib/*/site-packages/*.dist-info/direct_url.json")
    texts = (path.read_bytes() for pattern in patterns for path in venv.glob(pattern))
    names = (os.fsencode(checkout), checkout.as_uri().encode())
    return any(name in text for text in texts for name in names)
