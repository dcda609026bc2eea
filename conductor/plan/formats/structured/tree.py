"""JSON and YAML as values that know their place in the text. Every scalar is text."""

import json
import re
from bisect import bisect_right
from dataclasses import dataclass, field

from conductor.errors import PlanError
from conductor.files import plain_spaces
from conductor.plan.model import MAX_DEPTH
from conductor.text import printable

_JSON_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|[{}\[\]]|[^\s,:{}\[\]"]++')
_JSON_START = re.compile(r'\s*+(?:\[\s*+)?\{\s*+"')
_FRONT_MATTER = re.compile(r"\s*+(?:<!--[^\r\n]*-->\s*+)?---[^\S\r\n]*+(?=[\r\n])")
_FRONT_MATTER_END = re.compile(r"(?<=[\r\n])---[^\S\r\n]*+(?=[\r\n]|$)")
# Agents write sentences here without quotes, in which YAML would see a key or a comment.
_SENTENCE = re.compile(
    r"""(?<=[\r\n])([ -]*+(?:content|name|overview): ++)(?!["'|>]|\[\])([^\r\n]*\S)"""
)


@dataclass(slots=True)
class Node:
    start: int
    end: int
    text: str = ""  # of a scalar
    items: "list[Node]" = field(default_factory=list)
    keys: "dict[str, Node]" = field(default_factory=dict)

    def said(self, key: str) -> str:
        """The value as text for a reader; empty if there is none."""
        return self.keys[key].as_prose() if key in self.keys else ""

    def listed(self, *keys: str) -> "list[Node]":
        """The items under these keys. A lone scalar is a list of one."""
        found = (self.keys[key] for key in keys if key in self.keys)
        return [item for node in found for item in ([node] if node.text else node.items)]

    def as_prose(self) -> str:
        lines = [f"- {item.as_prose()}" for item in self.items]
        lines += [f"{key}: {said}" for key, node in self.keys.items() if (said := node.as_prose())]
        return "\n".join(line.replace("\n", "\n  ") for line in lines) or self.text.strip()


class Lines:
    """Finds the line of a place in a text."""

    def __init__(self, text: str) -> None:
        self._starts = [0, *(end.end() for end in re.finditer(r"\r\n?|\n", text))]

    def at(self, place: int) -> int:
        return bisect_right(self._starts, place)


def line_end_of(text: str) -> str:
    return found[0] if (found := re.search(r"\r\n?|\n", text)) else "\n"


def indent_at(text: str, place: int) -> str:
    """The white space that begins the line."""
    line = text[max(text.rfind("\n", 0, place), text.rfind("\r", 0, place)) + 1 : place]
    return line[: len(line) - len(line.lstrip())]


class _Builder:
    def __init__(self, text: str) -> None:
        self._text = text
        self.top = Node(0, 0)
        self._open: list[tuple[Node, list[Node] | None]] = [(self.top, None)]

    def add(self, node: Node) -> None:
        parent, keys_and_values = self._open[-1]
        (parent.items if keys_and_values is None else keys_and_values).append(node)

    def begin(self, start: int, is_table: bool) -> None:
        if len(self._open) > MAX_DEPTH:
            message = f"nested more than {MAX_DEPTH} deep. Flatten it."
            raise PlanError(Lines(self._text).at(start), message)
        self.add(node := Node(start, start))
        self._open.append((node, [] if is_table else None))

    def finish(self, end: int) -> None:
        node, pairs = self._open.pop()
        node.end = end
        if pairs:
            node.keys = {key.text: value for key, value in zip(*[iter(pairs)] * 2, strict=False)}


def is_json(name: str, text: str) -> bool:
    return name.lower().endswith((".json", ".jsonl")) or bool(_JSON_START.match(text))


def read_json(text: str) -> Node:
    text = text.rstrip("\x1a")
    builder = _Builder(text)
    try:
        json.loads(plain_spaces(text), parse_int=str, strict=False)
    except json.JSONDecodeError as error:
        message = f"not valid JSON: {error.msg} (column {error.colno}). Mend it there."
        raise PlanError(Lines(text).at(error.pos), message) from None
    except RecursionError:
        raise PlanError(1, f"nested more than {MAX_DEPTH} deep. Flatten it.") from None
    for token in _JSON_TOKEN.finditer(text):
        word = token[0]
        if word in "{[":
            builder.begin(token.start(), is_table=word == "{")
        elif word in "}]":
            builder.finish(token.end())
        elif word[0] == '"':
            said = json.loads(word, strict=False) if "\\" in word else word[1:-1]
            builder.add(Node(*token.span(), printable(said)))
        else:
            builder.add(Node(*token.span(), "" if word == "null" else word.removesuffix(".0")))
    return builder.top.items[0]


def front_matter(text: str) -> tuple[int, int] | None:
    """The span between its two lines of dashes."""
    opening = _FRONT_MATTER.match(text)
    closing = _FRONT_MATTER_END.search(text, opening.end()) if opening else None
    return (opening.end(), closing.start()) if opening and closing else None


def read_yaml(text: str, start: int, end: int) -> Node:
    """Of that part of the text, which begins with a line end."""
    import yaml

    part = plain_spaces(text[start:end])
    masked = _SENTENCE.sub(lambda found: found[1] + "x" * len(found[2]), part)
    builder = _Builder(text)
    try:
        for event in yaml.parse(masked, yaml.BaseLoader):
            assert event.start_mark and event.end_mark
            first, last = event.start_mark.index, event.end_mark.index
            if isinstance(event, yaml.CollectionStartEvent):
                builder.begin(start + first, isinstance(event, yaml.MappingStartEvent))
            elif isinstance(event, yaml.CollectionEndEvent):
                builder.finish(start + last)
            elif isinstance(event, yaml.ScalarEvent):
                said = event.value
                if part[first:last] != masked[first:last] or not event.style:
                    said = " ".join(part[first:last].split())
                is_null = not event.style and said in ("null", "~")
                builder.add(Node(start + first, start + last, "" if is_null else printable(said)))
            elif isinstance(event, yaml.AliasEvent):
                message = "a YAML alias has no place for a mark of its own. Write its value out."
                raise PlanError(Lines(text).at(start + first), message)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = mark.index if mark else getattr(error, "position", 0)
        problem = getattr(error, "problem", None) or "a control character"
        message = f"the front matter is not valid YAML: {problem}. Put that value in quotes."
        raise PlanError(Lines(text).at(start + place), message) from None
    return builder.top.items[0] if builder.top.items else builder.top


def with_json_item(text: str, item: dict[str, object], beside: Node, is_above: bool) -> str:
    """With the item in the list of `beside`, and laid out like it."""
    indent, line_end = indent_at(text, beside.start), line_end_of(text)
    inner = indent_at(text, next(iter(beside.keys.values()), beside).start)
    step = inner.removeprefix(indent) or None
    written = json.dumps(item, indent=step, ensure_ascii=False).replace("\n", line_end + indent)
    comma = f",{line_end}{indent}"
    if is_above:
        return text[: beside.start] + written + comma + text[beside.start :]
    return text[: beside.end] + comma + written + text[beside.end :]
