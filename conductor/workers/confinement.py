"""Makes folders read-only for a job, with bubblewrap.

It guards against a job's mistakes. It is no security boundary: the job keeps the user's rights,
processes and network.
"""

import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

from msgspec import Struct


class Confinement(Struct, frozen=True):
    bubblewrap: str
    read_only: list[str]
    writable: list[str]  # though they lie inside those

    def around(self, argv: list[str], scratch: Path) -> list[str]:
        modes = dict.fromkeys(self.read_only, "--ro-bind")
        modes |= dict.fromkeys([*self.writable, str(scratch)], "--bind")
        real = {
            os.path.realpath(path): mode for path, mode in modes.items() if os.path.exists(path)
        }
        # Outer folders first, since a later mount hides what was mounted beneath it.
        mounts = [word for path in sorted(real, key=len) for word in (real[path], path, path)]
        return [self.bubblewrap, "--dev-bind", "/", "/", *mounts, "--", *argv]


@cache
def find_bubblewrap() -> str | None:
    return shutil.which("bwrap")


@cache
def why_it_cannot_work() -> str | None:
    """With the remedy. None if bubblewrap works here."""
    if not (bubblewrap := find_bubblewrap()):
        return "bubblewrap is not installed (on Linux: `apt install bubblewrap`)"
    trial = [bubblewrap, "--dev-bind", "/", "/", "--", "/bin/sh", "-c", ":"]
    done = subprocess.run(trial, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        said = done.stderr.strip()[-300:] or f"exit code {done.returncode}"
        return f"bubblewrap does not work here ({said}); it needs user namespaces"
    return None
