"""Where Conductor keeps what belongs in no repository."""

import os
import zlib
from pathlib import Path

from conductor.files import read_json
from conductor.text import safe_name

PLAN_NOTE = "plan.json"  # leads to a track that was given by path, or has been deleted


def state_folder(owner: Path | None = None) -> Path:
    """Conductor's folder outside any repository, or the part of it that belongs to `owner`."""
    import platformdirs

    home = os.environ.get("XDG_STATE_HOME")
    folder = Path(home, "conductor") if home else platformdirs.user_state_path("conductor")
    if owner:
        name = owner.parent.name if owner.name == ".git" else owner.name
        folder /= f"{safe_name(name)}-{zlib.crc32(os.fsencode(owner)):08x}"
    return folder.resolve()


def noted_plans(owners_folder: Path) -> list[tuple[Path, Path]]:
    """The root and the plan of each track that has run there, and not been cleaned since."""
    notes = map(read_json, sorted(owners_folder.glob(f"*/{PLAN_NOTE}")))
    return [(Path(note["root"]), Path(note["plan"])) for note in notes if note]
