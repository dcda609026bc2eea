"""A job's TMPDIR. Its name follows from the job's token, so it can be found after a crash."""

import os
from contextlib import suppress
from pathlib import Path

from conductor.files import remove_folder


def scratch_folder(token: str) -> Path:
    return Path(os.environ.get("TMPDIR") or "/tmp", f"conductor-{token}").absolute()


def remove_scratch(token: str) -> None:
    with suppress(OSError):
        remove_folder(scratch_folder(token))
