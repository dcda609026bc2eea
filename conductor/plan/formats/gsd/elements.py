"""Finds the elements of a plan. They only look like XML: code stands in them unescaped."""

import re
from typing import NamedTuple

from conductor.plan.formats.structured.tree import front_matter

_OPENING = r"""(?P<tag>{})(?P<attributes>(?:\s++[\w-]++\s*+=\s*+(?:"[^"]*+"|'[^']*+'))*+)\s*+>"""
_LANDMARK = re.compile(
    r"(?<![^\r\n])[^\S\r\n]*+(?:(?P<fence>```++|~~~++)(?P<info>[^`\r\n]*+)(?!`)|(?P<comment><!--)|"
    rf"(?:<tasks>\s*+)?(?P<bracket><){_OPENING.format('task|feature')})"
)
_ATTRIBUTE = re.compile(r"""([\w-]++)\s*+=\s*+(?:"([^"]*+)"|'([^']*+)')""")
_TASK_PARTS = re.compile(r"<(?:name|n|title|action|what-built|decision|how-to-verify)>")


class Element(NamedTuple):
    tag: str
    start: int
    end: int
    attributes: dict[str, str]
    spans: dict[str, tuple[int, int]]  # of the attributes' values
    attributes_end: int
    body: str
    is_closed: bool


def find_tasks(text: str) -> list[Element]:
    """Its `<task>` elements, or else the `<feature>` of a TDD plan."""
    span = front_matter(text)
    head = text[slice(*span)] if span else ""
    is_gsds = all(re.search(rf"[\r\n]{key}:", head) for key in ("phase", "plan"))
    # In any other markdown, one in a code block is an example.
    found = _scan(text, skips_code=True) or (_scan(text, skips_code=False) if is_gsds else [])
    tasks = [element for element in found if element.tag == "task"]
    if is_gsds:
        return tasks or found
    return tasks if any(_TASK_PARTS.search(task.body) for task in tasks) else []


def _scan(text: str, skips_code: bool) -> list[Element]:
    elements, place, fence = [], 0, ""
    has_comments = True
    while found := _LANDMARK.search(text, place):
        place = found.end()
        if found["fence"]:
            if not fence:
                fence = found["fence"] if skips_code else ""
            elif found["fence"].startswith(fence) and not found["info"].strip():
                fence = ""
        elif found["comment"] and not fence and has_comments:
            end = text.find("-->", place)
            place, has_comments = max(place, end), end >= 0
        elif found["tag"] and not fence:
            elements.append(_element(text, found))
            place = elements[-1].end
    return elements


def _element(text: str, opening: re.Match[str]) -> Element:
    tag = opening["tag"]
    ending = re.compile(rf"</{tag}>|(?P<next>[\r\n][ \t]*+<{tag} (?=type=|id=))|(?P<rest>\Z)")
    closing = ending.search(text, opening.end())
    assert closing
    is_closed = not closing.lastgroup
    pairs = list(_ATTRIBUTE.finditer(text, *opening.span("attributes")))
    return Element(
        tag,
        opening.start("bracket"),
        closing.end() if is_closed else closing.start(),
        {pair[1]: pair[pair.lastindex or 0] for pair in pairs},
        {pair[1]: pair.span(pair.lastindex or 0) for pair in pairs},
        opening.end("attributes"),
        text[opening.end() : closing.start()],
        is_closed,
    )


def spans_of(text: str, tag: str) -> list[tuple[int, int]]:
    """Of each `<tag>…</tag>`. One that a sentence mentions does not begin its line."""
    spans, place = [], 0
    opening = re.compile(rf"(?:^|(?<=[>\r\n]))[^\S\r\n]*+(<{tag}>)")
    while (found := opening.search(text, place)) and (
        end := text.find(f"</{tag}>", found.end())
    ) >= 0:
        place = end + len(f"</{tag}>")
        spans.append((found.start(1), place))
    return spans


def children(text: str, *tags: str) -> list[str]:
    """The text within each of these."""
    return [
        text[start + len(f"<{tag}>") : end - len(f"</{tag}>")].strip()
        for tag in tags
        for start, end in spans_of(text, tag)
    ]


def without(text: str, *tags: str) -> str:
    for tag in tags:
        edges = [0, *(edge for span in spans_of(text, tag) for edge in span), len(text)]
        text = "".join(text[start:end] for start, end in zip(edges[::2], edges[1::2], strict=True))
    return text
