"""Reads the sentences, arrows and tables of a section on dependencies."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from operator import or_

from conductor.plan.formats.markdown.mentions import Mentions, Named
from conductor.plan.model import Phase

_ARROW = r"[-=]>|[→⇒►▶⟶]"
_RELATION = re.compile(
    r"(?P<beside>parallel\w*|paralel\w*|alongside|concurrent|"
    r"(?<!tested )(?<!verified )independent(?:ly)?+(?! (?:test|verif|deliver|deploy|ship))|"
    r"simultaneous|(?:no|not|n't) depend\w*|\|\||[∥‖]|并行|並行|平行|並列|独立|獨立|병렬|параллел|"
    r"[无無]依[赖賴])|"
    r"(?P<after>depend\w*|\bafter\b|requires?\b|needs?\b|blocked by|builds? on|←|<-|依赖|依賴|"
    r"зависит|после|\bdeps\b|prerequisites?+(?! for| to)|waits? (?:for|on)|前置|依存)|"
    r"(?P<before>\bbefore\b|blocks?\b|prerequisite (?:for|to)|required (?:for|by)|precedes?\b|"
    rf"followed by|(?<!can )\bthen\b|{_ARROW})",
    re.I,
)
_NEEDS_NO_OTHER = re.compile(
    r"(?:no dependenc\w+ on|independent (?:of|from)|parallel (?:with|to)|not depend on) "
    r"(?:all |any |the )?other (?:user )?(?:stor|phase)|no (?:cross-)?story dependenc|"
    r"^\W*(?:fully |completely )?independent\W*$|^\W*(?:完全)?[独獨]立(?:功能)?\W*$",
    re.I,
)
_RESERVATION = re.compile(
    r"\b(?<!no )(?:shar\w+|same files?|extends?|uses|reuses|integrat\w+|enhances|sequential\w*|"
    r"if(?! (?:\w+ )?(?:staff|team|capacity|desired|needed))|avoid(?! (?:\w+ )?conflict)|"
    r"both (?:edit|modif|touch|chang)\w*|except|unless|"
    r"in order(?! to)|serial(?:ly)?|one (?:at a time|by one|after)|"
    r"(?:all|previous|prior) (?:\w+ ){0,2}(?:stories|phases)|not? (?:\w+ ){0,3}parallel|"
    r"cannot (?:\w+ ){0,3}parallel)\b",
    re.I,
)
_DENIAL = re.compile(
    r"(?:\b(?:not|cannot|never)|n't)\b(?:.{0,30}(?:parallel|concurrent)|(?: \w+){0,2} independent)|"
    r"不(?:能|可以?|是)?(?:并行|並行|独立)",
    re.I,
)
_ALL_THE_REST = re.compile(r"\b(?:all|every\w*|rest|remaining|subsequent)\b|所有|其[他余]", re.I)
_GOES_FIRST = re.compile(r"\bfirst\W*$", re.I)
_DOWNWARD = re.compile(r"[↓▼⬇]|^\W*v\W*$")
_TURN = re.compile(
    r"\W*?(?:\d{1,3}[.)] |(?:(?P<wave>wave)|batch|round|step|level|layer) \d{1,3}\b)", re.I
)
# With one of these, it is parts of the phases that may run side by side.
_PARTS = re.compile(
    r"\b(?:tests?|tasks?|models?|backend|frontend|ui|within|marked|partial\w*|some|parts?|most\w*)\b",
    re.I,
)
_CONDITION_FIRST = re.compile(r"(?:after|once) ([^,:]++)[,:] (.+)", re.I)
_ASIDE = re.compile(r"[(（\[][^()（）\[\]]*+[)）\]]")
_CLAUSE_END = re.compile(r"[;；。，]|\.(?= |$)| [-–—] (?!T?\d)|,? but |, (?=(?:can|may|no|indep))")
_BULLET = re.compile(r"[ \t]*+(?:(?:[-*+]|\d{1,3}[.)]) )?")
_BRANCH = re.compile(rf"[├└│↓▼]|{_ARROW}")
_NODE = re.compile(r"(\w++)(\[[^\[\]]{1,200}+\])?")
_LONGEST_LINE = 1000


@dataclass
class Link:
    """Two sets of tasks that do not run side by side."""

    earlier: int
    later: int
    line: int
    is_directed: bool  # or else, whichever stands first goes first


@dataclass
class Statements:
    links: list[Link] = field(default_factory=list)
    beside: defaultdict[Phase, set[Phase]] = field(default_factory=lambda: defaultdict(set))
    waves: list[int] = field(default_factory=list)  # the tasks of each run side by side
    self_contained: set[Phase] = field(default_factory=set)  # they need no story but those linked
    doubtful: set[Phase] = field(default_factory=set)  # they need something that has no name here


class StatementReader:
    def __init__(self, mentions: Mentions) -> None:
        self.found = Statements()
        self._mentions = mentions

    def read_section(self, lines: list[str], first_line: int) -> None:
        above: list[tuple[int, Named, str]] = []  # the lines that this one may hang from
        header: list[str] = []
        earlier_turns = last_named = pointing_down = 0
        for number, whole in enumerate(self._with_nodes_named(lines), first_line):
            line = whole.replace("**", "")
            if line.lstrip().startswith("|") and line.count("|") > 2:
                cells = [cell.strip() for cell in line.strip().strip("|").split("|")]
                header = header or cells
                for name, cell in zip(header[1:], cells[1:], strict=False):
                    if _RELATION.search(name) and not re.fullmatch(r"(?i)\W*|none.*|n/a", cell):
                        self.read_sentence(f"{cells[0]}: {name} {cell}", number)
                continue
            header = []
            bullet = _BULLET.match(line)
            text = line[bullet.end() if bullet else 0 :]
            named, rest = self._named_in(text)
            if not named:
                above = [] if line.startswith("#") else above
                pointing_down |= last_named if _DOWNWARD.search(line) else 0
                continue
            last_named = reduce(or_, (one.tasks for one in named))
            if pointing_down:
                self.found.links.append(Link(pointing_down, last_named, number, False))
                pointing_down = 0
            turn = _TURN.match(line)
            if turn and len(named) == 1 and not named[0].phases:  # "Wave 2: T002, T003"
                self.found.links.append(Link(earlier_turns, named[0].tasks, number, False))
                earlier_turns |= named[0].tasks
                if turn["wave"] and not (_RESERVATION.search(text) or _DENIAL.search(text)):
                    self.found.waves.append(named[0].tasks)
            column = len(line) - len(line.lstrip(" \t│├└─-*>→"))
            while above and above[-1][0] >= column:
                above.pop()
            if above and _BRANCH.search(named[0].lead):
                self.found.links.append(Link(above[-1][1].tasks, named[0].tasks, number, False))
            elif above and above[-1][2].endswith(":") and not named[0].lead.strip():
                self._relate(above[-1][1], named[0], _relation_in(above[-1][2]), number)
            above.append((column, named[-1], rest.strip()))
            # "US2: ..." may have its statements in the bullets beneath it.
            parent = above[-2][1] if len(above) > 1 else None
            self.read_sentence(text, number, parent if _relation_in(named[0].lead) else None)

    def _with_nodes_named(self, lines: list[str]) -> list[str]:
        """A Mermaid graph names a task once, as `A[T001]`, and calls it `A` from then on."""
        lines = [line[:_LONGEST_LINE] for line in lines]
        if not any(line.lstrip().startswith(("graph ", "flowchart ")) for line in lines):
            return lines
        nodes = {
            node[1]: node[0]
            for line in lines
            for node in _NODE.finditer(line)
            if node[2] and self._mentions.in_text(node[2])[0]
        }
        return [
            _NODE.sub(lambda node: nodes.get(node[0], node[0]), line)[:_LONGEST_LINE]
            if "->" in line
            else line
            for line in lines
        ]

    def read_sentence(self, text: str, line: int, subject: Named | None = None) -> None:
        if opening := _CONDITION_FIRST.match(text):
            text = f"{opening[2]}; after {opening[1]}"
        for clause in self._clauses(text):
            named, rest = self._named_in(clause)
            if named and not (subject and (_relation_in(named[0].lead) or named[0].lead.strip())):
                relation = _relation_in(named[0].lead)
                if relation == "after":
                    if _ALL_THE_REST.search(named[0].lead):  # "Everything depends on T001"
                        self._blocks_the_rest(named[0], line)
                    continue
                subject, named = named[0], named[1:]
                if relation == "before" and re.search(r"\w", subject.lead):  # "All else → T009"
                    self._needs_the_unnamed(subject, line)
            if subject:
                self._read_clause(subject, named, rest, line, is_whole=not _PARTS.search(clause))
                # "US2 extends US1" is a link, and so says all there is to heed.
                is_link = any(_relation_in(other.lead) != "beside" for other in named)
                if _RESERVATION.search(clause) and not (is_link and len(subject.phases) == 1):
                    self.found.doubtful.update(subject.phases)
        if subject and _DENIAL.search(text):
            self.found.doubtful.update(subject.phases)

    def _read_clause(
        self, subject: Named, others: list[Named], rest: str, line: int, is_whole: bool
    ) -> None:
        closing, previous = _relation_in(rest), subject
        relation = None
        for other in others:
            relation = _relation_in(other.lead) or relation
            if relation is None and closing == "beside":
                continue  # "The model (T001) and the view (T002) can run in parallel"
            if relation == "beside" and not is_whole:
                continue
            if is_whole and re.search(r"(?i)parallel\W+(?:after|once)", other.lead):
                self._side_by_side(subject)
            self._relate(previous if relation == "before" else subject, other, relation, line)
            previous = other if _relation_in(other.lead) else previous
        if _NEEDS_NO_OTHER.search(rest):
            self.found.self_contained.update(subject.phases)
        elif closing == "after" and not re.search(r"(?i)\b(?:none|nothing)\b", rest):
            self._needs_the_unnamed(subject, line)
        elif closing == "before" and _ALL_THE_REST.search(_RELATION.split(rest)[-1]):
            self._blocks_the_rest(previous, line)
        elif not others and _GOES_FIRST.search(rest):
            self._blocks_the_rest(subject, line)
        elif closing == "beside" and is_whole and not others:
            self._side_by_side(subject)

    def _side_by_side(self, named: Named) -> None:
        for phase in named.phases:
            self.found.beside[phase].update(named.phases)

    def _blocks_the_rest(self, named: Named, line: int) -> None:
        below = self._mentions.everything & -(1 << named.tasks.bit_length())
        self.found.links.append(Link(named.tasks, below, line, is_directed=True))

    def _needs_the_unnamed(self, subject: Named, line: int) -> None:
        self.found.doubtful.update(subject.phases)
        if not subject.phases:
            above = (subject.tasks & -subject.tasks) - 1
            self.found.links.append(Link(above, subject.tasks, line, is_directed=True))

    def _relate(self, subject: Named, other: Named, relation: str | None, line: int) -> None:
        if relation == "beside":
            for phases, others in [(subject.phases, other.phases), (other.phases, subject.phases)]:
                for phase in phases:
                    self.found.beside[phase].update(others)
            return
        earlier, later = (other, subject) if relation == "after" else (subject, other)
        # Only a plain statement may turn the page's order round.
        is_plain = relation and len(re.findall(r"\w+", _RELATION.split(other.lead)[-1])) < 2
        is_directed = bool(is_plain) and not earlier.tasks & later.tasks
        self.found.links.append(Link(earlier.tasks, later.tasks, line, is_directed))
        if relation == "after" and len(subject.phases) == 1 and other.phases:
            self.found.self_contained.update(subject.phases)

    def _clauses(self, text: str) -> Iterator[str]:
        def without_aside(aside: re.Match[str]) -> str:
            named, _ = self._mentions.in_text(aside[0])
            is_mere_name = not named or not re.search(r"\d", aside[0])
            return "" if is_mere_name and not _RESERVATION.search(aside[0]) else aside[0]

        yield from _CLAUSE_END.split(_ASIDE.sub(without_aside, text))

    def _named_in(self, text: str) -> tuple[list[Named], str]:
        is_chain = re.search(_ARROW, text) and not re.search(r"[^\W\d]{2}", _ASIDE.sub("", text))
        return self._mentions.in_text(text, takes_bare_numbers=bool(is_chain))


def _relation_in(words: str) -> str | None:
    """The last one decides, as in "can run in parallel after"."""
    found = [match.lastgroup for match in _RELATION.finditer(words)]
    return found[-1] if found else None
