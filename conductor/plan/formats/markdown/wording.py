"""The spellings that plans use for labels, phases, gates and lists that hold no tasks."""

import re
from collections.abc import Container
from typing import NamedTuple

from conductor.plan.formats.markdown.document import split_comments

MARKS = " xX~/\\-!?"
_TASK = r"(?:task|tarefa|tarea|tâche|aufgabe|zadanie|attività|tugas|задача|タスク|任务|任務|작업)"
_NUMBER = r"\d{1,6}[a-z]?(?:[.-]\d{1,6}[a-z]?){0,8}(?:-(?-i:[A-Z])\b)?(?![a-z\d])"
_SEPARATOR = r"(?:[:：.)]|[-–—](?!\w))"
_SHA = r"(?=[a-f]*\d)[0-9a-f]{7,40}"

# What may stand between a box and its label: an emoji, a commit id, tags, or a word such as
# "Completed".
_LEAD = re.compile(
    rf"[^\w\[(`]*(?:[\[(`]?{_SHA}[\])`]? |(?:[(\[](?!T\d)\w{{1,12}}[)\]] ){{1,3}}|"
    r"[A-Z][A-Za-z]{1,11}:? (?=Task(?: [\d.]+)?:))?"
)
_LABELS = [
    re.compile(pattern, re.I)
    for pattern in (
        rf"{_TASK} ?#?(?P<label>(?:[a-z]{{1,3}}[.-]?)?{_NUMBER}|"
        rf"[a-z](?=:))(?P<star>\*(?= ))? ?{_SEPARATOR}?",
        rf"{_TASK} ?(?:[:：]|[-–—] )",
        rf"[\[`]?(?P<label>(?:(?-i:T)-?|task[-_]){_NUMBER})[\]`]? ?{_SEPARATOR}?",
        rf"(?P<label>\d{{1,4}}(?:(?:\.\d{{1,4}}[a-z]?){{1,8}}|"
        rf"(?=[.)])))[.):]?(?P<star>\*)?(?: (?!%)|$){_SEPARATOR}?",
        rf"(?P<label>(?-i:[A-Z]{{1,2}}){_NUMBER}) ?(?:[:：]|[-–—] )",
    )
]
_FIRST_WORD = re.compile(rf"(?:{_TASK} )?`?(?P<label>[\w.-]*\w)`?(?: ?{_SEPARATOR}|$)", re.I)
_PARALLEL = re.compile(r"^((?:\[\w{1,8}\] ?){0,3})(?:\[P\]|\(P\)) ?| (?:\[P\]|\(P\))$")
_COMMIT_SUFFIX = re.compile(rf" [*_]?[\[(`]?(?:commit:? )?{_SHA}[\])`]?[*_]?$")
_STARS = re.compile(r"(`[^`]*`)|(?<![/*])\*\*(?![/*])")

_PHASE = re.compile(
    r"\W*(?:\[.\] )?\W*(?:\w+ )?(?:phase|fase|faza|stage|milestone|sprint|wave|"
    r"étape|etapa|этап|фаза|フェーズ|阶段|階段|단계)"
    r"(?![a-z]) ?(?P<number>\d+(?:\.\d+)?[a-z]?\b|[a-z]\b)?|\W*第.{1,3}(?:阶段|階段)",
    re.I,
)
_NUMBERED = re.compile(r"\W*(?P<number>\d+(?:\.\d+)*)[.):]? ")
_QUALIFIER = (
    r"(?:(?:final|manual|automated|overall|general|additional|implementation|technical|known|open|"
    r"key|"
    r"post[- ]\w+|pre[- ]\w+|phase \S+) ){0,2}"
)
_NEVER_TASKS = re.compile(
    r"(?:acceptance|success|exit|completion|verification|testing) (?:criteri|metrics)|"
    r"definition of done|"
    r"discovered work|open questions|^\W*done when\b|^\W*(?:\d+\. )?(?:risks|notes)\W*$|"
    r"(?<!implementation )(?<!task )(?<!tasks )(?<!progress )(?<!execution )check ?list|"
    r"crit[eéè]r\w+ d\S* ?(?:acei|acep|accep|suc|éxito)|(?:akzeptanz|abnahme|erfolgs)kriterien|"
    r"критерии|"
    r"验收|驗收|成功标准|完成标准|(?<!任务)清单|受け?入れ?(?:基準|条件)|成功基準|完了(?:基準|"
    r"の定義)|チェックリスト|체크리스트",
    re.I,
)
_SELDOM_TASKS = re.compile(
    rf"\W*{_QUALIFIER}(?:verifications?|validation|acceptance|risks?|notes?|quality (?:gate|"
    r"check)s?|out of scope|"
    r"self-review|gate status|verificação|verificación|vérification|notas|riscos|riesgos|проверка|"
    r"риски|"
    r"验证|风险|备注|検証|リスク|備考|검증)(?: steps| plan| gates?| results| commands|"
    r" mitigations?)?"
    r"(?: ?[:：(&/].*| (?:and|for) .*|\W*)$|\W*phase \S+ complete",
    re.I,
)
_GENERIC = re.compile(r"\W*(?:implementation |sub-?)?(?:tasks|steps|to-?do)\W*$", re.I)

