"""The ways in which a plan says, without a box, that work is finished."""

import re
from collections.abc import Iterable

_TICK = "(?:[✅✔✓☑]\ufe0f?)"
_DONE = (
    r"(?:done|completed?|finished|implemented|merged|shipped|conclu[ií]d[oa]|completad[oa]|"
    r"terminée?|erledigt|готово|выполнено|завершено|已完成|完成|完了|완료)"
)
_SHA = r"(?=[a-f]*\d)(?=\d*[a-f])[0-9a-f]{7,40}"
_ASIDE = r"(?: ?\([^()]{0,80}\)| [-–—] .{0,80}|,? (?:on |in )?`?\d[\w:/ -]{5,20}`?)?"
# At either end of the title. In its middle, a tick or the word is what the task is about.
_IN_TITLE = re.compile(
    rf"^(?:(?:\w+ )?[A-Z-]{{0,5}}\d[\w.]* ?[:.—–-]? )?"
    rf"(?:{_TICK}(?! ?(?:/|icon|emoji|mark))|[(\[]{_DONE}[)\]])|"
    rf"(?:(?<!\bwith )(?<!\bas )(?<!\ba )(?<!/){_TICK} ?(?:{_DONE})?|"
    rf"[(\[（【]{_TICK}? ?{_DONE}(?: {_TICK}|[ ,:]+\d[^()]{{0,30}})?[)\]）】]|"
    rf"(?:[-–—] )(?-i:DONE|COMPLETED?|Done|Completed)|: (?-i:DONE|COMPLETED?)|~~ {_DONE}|"
    r"^(?:\S+ ){0,2}(?<=[\d:.] )~~[^~]+~~|^~~[^~]+~~|"
    rf"[(\[`](?:commit:? |checkpoint: )?`?{_SHA}`?[)\]`]){_ASIDE}[ *_.!]*$",
    re.I,
)
# No title matches the above without one of these, and they are much quicker to look for.
_SIGN = re.compile(rf"{_TICK}|[(（【`~]|\[(?!.\])|.[-–—] |: (?:DONE|COMPLETE)")
_STATUS_WORD = r"[*_]*+(?:status|estado|statut|статус|状态|狀態|状態|ステータス|상태)[*_]*+"
# On a line of its own, among other fields, or as a row of a table of fields.
_STATUS = re.compile(
    rf"(?:(?:^[ \t>]*+(?:[-*+] )?|[|·•] (?=\*\*)){_STATUS_WORD} ?[:：]|"
    rf"^\| *+(?!(?-i:[a-z])){_STATUS_WORD} *+\|(?=[^|\n]*+\|$))"
    r"[*_ ]*+((?:(?! ?[|·•] ?(?:\*\*|$)).){0,200})",
    re.I | re.M,
)
_SAYS_DONE = re.compile(
    rf"(?:(?:{_TICK}|\[x\]|🟢)[ *_]*+)?`?{_DONE}"
    r"(?:[`*_.! ]*+(?:$|[(（,✅✔✓]|[-–—] |\d|(?:on|in|at) ))|"
    rf"(?:{_TICK}|\[x\])[ *_]*+$",
    re.I,
)
# As the first line under a heading: "✅ Done", or "Completed: 2025-01-02".
_OPENS_DONE = re.compile(
    rf"[\s>*_]*+(?:{_TICK}[ *_]*+{_DONE}[*_]*+{_ASIDE}|{_DONE}(?: on)?[*_: ]++\d{{4}}-\d\d-\d\d)"
    r"[*_. ]*+(?:\n|$)",
    re.I,
)
_IN_PART = re.compile(
    r"\b(?:not|partial\w*|partly|except|but|pending|remain\w*|in progress|todo|blocked|needs)\b|"
    r"(?<!10)\d ?%|[❌⬜⏳🚧]",
    re.I,
)
_NAME = re.compile(r"\W*+(task|step|phase|stage) (\d++(?:\.\d++)*+[a-z]?)(?![\w-])", re.I)
_UNDOES = re.compile(r"\b(?:revert|cherry-pick|backport|port|review|bisect|from|since)\b", re.I)


def names_the_word(title: str) -> bool:
    """A tick alone also serves as an ornament."""
    return bool(re.search(_DONE, title, re.I))


def title_says_done(title: str) -> bool:
    ends = title if len(title) < 300 else f"{title[:100]} {title[-150:]}"
    found = _SIGN.search(ends) and _IN_TITLE.search(ends)
    if not found or _IN_PART.search(found[0]):
        return False
    return not (re.search(_SHA, found[0]) and _UNDOES.search(ends))


def status_says_done(prose: str) -> bool | None:
    """None where there is no `Status` field, nor a line in its place."""
    if not (field := _STATUS.search(prose)):
        opening = _OPENS_DONE.match(prose)
        return True if opening and not _IN_PART.search(opening[0]) else None
    return _is_done(field[1].strip())


def _is_done(status: str) -> bool:
    return bool(_SAYS_DONE.match(status)) and not _IN_PART.search(status)


def done_in_tables(lines: Iterable[str]) -> set[tuple[str, str]]:
    """What a table with a status column calls finished, each as `named_by` gives it."""
    done: set[tuple[str, str]] = set()
    open_: set[tuple[str, str]] = set()
    header: list[str] = []
    for line in lines:
        if not line.startswith("|"):
            header = []
            continue
        cells = [cell.strip(" *") for cell in line[:1000].strip("| ").split("|")]
        header = header or cells
        # The word stands in the cell, or above it.
        if name := named_by(cells[0]) or named_by(f"{header[0]} {cells[0]}"):
            for title, cell in zip(header, cells, strict=False):
                if re.fullmatch(_STATUS_WORD, title, re.I):
                    (done if _is_done(cell) else open_).add(name)
    return done - open_


def named_by(heading: str) -> tuple[str, str] | None:
    """`("task", "2")` for "Task 2: Bake"."""
    found = _NAME.match(heading)
    return (found[1].lower(), found[2].lower()) if found else None
