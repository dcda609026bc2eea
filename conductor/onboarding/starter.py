"""The first conductor.toml and the first track."""

import json
import re
from pathlib import Path

from conductor.config import FILE_NAME
from conductor.files import read_json
from conductor.project import list_tracks

_CONFIG = """\
# Conductor's settings. A flag beats this file, and a task's own setting beats both.

# Must pass on the merged tree before a task lands. Without it, a tick is only a worker's word.
{verify}

# Prepares each worktree; runs again when a manifest or lock file changes.
{setup}

# Ignored files that workers need. They never land.
# copy = [".env"]

# agent = "claude"      # or codex, gemini, opencode; the default is the first on PATH
# jobs = 5              # workers at once
# retries = 2           # attempts after the first
# timeout = "30m"       # for one attempt
# stale_after = "10m"   # silence that ends an attempt
# budget = 20.00        # USD for a track; nothing more starts once it is spent

# An agent, model or prompt template for one type of task:
# [types.docs]
# agent = "codex"
"""
_PLAN = """\
# Starter: notes for new contributors

Write for an experienced programmer who is new to this project. Say only what the code shows.

## Phase 1: Notes

- [ ] Task 1.1: Describe the project's layout in notes/layout.md
  <!-- deps: none --> <!-- files: notes/layout.md -->
- [ ] Task 1.2: Describe how to build and test the project in notes/testing.md
  <!-- deps: none --> <!-- files: notes/testing.md -->
- [ ] Task 1.3: Write notes/README.md, a short page that links to both
  <!-- deps: 1.1, 1.2 --> <!-- files: notes/README.md -->
  <!-- verify: grep -q layout.md notes/README.md -->
"""
# The first whose file exists: its set-up, and its check.
_TOOLCHAINS = [
    ("pnpm-lock.yaml", "pnpm install --frozen-lockfile", "pnpm test"),
    ("yarn.lock", "yarn install --frozen-lockfile", "yarn test"),
    ("bun.lock*", "bun install --frozen-lockfile", "bun run test"),
    ("package-lock.json", "npm ci", "npm test"),
    ("package.json", "npm install --no-package-lock", "npm test"),
    ("uv.lock", "uv sync --frozen", "uv run pytest"),
    ("poetry.lock", "poetry install", "poetry run pytest"),
    ("Cargo.toml", "cargo fetch", "cargo test"),
    ("go.mod", "go mod download", "go test ./..."),
    ("Gemfile", "bundle install", "bundle exec rake"),
    ("pom.xml", None, "mvn -q test"),
    ("gradlew", None, "./gradlew test"),
    (
        "requirements.txt",
        "python3 -m venv .venv && .venv/bin/pip install -r requirements.txt pytest",
        ".venv/bin/python -m pytest",
    ),
    (
        "pyproject.toml",
        "python3 -m venv .venv && .venv/bin/pip install -e . pytest",
        ".venv/bin/python -m pytest",
    ),
    ("pytest.ini", None, "python3 -m pytest"),
]


def propose(root: Path) -> tuple[str | None, str | None]:
    """`setup` and `verify`, from what the project holds."""
    setup, verify = next(
        ((s, v) for name, s, v in _TOOLCHAINS if any(root.glob(name))), (None, None)
    )
    if verify and verify.split()[0] in ("npm", "pnpm", "yarn", "bun"):
        scripts = read_json(root / "package.json").get("scripts")
        script = scripts.get("test") if isinstance(scripts, dict) else None
        verify = verify if script and "no test specified" not in str(script) else None
    makefile = root / "Makefile"
    if makefile.is_file() and (
        target := re.search(rb"(?m)^(test|check) *:", makefile.read_bytes())
    ):
        verify = f"make {target[1].decode()}"
    return setup, verify


def write_starter(root: Path) -> dict[str, bool]:
    """Each file, and whether it was written. A project that has tracks needs no starter."""
    setup, verify = propose(root)
    config = _CONFIG.format(
        verify=f"verify = {json.dumps(verify)}" if verify else '# verify = "make test"',
        setup=f"setup = {json.dumps(setup)}" if setup else '# setup = "npm ci"',
    )
    files = {FILE_NAME: config} | (
        {} if list_tracks(root) else {"conductor/tracks/starter/plan.md": _PLAN}
    )
    written = {name: not (root / name).exists() for name in files}
    for name in filter(written.__getitem__, files):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(files[name], "utf-8")
    return written
