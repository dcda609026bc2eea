"""Matches dependencies as people write them (`task1`, `Task 1-4`, `T007`, `Phase 2`) to tasks."""

import re
from collections import defaultdict

from conductor.errors import PlanError, did_you_mean
from conductor.plan.model import Draft, Phase, Reference, Remark, Task

_NAME = r"(?:[A-Za-z]{1,3}-?)??\d+[a-z]?(?:\.\d+[a-z]?)*"
_MENTION = re.compile(
    r"(?<![\w.@=/-])(?:phase ?(?P<within>\d+)[ :./_-]+(?=task))?(?:(?P<word>task|"
    rf"phase)s?[ _-]?#?)?(?P<first>{_NAME})"
    rf"(?: ?(?:[-–—~]|\.\.|to|through) ?(?:(?:task|phase)[ _-]?)?(?P<last>{_NAME}))?(?!\w|\.\d)",
    re.I | re.A,
)
_FILLER = re.compile(r"(?:\W|\band\b|\bor\b)*", re.I)
# Where a sentence turns from what a task waits for to what it does not.
_TURN = re.compile(r"\b(?:parallel|alongside|blocks|unblocks|before|independent|not)\b", re.I)


class Resolver:
    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._by_id = {task.id.lower(): task for task in draft.tasks} | {
            task.id: task for task in draft.tasks
        }
        self._position = {task: index for index, task in enumerate(draft.tasks)}
        self._by_label = {
            (task.phase, (task.label or "").lower()): task for task in reversed(draft.tasks)
        }
        self._by_title = {task.title.lower(): task for task in draft.tasks}
        self._by_title |= {task.wording.lower(): task for task in draft.tasks}
        self._phases = {str(position): phase for position, phase in enumerate(draft.phases, 1)}
        numbered = {phase.number: phase for phase in reversed(draft.phases) if phase.number}
        self._phases = numbered or self._phases
        self._children: defaultdict[str, list[Task]] = defaultdict(list)
        for task in draft.tasks:
            self._children[(task.label or "").rpartition(".")[0]].append(task)

    def tasks(
        self, reference: Reference, owner: Task, counts_within_phase: bool = False
    ) -> list[Task]:
        """The tasks named. An unknown one is an error; in prose, a warning."""
        text = reference.text.strip()
        exact = self._by_id.get(text) or self._by_id.get(text.lower())
        if exact or (exact := self._by_title.get(text.lower().strip("\"'`"))):
            return [exact]
        if reference.is_prose:
            text = _TURN.split(re.sub(r"(?<=\d) \([^()]*\)", "", text), maxsplit=1)[0].strip()
        found: list[Task] = []
        is_whole = reference.is_prose or bool(_FILLER.fullmatch(_MENTION.sub("", text[:1000])))
        word, position = "", 0
        for mention in _MENTION.finditer(text[:1000]):
            is_listed = bool(_FILLER.fullmatch(text[position : mention.start()]))
            word = (mention["word"] or (word if is_listed else "")).lower()
            if reference.is_prose and not (word or is_listed or mention["first"][0].isalpha()):
                continue  # a number in a sentence: "Python 3.11"
            position = mention.end()
            counts_first = counts_within_phase and not reference.is_prose
            named = (
                self._phase_span(mention, owner)
                if word == "phase"
                else self._task_span(mention, owner, counts_first)
            )
            is_whole = is_whole and bool(named)
            found += named
        if found and is_whole:
            return [
                task
                for task in found
                if task is not owner or (len(found) == 1 and not reference.is_prose)
            ]
        if not reference.is_prose:
            remedy = (
                did_you_mean(text, self._by_id)
                or " Name a task's id; `deps: none` waits for nothing."
            )
            raise PlanError(
                reference.line, f"task {owner.id} names the unknown task '{text[:80]}'.{remedy}"
            )
        note = (
            f"the dependency '{reference.text.strip()[:80]}' names no task, so task {owner.id} "
            "keeps document order."
        )
        self._draft.warnings.append(Remark(reference.line, note))
        owner.keeps_order = True
        return [task for task in found if task is not owner]

    def phases(self, reference: Reference) -> list[Phase]:
        """A phase that has no task is known, and there is nothing in it to wait for."""
        text = reference.text.lower()
        named = self._phases.get(text.removeprefix("phase").strip())
        if found := [
            phase for phase in self._draft.phases if phase is named or phase.title.lower() == text
        ]:
            return found
        mentions = list(_MENTION.finditer(text[:1000]))
        is_whole = bool(mentions) and bool(_FILLER.fullmatch(_MENTION.sub("", text[:1000])))
        for mention in mentions:
            task = self._by_id.get(mention["first"]) if mention["word"] == "task" else None
            between = [task.phase] if task else self._phases_between(mention)
            is_whole = is_whole and (bool(between) or mention["first"] in self._draft.phase_numbers)
            found += between
        if not is_whole:
            remedy = (
                did_you_mean(text, [f"phase{number}" for number in self._phases])
                or " Name one like `phase1`."
            )
            raise PlanError(reference.line, f"unknown phase '{reference.text[:80]}'.{remedy}")
        return found

    def _phases_between(self, mention: re.Match[str]) -> list[Phase]:
        first, last = (
            self._phases.get(name.lower())
            for name in (mention["first"], mention["last"] or mention["first"])
        )
        phases = self._draft.phases
        return phases[phases.index(first) : phases.index(last) + 1] if first and last else []

    def _phase_span(self, mention: re.Match[str], owner: Task) -> list[Task]:
        tasks = (task for phase in self._phases_between(mention) for task in phase.tasks)
        return [task for task in tasks if task.phase is not owner.phase or task.line < owner.line]

    def _task_span(self, mention: re.Match[str], owner: Task, counts_first: bool) -> list[Task]:
        phase = self._phases.get(mention["within"]) if mention["within"] else owner.phase
        if not phase:
            return []
        counts_first = counts_first or bool(mention["within"])
        first = last = self._task(
            mention["first"], owner, phase, counts_first, bool(mention["word"])
        )
        if end := mention["last"]:
            # "T004-007" and "2.1-3" leave out what both ends share.
            shared = mention["first"].rstrip("0123456789") if end.isdigit() else ""
            last = self._task(shared + end, owner, phase, counts_first, bool(mention["word"]))
        if not first or not last:
            return (
                [] if end else list(self._children.get(mention["first"], []))
            )  # a container stands for its tasks
        return self._draft.tasks[self._position[first] : self._position[last] + 1]

    def _task(
        self, name: str, owner: Task, phase: Phase, counts_first: bool, says_task: bool
    ) -> Task | None:
        """A bare number is a label, or else a position in the phase; a `depends` comment tries the
        position first.
        """
        name = name.lower()
        if neighbour := self._by_label.get((phase, name)):
            return neighbour
        counted = None
        if (
            name.isdigit()
            and len(name) < 7
            and 0 < int(name) <= len(phase.tasks)
            and name not in self._children
        ):
            # An id that was pinned from a position outlasts an inserted task.
            pinned = self._by_id.get(f"{phase.tasks[-1].id.rpartition('.')[0]}.{name}")
            counted = pinned if pinned and pinned.phase is phase else phase.tasks[int(name) - 1]
        if counts_first and counted and counted.line < owner.line:
            return counted
        labelled = self._by_id.get(name) or (self._by_id.get(f"task-{name}") if says_task else None)
        is_numbered_list = bool(counted and counted.label is None)
        return labelled or (counted if counts_first or says_task or is_numbered_list else None)
