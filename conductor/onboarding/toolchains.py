"""Proposes a `setup` and a `verify` that work together, from what the project holds."""

import re
from pathlib import Path

from conductor.onboarding.commands import Commands, in_turn
from conductor.onboarding.node_project import node_commands
from conductor.onboarding.python_project import python_commands

_BY_FILE = {
    "Cargo.toml": Commands("cargo fetch", "cargo test"),
    "go.mod": Commands("go mod download", "go test ./..."),
    "Gemfile": Commands("bundle install", "bundle exec rake"),
    "pom.xml": Commands(None, "mvn -q test", report="**/target/surefire-reports/TEST-*.xml"),
    "gradlew": Commands(None, "./gradlew test"),
}


def propose(root: Path) -> Commands:
    commands = _of_main_toolchain(root)
    if make := _make_command(root):
        return commands._replace(test=make, report=None)
    return commands


def _of_main_toolchain(root: Path) -> Commands:
    node, python = node_commands(root), python_commands(root)
    if python and node and node.test and (root / "manage.py").exists():  # a site and its front end
        front_end = node_commands(root, with_report=False) or node  # one report has one writer
        setup, test = in_turn(python.setup, node.setup), in_turn(python.test, front_end.test)
        return Commands(setup, test, python.runner, python.report)
    others = [commands for name, commands in _BY_FILE.items() if (root / name).exists()]
    # Projects in other languages often have a requirements.txt, for their documentation.
    is_python_first = any(
        (root / name).exists() for name in ("uv.lock", "poetry.lock", "manage.py")
    )
    ranked = [node, python, *others] if is_python_first else [node, *others, python]
    found = [commands for commands in ranked if commands]
    return max(found, key=lambda commands: bool(commands.test), default=Commands())


def _make_command(root: Path) -> str | None:
    for name in ("GNUmakefile", "makefile", "Makefile"):
        if (root / name).is_file():
            targets = re.findall(rb"(?m)^(test|check) *:(?!:?=)", (root / name).read_bytes())
            if not targets:
                return None
            return "make test" if b"test" in targets else "make check"
    return None
