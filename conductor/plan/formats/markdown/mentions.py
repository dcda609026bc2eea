"""Finds the tasks, phases and stories that a sentence names.

A set of tasks is an integer here, one bit for each place in the plan.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from conductor.plan.model import Draft, Phase

_NUMBER = r"\d{1,6}(?:\.\d{1,4}){0,4}[a-z]?"
_WORD = r"(?:phases?|fases?|stages?|阶段|階段|фаз[аы]|user stor(?:y|ies)|stor(?:y|ies)|US|tasks?)"
_MENTION = re.compile(
    rf"(?<![A-Za-z\d_.])(?:(?P<word>{_WORD})[ -]?)?(?P<prefix>T-?)?(?P<first>{_NUMBER})"
    rf"(?: ?(?:[-–—~]|\.\.\.?|to|through) ?(?:{_WORD} ?)?(?:T-?)?(?P<last>{_NUMBER})|"
    r"(?P<on>\+)(?! ?\w))?(?![A-Za-z\d_]|\.\d)|"
    r"\b(?P<name>set-?up|foundation(?:al)?|polish)\b",
    re.I,
)
_STORY = re.compile(r"(?:\bUS|\buser story |\bstory )-?(\d+[a-z]?)\b", re.I)
_NAME = re.compile(r"\b(?:set-?up|foundation|polish)", re.I)
_JOINS = re.compile(
    r"(?:[\s,/&+、，*`()\[\]和与與と]|\b(?:and|or|y|e|et|und|и|phase|tasks?)\b)*+", re.I
)


@dataclass
class Named:
    """Tasks that are named in one breath, as in "T001, T003-T005"."""

    tasks: int
    phases: list[Phase]  # those named whole
    lead: str  # the words between it and what was named before


class Mentions:
    def __init__(self, draft: Draft) -> None:
        self.everything = (1 << len(draft.tasks)) - 1
        self.members: defaultdict[Phase, int] = defaultdict(int)
        self._labelled: defaultdict[str, int] = defaultdict(int)
        uses = Counter(task.label for task in draft.tasks)
        for place, task in enumerate(draft.tasks):
            self.members[task.phase] |= 1 << place
            if task.label and uses[task.label] == 1:
                label = _plain_label(task.label)
                self._labelled[label] |= 1 << place
                if "." in label:
                    self._labelled[label.rpartition(".")[0]] |= 1 << place
        self._phases = draft.phases
        self._places: dict[tuple[str, str], list[int]] = defaultdict(list)
        self.stories: set[Phase] = set()
        for place, phase in enumerate(draft.phases):
            self._places["phase", phase.number or ""].append(place)
            for story in _STORY.findall(phase.title):
                self._places["story", story.lower()].append(place)
                self.stories.add(phase)
            if phase not in self.stories and (name := _NAME.search(phase.title)):
                self._places["name", name[0][:3].lower()].append(place)

    def labelled(self, label: str) -> int:
        return self._labelled.get(_plain_label(label), 0)

    def in_text(self, text: str, takes_bare_numbers: bool = False) -> tuple[list[Named], str]:
        """What it names, and the words after the last name."""
        found: list[Named] = []
        position, word = 0, ""
        for mention in _MENTION.finditer(text):
            lead = text[position : mention.start()]
            is_joined = bool(found) and bool(_JOINS.fullmatch(lead))
            inherits = is_joined and not mention["prefix"]
            word = (mention["word"] or (word if inherits else "")).lower()
            tasks, phases = self._resolve(mention, word, takes_bare_numbers)
            if not tasks:
                continue
            if is_joined and "(" in lead and len(phases) > 1 and found[-1].tasks & ~tasks == 0:
                pass  # "Phase 4 (US2)" is that phase alone, though the story has others
            elif is_joined:
                found[-1].tasks |= tasks
                found[-1].phases += [phase for phase in phases if phase not in found[-1].phases]
            else:
                found.append(Named(tasks, phases, lead))
            position = mention.end()
        return found, text[position:]

    def _resolve(
        self, mention: re.Match[str], word: str, takes_bare_numbers: bool
    ) -> tuple[int, list[Phase]]:
        first = mention["first"]
        if not mention["name"] and (not word or word.startswith("task")):
            if not (word or mention["prefix"] or "." in first or takes_bare_numbers):
                return 0, []
            start, end = self.labelled(first), self.labelled(mention["last"] or first)
            is_span = start and end >= start
            return (1 << end.bit_length()) - (start & -start) if is_span else start, []
        if mention["name"]:
            places = self._places.get(("name", mention["name"][:3].lower()), [])
        else:
            kind = "story" if word.startswith(("us", "stor")) else "phase"
            places = self._places.get((kind, first.lower()), [])
            last = self._places.get((kind, (mention["last"] or "").lower()))
            if places and (last or mention["on"]):
                places = list(range(places[0], last[-1] + 1 if last else len(self._phases)))
        phases, tasks = [self._phases[place] for place in places[:100]], 0
        for phase in phases:
            tasks |= self.members[phase]
        return tasks, phases


def _plain_label(label: str) -> str:
    """`T007` is also written `T7`, and `007` at the end of a range."""
    return re.sub(r"^(?:t-?|task[-_])?0*(?=\d)", "", label.lower())


def places_in(tasks: int) -> Iterator[int]:
    while tasks:
        yield (place := tasks.bit_length() - 1)
        tasks ^= 1 << place
