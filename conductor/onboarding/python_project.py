"""How a Python project is installed and tested."""

import re
import shlex
import tomllib
from pathlib import Path
from typing import Any

from conductor.onboarding.commands import REPORT, Commands, in_turn

# A venv that sees none of the user's packages, so that a dependency that is taken out is missed.
_NEW_VENV = "python3 -m venv .venv && . .venv/bin/activate"
_IN_VENV = ". .venv/bin/activate && "
_FOR_TESTS = ("test", "tests", "testing", "dev", "develop", "development")
_REQUIREMENTS = (
    *("requirements.txt", "requirements/base.txt", "requirements/local.txt"),
    *(
        pattern.format(purpose)
        for purpose in _FOR_TESTS
        for pattern in ("requirements[-_]{}.txt", "{}[-_]requirements.txt", "requirements/{}.txt")
    ),
)
_PYTEST_SETTINGS = ("pytest.ini", "pytest.toml", "pyproject.toml", "setup.cfg", "tox.ini")
_SIGNS_OF_TESTS = (
    *("manage.py", "pytest.ini", "pyproject.toml"),
    *(
        f"{folder}{name}"
        for folder in ("", "test/**/", "tests/**/")
        for name in ("test_*.py", "*_test.py")
    ),
)


def python_commands(root: Path) -> Commands | None:
    commands = _without_report(root)
    if not commands or "-m pytest" not in str(commands.test):
        return commands
    # Otherwise one test file that cannot be imported keeps all the others from running.
    test = f"{commands.test} --continue-on-collection-errors --junitxml={REPORT}"
    return commands._replace(test=test, report=REPORT)


def _without_report(root: Path) -> Commands | None:
    project = _Project(root)
    if (root / "uv.lock").exists():
        return project.with_uv()
    if (root / "poetry.lock").exists() or project.table("tool", "poetry"):
        return project.with_poetry()
    if (root / "Pipfile.lock").exists():
        return project.with_pipenv()
    if commands := project.with_pip():
        return commands
    # Nothing says what to install, so the user's own environment has to do.
    if any(next(root.glob(pattern), None) for pattern in _SIGNS_OF_TESTS):
        return Commands(None, project.test_command("", python="python3"))
    return None


def packaging_caveat(root: Path) -> str | None:
    """Left to find the packages by itself, setuptools refuses a second folder at the top."""
    if not (root / "conductor").is_dir() or not (package := _Project(root).discovered_package()):
        return None
    return (
        "setuptools takes conductor/ for a second package, so `pip install .` fails. Add to "
        f'pyproject.toml, under [tool.setuptools.packages.find]: include = ["{package}*"]'
    )


