"""Where Conductor keeps what belongs in no repository."""

import os
import zlib
from pathlib import Path

from conductor.text import safe_name


def state_folder(owner: Path | None = None) -> Path:
    """Conductor's folder outside any repository, or the part of it that belongs to `owner`."""
    import platformdirs

    home = os.environ.get("XDG_STATE_HOME")
    folder = Path(home, "conductor") if home else platformdirs.user_state_path("conductor")
    if owner:
        name = owner.parent.name if owner.name == ".git" else owner.name
        folder /= f"{safe_name(name)}-{zlib.crc32(os.fsencode(owner)):08x}"
    return folder.resolve()
