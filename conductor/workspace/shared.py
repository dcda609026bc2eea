"""The shared folder, where a change has no owner and only locks say whose it is."""

import glob
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from conductor.claims import RESOURCE

_CLOCK_GRAIN = 0.01  # file times lag the clock by up to a kernel tick


def touched_since(root: Path, claims: Iterable[str], since: float) -> list[str]:
    """The files under the claims that have been written since then."""
    found = set()
    for claim in claims:
        if claim.startswith(RESOURCE):
            continue
        patterns = {glob.escape(claim), f"{glob.escape(claim)}/**", claim}
        for path in (path for pattern in patterns for path in glob.iglob(pattern, root_dir=root, recursive=True)):
            with suppress(OSError):
                if (root / path).is_file() and (root / path).stat().st_ctime >= since - _CLOCK_GRAIN:
                    found.add(os.path.normpath(path))
    return sorted(found)
