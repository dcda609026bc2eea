"""Judges a run of `verify` test by test, against the last tree that was accepted. Pure.

A failed command passes only where all that is known of it points to the known failures alone.
"""

import re
from collections import Counter
from collections.abc import Callable

from msgspec import Struct

from conductor.journal.values import Exit, ExitCause, Flag, FlagKind
from conductor.junit import Report, Status
from conductor.landing.and_chain import OTHER_STEP_FAILED
from conductor.text import some

_MOST_SHOWN, _LONGEST_TAIL = 5, 3000
_STOPPED_EARLY = re.compile(
    r"stopping after \d+ failure|Interrupted: |KeyboardInterrupt !|outcomes\.Exit|INTERNALERROR|"
    r"[Bb]ail(?:ed)? out\b|terminated without properly saying goodbye|Unhandled Errors? ⎯|"
    r"you can resume the build"
)
_SUMMARY = re.compile(r"\b\d+ (?:fail(?:ed|ures?)?|errors? in)\b|^\S fail \d+$|\bFailures: \d")
_WORDS_OF_A_SUMMARY = {
    *("pass", "passed", "fail", "failed", "skip", "skipped", "deselected", "xfailed", "xpassed"),
    *(
        "warning",
        "warnings",
        "error",
        "errors",
        "rerun",
        "subtests",
        "test",
        "tests",
        "file",
        "files",
    ),
}


class SuiteRun(Struct, frozen=True):
    """What one run of `verify` came to."""

    exit: Exit
    report: Report

    @property
    def failing(self) -> list[str]:
        return self.report.named(Status.FAILED)


def why_unusable(run: SuiteRun) -> str | None:
    """Why a failed command's report cannot speak for it."""
    exit = run.exit
    if exit.cause is not ExitCause.EXITED or not 0 < exit.code < 126:
        return "it did not run to its end"
    if run.report.problem:
        return run.report.problem
    if exit.code == OTHER_STEP_FAILED or not run.failing:
        return "something other than a test failed"
    if stop := _STOPPED_EARLY.search(exit.output):
        return f"the suite stopped early ({stop[0].strip(' :!⎯')})"
    return None


def why_refused(
    run: SuiteRun, accepted: SuiteRun | None, is_removed: Callable[[str], bool]
) -> str | None:
    """The end of a sentence about the check, and the evidence. None if it passes.

    `is_removed` says whether the change itself has taken a test away.
    """
    known = set(accepted.failing) if accepted else set()
    if new := _newly_failing(run, accepted):
        return _describe_failures(run, new)
    if not run.exit.code:
        has_died = known and run.report.problem  # else a cache may have spared it the tests
        return f"exited 0, but {run.report.problem}, so it ended early." if has_died else None
    why = why_unusable(run) or (_why_unlike(run, accepted, is_removed) if accepted else None)
    if not why:
        return None
    what, _, output = run.exit.describe().partition("\n")
    if run.exit.code == OTHER_STEP_FAILED:
        what = "failed."
    excuse = f" Known failures do not explain that: {why}." if known else ""
    return f"{what}{excuse}\n{output[-_LONGEST_TAIL:]}".rstrip()


def _newly_failing(run: SuiteRun, accepted: SuiteRun | None) -> list[str]:
    """A known failure that has moved to another file is still one."""
    if not accepted:
        return run.failing
    known = set(accepted.failing)
    gone = Counter(_own_name(name) for name in known if name not in run.report.tests)
    new = []
    for name in [name for name in run.failing if name not in known]:
        if name not in accepted.report.tests and gone[_own_name(name)]:
            gone[_own_name(name)] -= 1
        else:
            new.append(name)
    return new


def _why_unlike(run: SuiteRun, accepted: SuiteRun, is_removed: Callable[[str], bool]) -> str | None:
    if run.exit.code != accepted.exit.code:
        return f"with them alone it exits with code {accepted.exit.code}"
    present = set(map(_without_parameters, run.report.tests))
    gone = [name for name in _vanished(run, accepted) if _without_parameters(name) not in present]
    if missing := [name for name in gone if not is_removed(name)]:
        return f"these did not run: {some(missing)}"
    said = [accepted.exit.output, *run.report.tests, *run.report.details.values()]
    now, before = _after_the_tests(run), _after_the_tests(accepted)
    new_words = _words(" ".join(now)) - _words(" ".join(said)) - _WORDS_OF_A_SUMMARY
    if new_words or len(now) > len(before):
        return "its output ends on something new"
    return None


def _after_the_tests(run: SuiteRun) -> list[str]:
    """The lines from the runner's summary on, where another step's would be. Without traces."""
    lines = run.exit.output.splitlines()
    summaries = [number for number, line in enumerate(lines) if _SUMMARY.search(line)]
    ending = lines[summaries[-1] :] if summaries else lines[-1:]
    return [line for line in ending if line[:1].strip()]


def _words(text: str) -> set[str]:
    """Without paths, numbers and the like, which differ from run to run."""
    plain = (word.strip(".,:;!()[]'\"") for word in text.lower().split())
    return {word for word in plain if word.isalpha() and len(word) > 2}


def _describe_failures(run: SuiteRun, names: list[str]) -> str:
    parts = [f"has tests that newly fail: {some(names, 20)}."]
    parts += [f"\n{name}: {run.report.details.get(name, '')}" for name in names[:_MOST_SHOWN]]
    if not any(run.report.details.get(name) for name in names):
        parts.append(f"\n{run.exit.output[-_LONGEST_TAIL:]}")
    return "\n".join(parts).rstrip()


def _vanished(run: SuiteRun, accepted: SuiteRun) -> list[str]:
    gone = [name for name in accepted.report.tests if name not in run.report.tests]
    # pytest reports a test a second time if its teardown fails too.
    return [name for name in gone if re.sub(r" #\d+$", "", name) not in run.report.tests]


def flags_for(run: SuiteRun, accepted: SuiteRun | None) -> list[Flag]:
    """For a run that passes: the tests that no longer guard anything."""
    if not accepted:
        return []
    ran = [name for name, status in accepted.report.tests.items() if status is not Status.SKIPPED]
    skipped = [name for name in ran if run.report.tests.get(name) is Status.SKIPPED]
    return [
        *(Flag(FlagKind.TEST_VANISHED, name) for name in _vanished(run, accepted)),
        *(Flag(FlagKind.TEST_SKIPPED, name) for name in skipped),
    ]


def _without_parameters(name: str) -> str:
    return re.sub(r"[\[(].*| #\d+$", "", name).strip()


def _own_name(name: str) -> str:
    """Without its file and class."""
    return re.split(r"\.| > ", _without_parameters(name))[-1].strip()


def is_removed_by(diff: str, name: str) -> bool:
    """Does the diff take away a line with the test's name, or touch the file it is named by?"""
    bare, own_name = _without_parameters(name), _own_name(name)
    removed = (
        line for line in diff.splitlines() if line.startswith("-") and not line.startswith("--- ")
    )
    stems = re.findall(
        r"(?m)^--- a/(?:.*/)?([^./\n]*(?:[Tt]est|[Ss]pec)[^./\n]*|[^./\n]+(?=\.(?:test|spec)\.))",
        diff,
    )
    scopes = set(re.split(r"[./ ]", bare))
    return not scopes.isdisjoint(stems) or any(own_name in line for line in removed if own_name)
