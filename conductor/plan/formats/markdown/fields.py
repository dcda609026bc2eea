"""What a node, a comment or a line of prose says about a task."""

import re
from collections.abc import Iterator
from itertools import takewhile
from typing import Any

from conductor import lock_names
from conductor.durations import parse_duration, parse_estimate
from conductor.errors import ConductorError, PlanError, nearest
from conductor.plan.formats.markdown.criteria import criteria_in
from conductor.plan.formats.markdown.document import split_comments
from conductor.plan.formats.markdown.wording import plain
from conductor.plan.model import Reference, Remark, Task

_TEXTS = ("run", "verify", "agent", "model")
_KEYS = (
    *_TEXTS,
    *(
        "id",
        "name",
        "type",
        "phase",
        "files",
        "deps",
        "depends",
        "depends_on",
        "lands_with",
        "gate",
        "review",
        "blocking",
        "contract",
    ),
    *("acceptance", "task_instructions", "timeout", "stale_after", "retries", "estimated_duration"),
)
_SYNONYMS = {
    **dict.fromkeys(
        [
            "depends_on",
            "dependson",
            "dependencies",
            "needs",
            "requires",
            "blocked_by",
            "from-edges",
        ],
        "deps",
    ),
    "title": "name",
    "estimate": "estimated_duration",
}
_FREE_TEXTS = ("run", "verify", "acceptance", "task_instructions", "name", "contract")
_KEY_VALUE = re.compile(r"([A-Za-z][\w -]{0,30}?) *:(.*)", re.S)
_NEXT_KEY = re.compile(r"[,;|]\s++(?=[A-Za-z][a-z_-]{1,20}:\s)")
_LIST_ITEM = re.compile(r"""\s*+(?:"([^"]*+)"|'([^']*+)'|((?:\{[^{}]*+\}|\([^()]*+\)|[^,\n])++))""")
_NOTHING = re.compile(r"\W*+(?:$|(?:none|nothing|n/a|no dependenc\w+)\b|なし|无)", re.I)
_PLAINLY_NOTHING = re.compile(r"[-–—]|\W*+\w(?:(?!after|once|but|except|within|phase).)*+", re.I)
_VAGUE = re.compile(
    r"\b(?:all(?! (?:of )?phase)|every\w*|previous|prior|above|earlier|etc)\b", re.I
)

_FIELD = re.compile(r"[ \t]*+(?:[-*+] ++)?[*_]*+([^\W\d_][^:：*`\n]{1,30}?)[*_]*+ ?[:：][*_]*+(.*)")
_FILE_FIELDS = re.compile(
    r"(?:\w+ )?files?(?:\(s\)| to [\w/ ]+| \w+ed)?|create|modify|tests?|delete|対象ファイル|文件",
    re.I,
)
_DEPENDENCY_FIELDS = re.compile(
    r"depends(?:[ _-]on)?|dependenc(?:y|ies)|deps|blocked[ _-]by|依赖|依存", re.I
)
# These as often list tools or knowledge, so they count only with a task's number, or with "none".
_NEEDS_FIELDS = re.compile(
    r"prerequisites?|requires|needs|after|depende de|depend[eê]ncias|dépend de|dépendances|"
    r"abhängigkeiten|зависимости|зависит от|依賴|依赖(?:任务|关系)|依存関係|"
    r"前置(?:任务|依赖)?|의존성?",
    re.I,
)
_OPENS_WITH_A_TASK = re.compile(r"[\s*`]*+(?:(?:tasks?|steps?) |T-?|#)\d", re.I)
_DEPENDENCY_ASIDE = re.compile(
    r"(?:[(（\[] ?|[,;.—–*-] |^ *+)(?:depends on|blocked by|依赖):? ?([^()（）\[\]]{1,300})|"
    r"\b(?:depends|dependencies|deps): ?((?:T|Task )?\d[^()\[\]]{0,300})|"
    r"\((?:after|requires|needs) ((?:T|Task )\d[^()]{0,300})\)",
    re.I,
)
_WRAPPED = re.compile(r"[ \t]*+(?![-*+] |\d+[.)] )\S")
_LINK = re.compile(r"\[([^\[\]]{1,300})\]\([^()]{0,300}\)")
_EXTENSIONS = (
    "c cc cfg conf cpp cs csproj css dart env ex exs go gradle h hpp html ini java js json jsx kt "
    "kts lock lua "
    "md mjs php proto ps1 py rb rs scss sh sql svelte swift tf toml ts tscn tsx txt vue xml yaml "
    "yml"
)
# Letters of scripts that put spaces between words; a bracket only as a whole segment, as in
# app/(auth)/a.tsx.
_PATH = re.compile(r"(?:[\wÀ-ӿ.*@+$\[\]{}/\\~:-]|(?<=/)\([\w.-]+\)(?=/))+", re.A)
_FILE_NAME = re.compile(
    rf"[\w.*-]*\.(?:{_EXTENSIONS.replace(' ', '|')})|Makefile|Dockerfile|\.\w+(?:ignore|config)"
)
_NOT_FILES = re.compile(r"(?:Node|Next|Vue|Nuxt|React|Express|Three|D3|Chart)\.js")
_DESIGN_DOCUMENTS = {
    "plan.md",
    "spec.md",
    "tasks.md",
    "research.md",
    "data-model.md",
    "quickstart.md",
}


