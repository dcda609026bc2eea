"""Words a commit's subject in the style of the repository's history. Pure."""

import re
from enum import Enum, auto

from conductor.text import one_line

_LONGEST = 100
_SHORT = 50  # the strictest limit that is in common use
_TYPES = "build|chore|ci|docs|feat|fix|perf|refactor|revert|style|test"
_CONVENTIONAL = re.compile(rf"(?:{_TYPES})(?:\([^()]*\))?!?: ")
_TYPE_BY_TITLE = {
    "fix": r"(?:fix|repair|correct|mend)\b",
    "refactor": r"(?:refactor|rename|extract|simplify|move|clean up)\b",
    "test": r"(?:test\b|(?:add|write|create) (?:[\w-]+ ){0,2}tests?\b)",
    "docs": r"(?:document\b|(?:add|write|update) (?:[\w-]+ ){0,2}(?:docs|documentation|readme)\b)",
}


class Style(Enum):
    PLAIN = auto()
    LOWER_CASE = auto()
    CONVENTIONAL = auto()


def style_of(history: list[str]) -> Style:
    """That of at least half of these subjects, leaving aside a first commit's."""
    subjects = history[:-1] or history
    conventional = sum(bool(_CONVENTIONAL.match(subject)) for subject in subjects)
    if conventional and 2 * conventional >= len(subjects):
        return Style.CONVENTIONAL
    lower = sum(bool(re.match(r"[a-z]+ ", subject)) for subject in subjects)
    return Style.LOWER_CASE if lower >= 3 and 2 * lower > len(subjects) else Style.PLAIN


def subjects(template: str | None, style: Style, values: dict[str, str]) -> list[str]:
    """The best first, then the others that a hook may prefer. `values` fill the template."""
    title = one_line(values["title"], _LONGEST)
    if template is not None:
        lowered = values | {"title": _in_lower_case(title)}
        found = [_fill(template, values), _fill(template, lowered)]
        if style is Style.CONVENTIONAL and _CONVENTIONAL.match(found[0]):
            found.reverse()
    elif style is Style.CONVENTIONAL:
        found = [_conventional(title, values["type"]), title]
    else:
        plain = _in_lower_case(title) if style is Style.LOWER_CASE else title
        found = [plain, _conventional(title, values["type"])]
    cut = [one_line(subject, width) for width in (_LONGEST, _SHORT) for subject in found]
    return list(dict.fromkeys(cut))


def _fill(template: str, values: dict[str, str]) -> str:
    return re.sub(r"\{(track|id|type|title)\}", lambda key: values[key[1]], template)


def _conventional(title: str, task_type: str) -> str:
    lowered = title[:1].lower() + title[1:]
    if prefix := _CONVENTIONAL.match(lowered):
        return prefix[0] + _in_lower_case(lowered[prefix.end() :])
    by_title = (kind for kind, start in _TYPE_BY_TITLE.items() if re.match(start, title, re.I))
    kind = task_type if re.fullmatch(_TYPES, task_type) else next(by_title, "feat")
    return f"{kind}: {_in_lower_case(title)}"


def _in_lower_case(title: str) -> str:
    """With no full stop. A name such as `README.md` keeps its capitals, in backticks."""
    word, space, rest = title.rstrip(". ").partition(" ")
    if word[:1].isupper() and word[1:] != word[1:].lower():
        return f"`{word}`{space}{rest}"
    return f"{word[:1].lower()}{word[1:]}{space}{rest}"
