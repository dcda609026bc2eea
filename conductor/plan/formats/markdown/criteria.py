"""Finds the acceptance criteria in a task's prose."""

import re
import textwrap
from itertools import takewhile

_CAPTION = re.compile(
    r"[ \t]*+(?:[-*+] (?:\[.\] )?|#++ )?[*_]*+"
    r"(?:acceptance(?: criteri(?:a|on)| tests?)?|ac|success criteria|done(?: when)?|"
    r"definition of done|crit[eéè]r\w+ d\S* ?(?:acei|acep|accep)\w+|akzeptanzkriterien|"
    r"验收(?:标准|条件)?|受け?入れ?(?:基準|条件))"
    r"[*_]*+ ?(?:[:：][*_]*+(?P<rest>.*)|$)",
    re.I,
)
_ITEM = re.compile(r"[ \t]*+(?:[-*+]|\d+[.)]) ")
_MOST_LINES = 100


def criteria_in(lines: list[str]) -> str:
    """What follows each caption such as "Acceptance:", on its line and in the list beneath it."""
    found = []
    for number, line in enumerate(lines):
        if caption := _CAPTION.match(line):
            rest = (caption["rest"] or "").strip()
            below = _lines_under(
                line, lines[number + 1 : number + _MOST_LINES], has_text=bool(rest)
            )
            found += [rest, textwrap.dedent("\n".join(below))]
    return "\n".join(filter(None, found))


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _lines_under(caption: str, following: list[str], has_text: bool) -> list[str]:
    filled = (line.rstrip() for line in following if line.strip())
    if caption.lstrip().startswith("#"):
        return list(takewhile(lambda line: not line.lstrip().startswith("#"), filled))
    takes_list_beside_it = not has_text and not _ITEM.match(caption)

    def belongs(line: str) -> bool:
        is_item_beside = _indent(line) == _indent(caption) and bool(_ITEM.match(line))
        return _indent(line) > _indent(caption) or (takes_list_beside_it and is_item_beside)

    return list(takewhile(belongs, filled))