def key_values(comments: list[tuple[int, str]], first_line: int) -> Iterator[tuple[str, str, int]]:
    for offset, comment in comments:
        # One comment may hold several, as in `deps: 1.1, parallel: pg-2`. Free text takes all that
        # follows.
        ends = [(separator.start(), separator.end()) for separator in _NEXT_KEY.finditer(comment)]
        start = 0
        for end, following in [*ends, (len(comment), len(comment))]:
            if not (match := _KEY_VALUE.match(comment, start, end)):
                break
            key = re.sub("[ -]", "_", match[1].lower())
            yield (
                key,
                comment[match.start(2) : None if key in _FREE_TEXTS else end].strip(),
                first_line + offset,
            )
            if key in _FREE_TEXTS:
                break
            start = following


def as_list(value: Any) -> list[str]:
    """A YAML list, or text with commas."""
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        return [item.strip() for item in value if item.strip()]
    text = _as_text(value)
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    if re.fullmatch(r"(?is)(?:none|nothing|n/a|-)?\s*+(?:\([^()]*\)|(?<= )[—–-] .*)?", text):
        return []
    return [
        item
        for match in _LIST_ITEM.finditer(text)
        if (item := match[match.lastindex or 0].strip(" `"))
    ]


def _as_text(value: Any) -> str:
    if value is not None and not isinstance(value, str):
        raise ConductorError("this must be text. Put it in quotes.")
    return (value or "").strip()


def _as_prose(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_as_prose(item)}" for key, item in value.items())
    return (
        "\n".join(f"- {_as_prose(item)}" for item in value)
        if isinstance(value, list)
        else _as_text(value)
    )


def _as_flag(value: Any) -> bool:
    word = _as_text(value).lower()
    if word not in ("true", "yes", "false", "no"):
        raise ConductorError(f"'{word}' is neither true nor false. Write one of the two.")
    return word in ("true", "yes")


def references(value: Any, line: int) -> list[Reference]:
    return [
        Reference(_without_aside(item) if "(" in item else item, line) for item in as_list(value)
    ]


