"""A job's TMPDIR. Its name follows from the job's token, so it can be found after a crash."""

import os
import shutil
from contextlib import suppress
from pathlib import Path


def scratch_folder(token: str) -> Path:
    return Path(os.environ.get("TMPDIR") or "/tmp", f"conductor-{token}").absolute()


def remove_scratch(token: str) -> None:
    folder = scratch_folder(token)
    try:
        folder.rmdir()
    except OSError:
        for parent, names, _ in os.walk(folder):
            for name in names:
                if not os.path.islink(path := os.path.join(parent, name)):
                    with suppress(OSError):
                        os.chmod(path, 0o700)  # a read-only folder cannot be emptied
        shutil.rmtree(folder, ignore_errors=True)
