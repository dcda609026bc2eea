"""A Conductor project's `tracks.md`, in which each track has a box and a link to its folder."""

import re

from conductor.files import decode
from conductor.plan.formats.markdown.document import parse

# In a heading, a list item or a table's row.
_BOX = re.compile(
    r" *+(?:#++ |(?:[-*+] |\d++\. )++|\|(?:[^|\n]*+\|)*? *+)[ *]*+\[(?P<sign>[ xX~/!?-])\](?!\()"
)
_PATH = r"(?:tracks|archive)/([^\s)\]>*`'\"]+)"
# A title may speak of a path too, so a link's target or a "Link:" comes first.
_LINKS = [re.compile(rf"(?:\]\(|\bLink\W)[^\n]{{0,80}}?{_PATH}"), re.compile(_PATH)]


class Registry:
    def __init__(self, data: bytes, name: str) -> None:
        self._saved = decode(data, name)
        self._document = parse(self._saved.text)
        lines = self._document.prose(0, len(self._document.lines)).split("\n")
        self._boxes = {n: box for n, line in enumerate(lines) if (box := _BOX.match(line))}
        self._lines = lines

    def with_mark(self, track: str, sign: str) -> bytes:
        """Unchanged if the track is not listed."""
        return self._with_marks({n: sign for n in self._boxes if self._is_entry_of(n, track)})

    def differs_only_in_marks(self, other: "Registry") -> bool:
        """Any track's, since several may be running."""
        return self._unmarked() == other._unmarked()

    def _unmarked(self) -> bytes:
        return self._with_marks(dict.fromkeys(self._boxes, " "))

    def _with_marks(self, signs: dict[int, str]) -> bytes:
        lines = list(self._document.source)
        for number, sign in signs.items():
            start, end = self._boxes[number].span("sign")
            lines[number] = lines[number][:start] + sign + lines[number][end:]
        return self._saved.encode("".join(lines))

    def _is_entry_of(self, first: int, track: str) -> bool:
        """By its first link; later ones lead to the tracks that it builds on."""
        entry = [self._lines[first]]
        for number in range(first + 1, len(self._lines)):
            if number in self._boxes or self._lines[number].startswith(("#", "---", "|")):
                break
            entry.append(self._lines[number])
        if link := next(filter(None, (form.search("\n".join(entry)) for form in _LINKS)), None):
            return track in link[1].split("/")
        has_id = re.search(rf"(?i:id)\W{{1,6}}{re.escape(track)}(?![\w-])", "\n".join(entry))
        return bool(has_id) or track in (cell.strip(" `*") for cell in entry[0].split("|"))