class FieldReader:
    def __init__(self, root: str, warnings: list[Remark]) -> None:
        self._root = root
        self._warnings = warnings

    def set(self, task: Task, key: str, value: Any, line: int) -> None:
        """Takes a key of a node or a comment."""
        try:
            self._set(task, _SYNONYMS.get(key, key), value, line)
        except ConductorError as error:
            raise PlanError(line, f"{key}: {error}") from None

    def _set(self, task: Task, key: str, value: Any, line: int) -> None:
        if key in _TEXTS:
            setattr(task, key, _as_text(value) or None)
        elif key == "id":
            task.id = _as_text(value).strip("\"'")
        elif key == "name":
            task.wording = task.wording or " ".join(_as_prose(value).split())
        elif key == "type":
            task.type = _as_text(value).lower() or "code"
        elif key in ("acceptance", "task_instructions", "contract"):
            setattr(task, key, _as_prose(value))
        elif key == "files":
            task.files += [
                lock_names.normalize(item, self._root)
                for item in map(_without_aside, as_list(value))
            ]
            task.declares_files = True
        elif key == "deps":
            task.deps = (task.deps or []) + references(value, line)
        elif key == "depends":
            task.depends += references(value, line)
        elif key == "lands_with":
            task.lands_with += references(value, line)
            task.lands_alone = not task.lands_with
        elif key == "gate":
            task.gate, task.declares_gate = _as_flag(value), True
        elif key == "blocking":
            task.is_blocking = self._lenient_flag(key, value, line) is not False
        elif key == "added":
            task.is_added = task.keeps_order = True
        elif key == "guessed":
            task.has_guessed_deps = True
        elif key == "review":
            task.review = self._lenient_flag(key, value, line)
        elif key in ("timeout", "stale_after"):
            if not (seconds := parse_duration(_as_text(value))):
                raise ConductorError("it must be above zero.")
            setattr(task, key, seconds)
        elif key == "retries":
            if not re.fullmatch("[0-9]{1,6}", _as_text(value)):
                raise ConductorError(f"'{value}' will not do. Give a whole number from 0.")
            task.retries = int(value)
        elif key == "estimated_duration":
            self._set_estimate(task, _as_prose(value), line)
        elif key != "phase" and (meant := nearest(key, _KEYS, cutoff=0.8)):
            self._warnings.append(
                Remark(line, f"unknown key '{key}' is ignored. Did you mean '{meant}'?")
            )

    def _lenient_flag(self, key: str, value: Any, line: int) -> bool | None:
        try:
            return _as_flag(value)
        except ConductorError as error:  # people also leave remarks in this form
            self._warnings.append(Remark(line, f"`{key}` is ignored: {error}"))
            return None

    def _set_estimate(self, task: Task, text: str, line: int) -> None:
        try:
            task.estimated_duration = parse_estimate(text)
        except ConductorError as error:  # only a hint, so no reason to refuse the plan
            self._warnings.append(Remark(line, f"the estimate is ignored: {error}"))

    def read_text(self, task: Task, text: str, step_columns: dict[int, int]) -> None:
        """Takes the comments and fields of a task's text.

        `step_columns` gives each step's indent by line.
        """
        prose, comments = split_comments(text)
        lines = text.split("\n")
        step_indent, of_steps = None, set()
        for offset, line in enumerate(lines):
            step_indent = step_columns.get(task.line + offset, step_indent)
            is_beneath = step_indent is not None and len(line) - len(line.lstrip()) > step_indent
            if is_beneath or task.line + offset in step_columns:
                of_steps.add(task.line + offset)
        for key, value, number in key_values(comments, task.line):
            if number not in of_steps or key == "files":
                self._set_by_comment(task, key, value, number)
            elif key in _KEYS:
                self._warnings.append(
                    Remark(number, f"'{key}' is ignored on a step. Move it to the task.")
                )
        prose_lines = prose.split("\n")
        # The title with the lines that it wraps onto.
        wrapped = takewhile(
            lambda line: _WRAPPED.match(line) and not _FIELD.match(line), prose_lines[1:]
        )
        opening = " ".join(
            [task.wording, *([] if text.lstrip().startswith("#") else map(plain, wrapped))]
        )
        _read_asides(task, opening, task.line)
        if re.match(r"T-?\d", task.label or ""):
            named = _paths_in(re.sub(r"\b(?:per|see|from) `?(?:contracts/)\S+", "", opening))
            self._add_prose_paths(
                task, [path for path in named if path not in _DESIGN_DOCUMENTS], None
            )
        self._read_fields(task, prose_lines)
        task.acceptance_in_text = criteria_in(prose_lines[1:])

    def _set_by_comment(self, task: Task, key: str, value: str, line: int) -> None:
        """A node's `name` and `phase` only fill in for a task that has no box. These do more."""
        if _SYNONYMS.get(key, key) == "name":
            task.name = " ".join(value.split()).strip("\"'")
        elif key == "phase":
            task.named_phase = value.strip("\"'")
        else:
            self.set(task, key, value, line)

    def _read_fields(self, task: Task, lines: list[str]) -> None:
        list_indent = None  # set while the bullets under a bare "Files:" go on
        for number, line in enumerate(lines[1:], task.line + 1):
            field = _FIELD.match(line)
            name, value = (field[1], field[2].strip(" _")) if field else ("", "")
            indent = len(line) - len(line.lstrip())
            is_bullet = bool(re.match(r"[-*+] (?!\[.\])", line.lstrip()))
            if _states_dependencies(name, value):
                value = value or _list_beneath(lines, number - task.line)
                is_nothing = _NOTHING.match(value[:200])
                if not is_nothing:
                    task.depends.append(Reference(value[:300], number, is_prose=True))
                is_plain = _PLAINLY_NOTHING.fullmatch(value) if is_nothing else len(value) <= 300
                task.lists_all_it_needs = bool(is_plain) and not _VAGUE.search(value[:300])
            elif list_indent is not None and is_bullet and indent >= list_indent:
                self._add_prose_paths(task, _paths_in(line.lstrip()[2:], quoted_first=True), number)
            elif _FILE_FIELDS.fullmatch(name):
                self._add_prose_paths(task, _paths_in(value, quoted_first=True), number)
                list_indent = None if value else indent + is_bullet
            elif line.strip():
                list_indent = None
                if is_bullet and re.match(
                    r"(?i)[-*+] \W*depends on\W+(?:T|Task |Phase )?\d", line.lstrip()
                ):
                    _read_asides(task, plain(line), number)

    def _add_prose_paths(self, task: Task, paths: list[str], line: int | None) -> None:
        for path in paths:
            try:
                task.inferred_files.append(lock := lock_names.normalize(path, self._root))
                task.files.append(lock)
            except ConductorError:
                if line:
                    self._warnings.append(
                        Remark(line, f"'{path}' is outside the project and is not locked.")
                    )


