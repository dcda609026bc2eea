"""Says in words what a person should know of a change that has landed."""

from conductor.journal.values import Flag, FlagKind
from conductor.text import some

_MOST_OF_A_KIND = 50
_PHRASES = {
    FlagKind.CHECK_CHANGED: "changed what defines the check",
    FlagKind.TEST_DELETED: "deleted tests",
    FlagKind.UNDECLARED: "changed files that it did not declare",
    FlagKind.IGNORED: "wrote files that git ignores, so they did not land",
    FlagKind.DENIED: "was denied tools",
    FlagKind.LEFT_RUNNING: "left idle commands running, which were ended",
    FlagKind.FLAKY: "passed its check only when that ran again",
    FlagKind.TEST_VANISHED: "made tests vanish from the report",
    FlagKind.TEST_SKIPPED: "made tests be skipped",
    FlagKind.PROTECTED: "changed protected files",
    FlagKind.LARGE_FILE: "wrote files over the size limit",
    FlagKind.SECRET: "wrote what look like secrets",
    FlagKind.DEPENDENCIES: "added installed packages",
}


def _by_kind(flags: list[Flag]) -> dict[FlagKind, list[str]]:
    details: dict[FlagKind, list[str]] = {}
    for flag in flags:
        details.setdefault(flag.kind, []).append(flag.detail)
    return details


def bounded(flags: list[Flag]) -> list[Flag]:
    """A change may have thousands of files."""
    kept = []
    for kind, details in _by_kind(flags).items():
        kept += [Flag(kind, detail) for detail in details[:_MOST_OF_A_KIND]]
        if more := len(details[_MOST_OF_A_KIND:]):
            kept.append(Flag(kind, f"and {more} more"))
    return kept


def describe_flags(task_id: str, flags: list[Flag]) -> list[str]:
    """A sentence for each kind."""
    return [
        f"Task {task_id} {_PHRASES[kind]}: {some(details)}."
        for kind, details in _by_kind(flags).items()
    ]