class _Project:
    def __init__(self, root: Path) -> None:
        self._root = root
        try:
            self._pyproject = tomllib.loads(self._text("pyproject.toml"))
        except tomllib.TOMLDecodeError:
            self._pyproject = {}
        self._extras = _for_tests(
            self.table("project", "optional-dependencies") or self.table("tool", "poetry", "extras")
        )
        self._groups = _for_tests(self.table("dependency-groups"))

    def _text(self, name: str) -> str:
        path = self._root / name
        return path.read_text("utf-8", "replace") if path.is_file() else ""

    def table(self, *keys: str) -> dict[str, Any]:
        table = self._pyproject
        for key in keys:
            inner = table.get(key)
            table = inner if isinstance(inner, dict) else {}
        return table

    def test_command(self, declared: str, python: str = "python") -> str:
        """`declared` is any text that names the project's dependencies."""
        pytest = f"{python} -m pytest"  # unlike `pytest`, never one from another environment
        if not (manage := self._text("manage.py")):
            return pytest
        if any("DJANGO_SETTINGS_MODULE" in self._text(name) for name in _PYTEST_SETTINGS):
            return pytest
        settings = re.search(r"""DJANGO_SETTINGS_MODULE['"],\s*['"]([\w.]+)""", manage)
        if settings and _names(declared, "pytest[-_]django"):
            # Django's own name for a test file is tests.py, which pytest passes over.
            return f"{pytest} --ds={settings[1]} -o 'python_files=test*.py *_test.py'"
        return f"{python} manage.py test"

    def _lacks_pytest(self, declared: str) -> bool:
        return "pytest" in self.test_command(declared) and not _names(declared, "pytest")

    def with_uv(self) -> Commands:
        options = [f"--extra {name}" for name in self._extras]
        options += [f"--group {name}" for name in self._groups if name != "dev"]
        if self.table("tool", "uv", "workspace"):
            options.append("--all-packages")
        locked = self._text("uv.lock")
        runner = "uv run --with pytest " if self._lacks_pytest(locked) else "uv run "
        return Commands(" ".join(["uv sync --frozen", *options]), self.test_command(locked), runner)

    def with_poetry(self) -> Commands:
        groups = _for_tests(self.table("tool", "poetry", "group"))
        optional = [
            name for name in groups if self.table("tool", "poetry", "group", name).get("optional")
        ]
        options = [f"--extras {name}" for name in self._extras]
        options += [f"--with {name}" for name in optional]
        if not self._has_package():
            options.append("--no-root")
        declared = self._text("poetry.lock") or self._text("pyproject.toml")
        return self._in_new_venv(" ".join(["poetry install", *options]), declared)

    def with_pipenv(self) -> Commands:
        return self._in_new_venv("pipenv sync --dev", self._text("Pipfile.lock"))

    def _in_new_venv(self, install: str, declared: str) -> Commands:
        pytest = "pip install pytest" if self._lacks_pytest(declared) else None
        return Commands(in_turn(_NEW_VENV, install, pytest), self.test_command(declared), _IN_VENV)

    def with_pip(self) -> Commands | None:
        files = [
            str(path.relative_to(self._root))
            for pattern in _REQUIREMENTS
            for path in sorted(self._root.glob(pattern))
        ]
        wanted = [word for name in files for word in ("-r", name)]
        wanted += [word for name in self._groups for word in ("--group", name)]
        listed = None
        if self._is_installable():
            extras = self._extras or self._setuptools_extras()
            wanted += ["-e", f".[{','.join(extras)}]" if extras else "."]
        elif self.table("project").get("dependencies") or self._extras:
            listed = self._listing_of_dependencies()
            wanted += ["-r", "/dev/stdin"]
        if not wanted:
            return None
        declared = "\n".join(map(self._text, [*files, "pyproject.toml", "setup.py", "setup.cfg"]))
        test = self.test_command(declared)
        install = shlex.join(["pip", "install", *wanted, *(["pytest"] if "pytest" in test else [])])
        upgrade = "pip install 'pip>=25.1'" if self._groups else None  # the first with --group
        setup = in_turn(_NEW_VENV, upgrade, f"{listed} | {install}" if listed else install)
        return Commands(setup, test, _IN_VENV)

    def _listing_of_dependencies(self) -> str:
        """A command, since a copy of the list would not follow a task's change to it."""
        lists = ["*p.get('dependencies', [])"]
        lists += [f"*p['optional-dependencies']['{name}']" for name in self._extras]
        read = "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']"
        return f'python -c "{read}; print({", ".join(lists)}, sep=chr(10))"'

    def _setuptools_extras(self) -> list[str]:
        _, _, extras = (self._text("setup.cfg") + self._text("setup.py")).partition(
            "extras_require"
        )
        return [
            name for name in _FOR_TESTS if re.search(rf"""(?m)^{name} *=|['"]{name}['"]:""", extras)
        ]

    def _is_installable(self) -> bool:
        if self.table("tool", "uv").get("package") is False:
            return False
        if self._text("setup.py") or self.table("build-system"):
            return True
        return bool(self.table("project")) and not self._text("manage.py") and self._has_package()

    def _has_package(self) -> bool:
        """Is one listed, or where a build tool would look for it by the project's name?"""
        poetry = self.table("tool", "poetry")
        if poetry.get("packages") or self.table("tool", "setuptools"):
            return True
        places = [self._root / folder / self._module_name() for folder in ("", "src")]
        return any(place.is_dir() or place.with_suffix(".py").is_file() for place in places)

    def _module_name(self) -> str:
        name = self.table("project").get("name") or self.table("tool", "poetry").get("name")
        return re.sub(r"[-.]", "_", str(name).lower())

    def discovered_package(self) -> str | None:
        """The package at the top, if nothing tells setuptools of it."""
        backend = self.table("build-system").get("build-backend", "setuptools")
        settings = [
            *self.table("tool", "setuptools"),
            self._text("setup.py"),
            self._text("setup.cfg"),
        ]
        is_told = any(re.search("packages|py.modules|package.dir", text) for text in settings)
        if is_told or "setuptools" not in str(backend) or (self._root / "src").is_dir():
            return None
        name = self._module_name()
        is_at_top = name != "conductor" and (self._root / name).is_dir()
        return name if is_at_top and self._is_installable() else None


def _for_tests(table: dict[str, Any]) -> list[str]:
    return [name for name in _FOR_TESTS if name in table]


def _names(declared: str, package: str) -> bool:
    return bool(re.search(rf"(?i)(?<![\w.]){package}\b", declared))
