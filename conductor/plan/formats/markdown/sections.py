"""A document's headings as a tree."""

import re
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field

from conductor.plan.formats.markdown import wording
from conductor.plan.formats.markdown.document import Block, Document

_BOX = re.compile(rf"(?:^| )\[[{wording.MARKS}]\](?= |$)")


@dataclass(eq=False)
class Section:
    """A heading with all beneath it. The root is the whole document, and has no heading."""

    text: str  # the same with a mark as without
    start: int
    body: int  # the first line under the heading
    end: int
    level: int = 0
    is_title: bool = False
    is_ticked: bool = False
    parent: "Section | None" = field(default=None, repr=False)
    children: "list[Section]" = field(default_factory=list, repr=False)
    blocks: list[Block] = field(default_factory=list, repr=False)  # down to its first subheading

    @property
    def own_end(self) -> int:
        return self.children[0].start if self.children else self.end

    def outward(self) -> "Iterator[Section]":
        """Itself and those around it, short of the document's title."""
        section: Section | None = self
        while section and not section.is_title:
            yield section
            section = section.parent


class Sections:
    def __init__(self, document: Document) -> None:
        end = len(document.lines)
        self.root = current = Section("", -1, 0, end, is_title=True)
        self.all = [self.root]
        for block in document.blocks:
            if block.is_quoted:
                continue
            if block.kind != "heading" or block.depth:
                current.blocks.append(block)
                continue
            while current.parent and current.level >= block.level:
                current.end, current = block.start, current.parent
            heading = wording.plain(block.text)[:300]
            text = _BOX.sub("", heading, count=1).strip()
            current = Section(text, block.start, block.end, end, block.level, parent=current)
            current.is_ticked = bool((box := _BOX.search(heading)) and "x" in box[0].lower())
            assert current.parent
            current.parent.children.append(current)
            self.all.append(current)
        top = [section for section in self.all if section.level == 1]
        if len(top) == 1:
            top[0].is_title = True
        self._starts = [section.start for section in self.all]

    def at(self, line: int) -> Section:
        """The innermost section that the line is in."""
        return self.all[bisect_right(self._starts, line) - 1]

    def holding(self, lines: list[int]) -> set[Section]:
        """Every section that has one of the lines, also by way of a subsection."""
        found = {self.root}
        for line in lines:
            section: Section | None = self.at(line)
            while section and section not in found:
                found.add(section)
                section = section.parent
        return found
