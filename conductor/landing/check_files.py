"""Which files define a project's check, and which are its tests.

Pure guesses, so only for flags.
"""

import configparser
import json
import posixpath
import re
import tomllib
from fnmatch import fnmatchcase

from conductor.project import Track
from conductor.workspace.git import ChangedFile, Git

_RUNNER_FILES = (
    *("[Mm]akefile", "GNUmakefile", "[Jj]ustfile", "Taskfile.y*ml", "Rakefile", "noxfile.py"),
    *("tox.ini", "pytest.ini", ".pytest.ini", "pytest.toml", "conftest.py", ".coveragerc"),
    *("jest.config.*", "vitest.config.*", "vitest.workspace.*", "playwright.config.*"),
    *("cypress.config.*", "karma.conf.*", "ava.config.*", ".mocharc*", ".nycrc*", "bunfig.toml"),
    *("phpunit.xml*", ".rspec", "nextest.toml"),
)
_TEST_SCRIPT = re.compile(
    r"(?:^|[/_.-])(?:run_?)?(?:tests?|checks?|verify|ci)(?:[/_.-].*)?\.(?:sh|bash)$|"
    r"(?:^|/)(?:bin|scripts?|\.?ci)/(?:run[_-]?)?(?:tests?|check|verify|run)(?:\.\w+)?$|"
    r"(?:^|/)run[_-]?tests?\.\w+$"
)
_TEST_FILE = re.compile(
    r"(?:^|/)(?:tests?|__tests__|spec|e2e)/|(?:^|/)tests?(?:_[^/]*)?\.\w+$|"
    r"[._-](?:test|spec)\.\w+$|[a-z]Tests?\.\w+$"
)


def changes_the_check(git: Git, track: Track, file: ChangedFile, commands: list[str]) -> bool:
    name = posixpath.basename(file.path)
    if any(fnmatchcase(name, pattern) for pattern in _RUNNER_FILES):
        return True
    if name in ("package.json", "pyproject.toml", "setup.cfg"):
        before, after = (_test_settings(name, git.read(blob)) for blob in (file.old, file.new))
        if not file.is_added and before != after:
            return True
    # A new test or script can only add to a check.
    words = (word for command in commands for word in re.findall(r"[^\s;&|<>()'\"=:]+", command))
    is_named = file.path in map(track.to_git, words)
    return not file.is_added and (is_named or bool(_TEST_SCRIPT.search(file.path)))


def _test_settings(name: str, content: bytes) -> object:
    """The part of a manifest that says how tests are run. All of it, if it cannot be read."""
    try:
        text = content.decode()
        if name == "package.json":
            manifest = json.loads(text)
            scripts = manifest.get("scripts", {}).items()
            checks = {
                key: line for key, line in scripts if re.search("test|check|lint|verify|ci", key)
            }
            return checks, [manifest.get(key) for key in ("jest", "vitest", "mocha", "ava")]
        if name == "pyproject.toml":
            tools = tomllib.loads(text).get("tool", {})
            return [tools.get(key) for key in ("pytest", "tox", "coverage", "mypy", "ruff")]
        parser = configparser.RawConfigParser()
        parser.read_string(text)
        return {key: dict(parser[key]) for key in parser if re.search("pytest|tox|coverage", key)}
    except (ValueError, AttributeError, RecursionError, configparser.Error):
        return content


def is_test_file(path: str) -> bool:
    return bool(_TEST_FILE.search(path))


def deleted_tests(files: list[ChangedFile]) -> list[str]:
    """One that has only moved, and is still a test, does not count."""
    tests = [file for file in files if is_test_file(file.path)]
    added = [file for file in tests if file.is_added]
    moved = {*(file.new for file in added), *(posixpath.basename(file.path) for file in added)}
    return [
        file.path
        for file in tests
        if not file.new and moved.isdisjoint([file.old, posixpath.basename(file.path)])
    ]