def _states_dependencies(name: str, value: str) -> bool:
    if _NEEDS_FIELDS.fullmatch(name):
        return bool(value and (_OPENS_WITH_A_TASK.match(value) or _NOTHING.match(value[:200])))
    return bool(_DEPENDENCY_FIELDS.fullmatch(name))


def _list_beneath(lines: list[str], field: int) -> str:
    """The bullets under a field that has no value on its line."""
    indent = len(lines[field]) - len(lines[field].lstrip())
    indent += lines[field].lstrip().startswith(("- ", "* ", "+ "))
    bullet = re.compile(rf"[ \t]{{{indent},}}+[-*+] (?!\[.\])")
    below = takewhile(bullet.match, lines[field + 1 : field + 30])
    return ", ".join(line.lstrip()[2:] for line in below)


def _read_asides(task: Task, text: str, line: int) -> None:
    for aside in _DEPENDENCY_ASIDE.finditer(text):
        if not _NOTHING.match(named := aside[aside.lastindex or 0]):
            task.depends.append(Reference(named, line, is_prose=True))


def _without_aside(item: str) -> str:
    """`a.py:10-20 (delete)` is `a.py`."""
    if item.lower().startswith(lock_names.RESOURCE):
        return item
    return re.sub(r"(?::L?\d+(?:[-,]\d+)*)?`?(?: \([^()/]*\))?$", "", item[:2000], count=1) or item


def _paths_in(text: str, quoted_first: bool = False) -> list[str]:
    """The words of a sentence that are plainly paths."""
    pieces = _LINK.sub(r"\1", text).split("`")
    quoted = [piece for piece in pieces[1::2] if " " not in piece]
    bare = [] if quoted and quoted_first else _PATH.findall(" ".join(pieces[::2]))
    found = []
    for word in [*quoted, *(word.rstrip(".:") for word in bare)]:
        path = re.sub(r"(?::+[\w,-]*)+$", "", word[:1000]).replace("\\", "/")
        name = path.rpartition("/")[2]
        if "://" in path or _NOT_FILES.fullmatch(name) or not re.search(r"\w", path):
            continue
        is_nested = "/" in path and (not name or "*" in name or re.search(r"\.[A-Za-z]\w*$", name))
        is_named_folder = "/" in path and quoted_first and word in quoted
        if is_nested or is_named_folder or _FILE_NAME.fullmatch(name):
            found.append(path)
    return found
