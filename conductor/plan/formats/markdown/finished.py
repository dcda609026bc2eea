"""The ways in which a plan says, without a box, that work is finished."""

import re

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
    rf"(?:(?<!with )(?<!as )(?<!a )(?<!/){_TICK} ?(?:{_DONE})?|"
    rf"[(\[（【]{_TICK}? ?{_DONE}(?: {_TICK}|[ ,:]+\d[^()]{{0,30}})?[)\]）】]|"
    rf"(?:[-–—] )(?-i:DONE|COMPLETED?|Done|Completed)|~~ {_DONE}|"
    rf"[(\[`](?:commit:? |checkpoint: )?`?{_SHA}`?[)\]`]){_ASIDE}[ *_.!]*$",
    re.I,
)
_STATUS = re.compile(
    r"^[ \t>]*+(?:[-*+] )?[*_]*+(?:status|estado|statut|статус|状态|狀態|状態|ステータス|상태)"
    r"[*_]*+ ?[:：][*_ ]*+(.{0,200})",
    re.I | re.M,
)
_SAYS_DONE = re.compile(
    rf"(?:(?:{_TICK}|\[x\]|🟢)[ *_]*+)?`?{_DONE}"
    r"(?:[`*_.! ]*+(?:$|[(（,✅✔✓]|[-–—] |\d|(?:on|in|at) ))|"
    rf"(?:{_TICK}|\[x\])[ *_]*+$",
    re.I,
)
_IN_PART = re.compile(
    r"\b(?:not|partial\w*|partly|except|but|pending|remain\w*|in progress|todo|blocked|needs)\b|"
    r"(?<!10)\d ?%|[❌⬜⏳🚧]",
    re.I,
)
_UNDOES = re.compile(r"\b(?:revert|cherry-pick|backport|port|review|bisect|from|since)\b", re.I)


def names_the_word(title: str) -> bool:
    """A tick alone also serves as an ornament."""
    return bool(re.search(_DONE, title, re.I))


def title_says_done(title: str) -> bool:
    ends = title if len(title) < 300 else f"{title[:100]} {title[-150:]}"
    found = _IN_TITLE.search(ends)
    if not found or _IN_PART.search(found[0]):
        return False
    return not (re.search(_SHA, found[0]) and _UNDOES.search(ends))


def status_says_done(prose: str) -> bool | None:
    """None where there is no `Status` field."""
    if not (field := _STATUS.search(prose)):
        return None
    return bool(_SAYS_DONE.match(field[1])) and not _IN_PART.search(field[1])
