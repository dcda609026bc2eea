"""Guesses why a check that passes in the user's checkout fails in a worktree."""

import json
import posixpath
import re

from conductor.config import Settings
from conductor.lock_names import covers, normalize
from conductor.project import Track
from conductor.workspace.git import Git

_PACKAGES = {"node_modules", ".venv", "venv", "vendor"}
_TOO_COMMON = {"__pycache__", "build", "dist", "target", "tmp", "log", "logs", "coverage"}


def advice_on_missing_files(git: Git, track: Track, settings: Settings, output: str) -> str:
    """A sentence or two to append to a message, or nothing."""
    options = ("-zoi", "--exclude-standard", "--directory", "--", track.subfolder or ".")
    ignored = [track.from_git(path) for path in git.entries("ls-files", *options)]
    copied = [normalize(pattern) for pattern in settings.copy]
    missing = [path for path in ignored if not any(covers(name, path) for name in copied)]
    packages = [path for path in missing if posixpath.basename(path) in _PACKAGES]
    # The first line quotes the command, and says nothing about what it lacked.
    printed = output.partition("\n")[2]
    named = [path for path in missing if path not in packages and _is_named(path, printed)]
    wanted = named or [path for path in missing if posixpath.basename(path).startswith(".env")]
    advice = ""
    if wanted:
        names = json.dumps([*settings.copy, *wanted[:5]], ensure_ascii=False)
        advice += (
            f" Your checkout has {', '.join(wanted[:5])}, which git ignores and a worktree lacks. "
            f"If that is what is missing, set `copy = {names}` in conductor.toml."
        )
    if packages and not settings.setup:
        advice += f" A worktree has no {packages[0]} until a `setup` command installs it."
    return advice


def _is_named(path: str, output: str) -> bool:
    name = posixpath.basename(path)
    if name.endswith((".py", ".so")):  # Python names the module that it misses, not the file
        module = re.escape(name.partition(".")[0])
        if re.search(rf"(?:No module named|cannot import name) '(?:[\w.]*\.)?{module}'", output):
            return True
    is_telling = name not in _TOO_COMMON and not name.endswith("_cache") and name != ".message-bus"
    return is_telling and bool(re.search(rf"(?<![\w.-]){re.escape(name)}(?![\w-])", output))
