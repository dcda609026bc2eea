"""The files that say what `setup` installs. When one changes, it has to run again."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import PurePath

from conductor.workspace.git import Git

_NAMES = (
    *("package.json", "package-lock.json", "npm-shrinkwrap.json", "yarn.lock", "pnpm-lock.yaml"),
    *("pnpm-workspace.yaml", "bun.lock*", "deno.json*", "deno.lock"),
    *("pyproject.toml", "setup.py", "setup.cfg", "requirements*.txt", "requirements/*.txt"),
    *("Pipfile*", "poetry.lock", "uv.lock", "pdm.lock", "environment.y*ml"),
    *("Cargo.toml", "Cargo.lock", "go.mod", "go.sum", "Gemfile*", "composer.json", "composer.lock"),
    *("pom.xml", "*.gradle", "*.gradle.kts", "*.csproj", "packages.lock.json"),
    *("mix.exs", "mix.lock", "pubspec.*", "Package.swift", "Package.resolved", "Podfile*"),
    "flake.lock",
)


def digest(git: Git, key: str) -> str:
    """Of `key` and all the manifests in git's index."""
    manifests = git.run("ls-files", "-sz", "--", *(f":(glob)**/{name}" for name in _NAMES))
    return hashlib.sha256(os.fsencode(key + manifests)).hexdigest()


def are_among(paths: Iterable[str]) -> bool:
    return any(PurePath(path).match(name) for path in paths for name in _NAMES)