_STOCK_GATE = re.compile(
    r"user manual verification|^(?:\w+: )?conductor ?(?:[-–—]+ |: .*verif)", re.I
)
_GATE = re.compile(
    r"^(?:\[\w+\] )*(?:manual|user|human) (?:verification|approval|sign-?off)(?: ?[^\w ]| (?:of|"
    r"for|by|on|in)\b|$)|"
    r"^phase (?:\S+ )?(?:completion )?(?:verification|checkpoint)\b|verification (?:&|"
    r"and) checkpoint",
    re.I,
)
_CITES_WORKFLOW = re.compile(r"[(（][^()]{0,70}workflow\.md")
_ABOUT_CHECKING = re.compile(
    r"proto[ckł]|протокол|v[eé]rif|weryf|valid|manu[ae]l|prüf|провер|checkpoint|[验検確검]", re.I
)
_DEFERRED = re.compile(
    r"[(\[*_—–] ?(?i:deferred|postponed)\b|\bDEFERRED\b|\b(?i:deferred (?:to|until))\b"
)


class Caption(NamedTuple):
    """The first line of a task, taken apart."""

    title: str
    label: str | None = None
    says_task: bool = False
    is_parallel: bool = False
    is_optional: bool = False


def plain(line: str) -> str:
    """A line without comments, bold marks and spare spaces."""
    text = split_comments(line)[0]
    if "**" in text:
        text = _STARS.sub(lambda match: match[1] or "", text)
    return " ".join(text.split())


def read_caption(line: str, node_ids: Container[str]) -> Caption:
    text = plain(line)
    lead = _LEAD.match(text[:200])
    starts = (0, lead.end()) if lead and lead.end() else (0,)
    found = next(
        (m for start in starts for form in _LABELS if (m := form.match(text, start))), None
    )
    named = _FIRST_WORD.match(text[:200])
    if named and named["label"] in node_ids and not (found and found.end() > named.end()):
        found = named
    parts = found.groupdict() if found else {}
    rest = text[found.end() :].strip() if found else text
    title, parallel_marks = _PARALLEL.subn(lambda match: match[1] or "", rest)
    return Caption(
        title=_COMMIT_SUFFIX.sub("", title) or text,
        label=parts.get("label"),
        says_task=bool(found and found.re in _LABELS[:3]),
        is_parallel=bool(parallel_marks)
        or bool(found and re.search(r"[\[(]P[\])]", text[: found.start()])),
        is_optional=bool(parts.get("star")),
    )


def names_phase(heading: str) -> bool:
    return bool(_PHASE.match(heading[:200]))


def phase_number(heading: str) -> str | None:
    match = _PHASE.match(heading[:200]) or _NUMBERED.match(heading[:200])
    return match["number"].lower() if match and match["number"] else None


def is_generic(heading: str) -> bool:
    return bool(_GENERIC.match(heading[:200]))


def lists_checks(heading: str) -> bool:
    """Are the boxes under this heading things to confirm, not work to hand out?"""
    return bool(_NEVER_TASKS.search(heading[:200]) or _SELDOM_TASKS.match(heading[:200]))


def is_stock_gate(title: str) -> bool:
    """In the words of Conductor's own template, which no step of a task would use."""
    return bool(_STOCK_GATE.search(title[:500]))


def is_gate(title: str) -> bool:
    cites_protocol = _CITES_WORKFLOW.search(title) and _ABOUT_CHECKING.search(title)
    return is_stock_gate(title) or bool(cites_protocol or _GATE.search(title))


def says_deferred(title: str) -> bool:
    return bool(_DEFERRED.search(title))
