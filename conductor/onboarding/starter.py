"""The first conductor.toml and the first track."""

import json
from pathlib import Path

from conductor.config import FILE_NAME
from conductor.onboarding.toolchains import propose
from conductor.project import list_tracks

_CONFIG = """\
# Conductor's settings. A flag beats this file, and a task's own setting beats both.

# Must pass on the merged tree before a task lands. Without it, a tick is only a worker's word.
{verify}

# The JUnit XML that `verify` writes. With it, tests that already fail hold no task back.
{report}

# Prepares each worktree; runs again when a manifest or lock file changes.
{setup}

# Ignored files that workers need. They never land.
# copy = [".env"]

# What an agent's change may not touch, besides this file.
# protect = [".github", "tests/acceptance"]

# agent = "claude"      # or codex, gemini, opencode, copilot; the default is the first on PATH
# jobs = 5              # workers at once
# retries = 2           # attempts after the first
# timeout = "30m"       # for one attempt
# stale_after = "10m"   # silence that ends an attempt
# budget = 20.00        # USD for a track; the agents stop once it is spent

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


def write_starter(root: Path) -> dict[str, bool]:
    """Each file, and whether it was written. A project that has tracks needs no starter."""
    commands = propose(root)
    setup, verify, report = commands.setup, commands.verify, commands.report
    config = _CONFIG.format(
        verify=f"verify = {json.dumps(verify)}" if verify else '# verify = "make test"',
        report=f"test_report = {json.dumps(report)}" if report else '# test_report = "junit.xml"',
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
