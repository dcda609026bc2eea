"""Reads the JUnit XML that a test runner has written."""

import glob
import os
from collections import Counter
from collections.abc import Iterator
from enum import StrEnum, auto
from typing import TYPE_CHECKING

from msgspec import Struct

if TYPE_CHECKING:
    from junitparser import JUnitXml, TestCase, TestSuite

_LONGEST_DETAIL = 1500

Versions = dict[str, tuple[int, int]]  # of some files, by path


class Status(StrEnum):
    PASSED = auto()
    FAILED = auto()
    SKIPPED = auto()


class Report(Struct, frozen=True):
    """The tests of one run of `verify`."""

    tests: dict[str, Status] = {}
    details: dict[str, str] = {}  # why each failed
    problem: str | None = None  # why it says nothing that can be relied on
    has_only_errors: bool = False  # no test got as far as passing or failing, as with a bad import

    def named(self, status: Status) -> list[str]:
        return [name for name, found in self.tests.items() if found is status]


def versions(folder: str, pattern: str) -> Versions:
    paths = glob.iglob(pattern, root_dir=folder, recursive=True, include_hidden=True)
    files = {
        path: os.stat(full) for path in paths if os.path.isfile(full := os.path.join(folder, path))
    }
    return {path: (status.st_ino, status.st_ctime_ns) for path, status in files.items()}


def read_report(folder: str, pattern: str, before: Versions) -> Report:
    """From the files that have been written since `before`. The others are some earlier run's."""
    from junitparser import JUnitXml, JUnitXmlError

    written = [path for path, now in versions(folder, pattern).items() if before.get(path) != now]
    if not written:
        return Report(problem=f"it wrote no report to {pattern}")
    tests: dict[str, Status] = {}
    details: dict[str, str] = {}
    uses: Counter[str] = Counter()
    errors = 0
    for path in sorted(written):
        try:
            cases = list(_cases(JUnitXml.fromfile(os.path.join(folder, path))))
        except (
            SyntaxError,
            JUnitXmlError,
            OSError,
            ValueError,
            LookupError,
            RecursionError,
        ) as error:
            return Report(problem=f"its report {path} is not JUnit XML ({error})")
        for name, case in cases:
            name = name.replace(f"{folder}/", "")  # which differs from one check to the next
            uses[name] += 1
            name += f" #{uses[name]}" if uses[name] > 1 else ""
            tests[name] = _status(case)
            if tests[name] is Status.FAILED:
                details[name] = _detail(case)
                errors += case.is_error
    problem = None if tests else "its report holds no test"
    return Report(tests, details, problem, has_only_errors=0 < errors == len(tests))


def _cases(
    suite: "JUnitXml | TestSuite", outer: tuple[str, ...] = ()
) -> Iterator[tuple[str, "TestCase"]]:
    from junitparser import TestCase, TestSuite

    for case in suite.iterchildren(TestCase):  # type: ignore[no-untyped-call]
        # Node calls every class "test", and tells its tests apart by the suites around them.
        scope = outer if case.classname in (None, "", "test") else (case.classname,)
        yield ".".join([*scope, case.name or ""]), case
    for inner in suite.iterchildren(TestSuite):  # type: ignore[no-untyped-call]
        yield from _cases(inner, (*outer, inner.name) if inner.name else outer)


def _status(case: "TestCase") -> Status:
    if case.is_skipped:
        return Status.SKIPPED
    return Status.PASSED if case.is_passed else Status.FAILED


def _detail(case: "TestCase") -> str:
    """The message, and the end of the trace."""
    result = case.result[0]
    message, trace = (result.message or "").strip()[:300], (result.text or "").strip()
    return f"{message}\n{trace[-_LONGEST_DETAIL:]}".strip()
