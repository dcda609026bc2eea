"""Installs the skills where agents look for them."""

import hashlib
from collections.abc import Callable
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
_HOMES = (".claude/skills", ".agents/skills")
# The digest of what was installed, which tells an older version from an edited one.
_RECEIPT = ".installed"


def install_skills(base: Path, may_overwrite: Callable[[Path], bool]) -> dict[str, str]:
    """For each file: installed, current or kept."""
    folder = _PACKAGE / "skills" if (_PACKAGE / "skills").is_dir() else _PACKAGE.parent / "skills"
    return {
        str(target): _install(source.read_bytes(), target, may_overwrite)
        for home in _HOMES
        for source in sorted(folder.glob("*/SKILL.md"))
        if (target := base / home / source.relative_to(folder))
    }


def _install(skill: bytes, target: Path, may_overwrite: Callable[[Path], bool]) -> str:
    receipt = target.with_name(_RECEIPT)
    if target.exists():
        if target.read_bytes() == skill:
            return "current"
        is_ours = (
            receipt.exists()
            and receipt.read_text().strip() == hashlib.sha256(target.read_bytes()).hexdigest()
        )
        if not is_ours and not may_overwrite(target):
            return "kept"
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(skill)
    receipt.write_text(hashlib.sha256(skill).hexdigest() + "\n")
    return "installed"
