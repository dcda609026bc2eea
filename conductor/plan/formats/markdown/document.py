"""A markdown file as lines and a flat list of the blocks that matter to a plan. Knows no task."""

import re
from dataclasses import dataclass, field
from functools import cache

from markdown_it import MarkdownIt
from markdown_it.rules_block import StateBlock, html_block

from conductor.errors import PlanError
from conductor.files import plain_spaces
from conductor.plan.model import MAX_DEPTH

_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_FENCE = re.compile(r"[ \t]*+(`{3,}+)[ \t]*+([^`\s]*+)[^`]*+$")
_OPENING = re.compile(r"`++|<!--")
_CONTAINERS = ("list_item", "blockquote")


@dataclass
class Block:
    kind: str  # heading, item, paragraph, fence, code or comment
    start: int  # index of its first line
    end: int
    depth: int  # list items around it
    is_quoted: bool
    text: str = ""
    level: int = 0  # of a heading
    info: str = ""  # of a fence


@dataclass
class Document:
    source: list[str]  # as saved, with line ends
    lines: list[str]  # without line ends, with plain spaces; columns match `source`
    blocks: list[Block] = field(default_factory=list)
    code_lines: set[int] = field(default_factory=set)

    def verbatim(self, start: int, end: int) -> str:
        return (
            "\n".join(line.rstrip("\r\n") for line in self.source[start:end]).strip("\n").rstrip()
        )

    def prose(self, start: int, end: int) -> str:
        """The lines with code blocks blanked."""
        return "\n".join("" if n in self.code_lines else self.lines[n] for n in range(start, end))


def split_lines(text: str) -> list[str]:
    return _LINE.findall(text)


def split_comments(text: str) -> tuple[str, list[tuple[int, str]]]:
    """The text without its comments, and each comment with its line. One in a code span is text."""
    if "<!--" not in text:
        return text, []
    kept, comments = [], []
    copied = position = line = line_end = 0
    unclosed: set[str] = set()
    while opening := _OPENING.search(text, position):
        position = opening.end()
        if opening[0] == "<!--":
            close = text.find("-->", position)
            if close < 0:
                break
            body = text[position:close]
            line += text.count("\n", copied, opening.start())
            comments.append((line, body.strip()))
            line += body.count("\n")
            kept += [text[copied : opening.start()], "\n" * body.count("\n")]
            copied = position = close + 3
            continue
        if position > line_end:
            line_end, unclosed = text.find("\n", position) % (len(text) + 1), set()
        close = -1 if opening[0] in unclosed else text.find(opening[0], position, line_end)
        if close < 0:
            unclosed.add(opening[0])
        else:
            position = close + len(opening[0])
    return "".join([*kept, text[copied:]]), comments


def _long_comment(state: StateBlock, start: int, end: int, silent: bool) -> bool:
    """Only a comment of several lines is a block. Other HTML would swallow the boxes under it."""
    line = state.src[state.bMarks[start] + state.tShift[start] : state.eMarks[start]]
    return line.startswith("<!--") and "-->" not in line and html_block(state, start, end, silent)


@cache
def _parser() -> MarkdownIt:
    parser = MarkdownIt("commonmark", {"maxNesting": 2 * MAX_DEPTH + 10})
    parser.disable(["inline", "text_join", "reference"])
    parser.block.ruler.at("html_block", _long_comment, {"alt": ["paragraph", "blockquote"]})
    return parser


def _without_front_matter(lines: list[str]) -> list[str]:
    if (
        len(lines) > 2
        and lines[0].strip() in ("---", "+++")
        and re.match(r"[\w-]+ *[:=]", lines[1])
    ):
        for number, line in enumerate(lines[1:], 1):
            if line.strip() in (lines[0].strip(), "..."):
                return [""] * (number + 1) + lines[number + 1 :]
    return list(lines)


def _hide_inner_fences(lines: list[str]) -> None:
    """People nest fences of equal length in a markdown sample, which would end it early."""
    outer, is_sample, depth = "", False, 0
    inner: list[int] = []
    for number, line in enumerate(lines):
        fence = _FENCE.match(line)
        if not fence or len(fence[1]) < len(outer):
            continue
        if not outer:
            outer, is_sample = fence[1], fence[2].lower() in ("markdown", "md")
        elif fence[2] and is_sample and fence[1] == outer:
            depth += 1
            inner.append(number)
        elif not fence[2] and depth:
            depth -= 1
            inner.append(number)
        elif not fence[2]:
            for hidden in inner:
                lines[hidden] = lines[hidden].replace("`", "'")
            outer, inner = "", []


def parse(text: str) -> Document:
    source = split_lines(text)
    document = Document(source, [plain_spaces(line.rstrip("\r\n")) for line in source])
    lines = _without_front_matter(document.lines)
    _hide_inner_fences(lines)
    tokens = _parser().parse("\n".join(lines) + "\n")
    around = dict.fromkeys(_CONTAINERS, 0)
    for index, token in enumerate(tokens):
        name = token.type.removesuffix("_open").removesuffix("_close")
        if token.map:
            block = Block(
                "", token.map[0], token.map[1], around["list_item"], around["blockquote"] > 0
            )
            if name == "heading":
                block.kind, block.level, block.text = (
                    name,
                    int(token.tag[1]),
                    tokens[index + 1].content,
                )
            elif name == "paragraph":
                block.kind, block.text = name, tokens[index + 1].content
            elif name in ("fence", "code_block"):
                block.kind, block.text = name.removesuffix("_block"), token.content
                block.info = token.info.strip().lower()
                document.code_lines.update(range(block.start, block.end))
            else:
                block.kind = {"list_item": "item", "html_block": "comment"}.get(name, "")
            if block.kind:
                document.blocks.append(block)
        if name in _CONTAINERS:
            around[name] += token.nesting
            if sum(around.values()) > MAX_DEPTH:
                raise PlanError(
                    block.start + 1, f"nested more than {MAX_DEPTH} deep. Flatten the list."
                )
    return document
