"""Matches dependencies as people write them (`task1`, `Task 1-4`, `T007`, `Phase 2`) to tasks."""

import re

from conductor.errors import PlanError, did_you_mean
from conductor.plan.model import Draft, Phase, Reference, Remark, Task

_NAME = r"(?:[A-Za-z]{1,3}-?)??\d+[a-z]?(?:\.\d+[a-z]?)*"
_MENTION = re.compile(
    rf"(?<![\w.@=/-])(?:(?P<word>task|phase)s?[ _-]?#?)?(?P<first>{_NAME})"
    rf"(?: ?(?:[-–—~]|\.\.|to|through) ?(?:(?:task|phase) ?)?(?P<last>{_NAME}))?(?!\w|\.\d)",
    re.I | re.A,
)
_FILLER = re.compile(r"(?:\W|\band\b|\bor\b)*", re.I)


class Resolver:
    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._by_id = {task.id.lower(): task for task in draft.tasks} | {task.id: task for task in draft.tasks}
        self._position = {task: index for index, task in enumerate(draft.tasks)}
        self._by_label = {(task.phase, (task.label or "").lower()): task for task in reversed(draft.tasks)}
        self._by_title = {task.title.lower(): task for task in draft.tasks}
        self._phases = {str(position): phase for position, phase in enumerate(draft.phases, 1)}
        numbered = {phase.number: phase for phase in reversed(draft.phases) if phase.number}
        self._phases = numbered or self._phases

    def tasks(self, reference: Reference, owner: Task, counts_within_phase: bool = False) -> list[Task]:
        """The tasks named. An unknown one is an error; in prose, a warning."""
        text = reference.text.strip()
        exact = self._by_id.get(text) or self._by_id.get(text.lower())
        if exact or (exact := self._by_title.get(text.lower().strip("\"'`"))):
            return [exact]
        found: list[Task] = []
        is_whole = reference.is_prose or bool(_FILLER.fullmatch(_MENTION.sub("", text[:1000])))
        word, position = "", 0
        for mention in _MENTION.finditer(text[:1000]):
            is_listed = bool(_FILLER.fullmatch(text[position : mention.start()]))
            word = (mention["word"] or (word if is_listed else "")).lower()
            if reference.is_prose and not (word or is_listed or mention["first"][0].isalpha()):
                continue  # a number in a sentence: "Python 3.11"
            position = mention.end()
            counts = counts_within_phase or word == "task"
            named = self._phase_span(mention) if word == "phase" else self._task_span(mention, owner, counts)
            is_whole = is_whole and bool(named)
            found += named
        if found and is_whole:
            return [task for task in found if task is not owner or (len(found) == 1 and not reference.is_prose)]
        if not reference.is_prose:
            remedy = did_you_mean(text, self._by_id) or " Name a task's id; `deps: none` waits for nothing."
            raise PlanError(reference.line, f"task {owner.id} names the unknown task '{text[:80]}'.{remedy}")
        note = f"the dependency '{text[:80]}' names no task, so task {owner.id} keeps document order."
        self._draft.warnings.append(Remark(reference.line, note))
        owner.keeps_order = True
        return [task for task in found if task is not owner]

    def phases(self, reference: Reference) -> list[Phase]:
        text = reference.text.lower()
        mention = _MENTION.fullmatch(text)
        found = self._phases_between(mention) if mention else []
        named = self._phases.get(text.removeprefix("phase").strip())
        found = found or [phase for phase in self._draft.phases if phase is named or phase.title.lower() == text]
        if not found:
            known = [f"phase{number}" for number in self._phases]
            remedy = did_you_mean(text, known) or " Name a phase that has tasks, like `phase1`."
            raise PlanError(reference.line, f"unknown phase '{reference.text[:80]}'.{remedy}")
        return found

    def _phases_between(self, mention: re.Match[str]) -> list[Phase]:
        first, last = (
            self._phases.get(name.lower()) for name in (mention["first"], mention["last"] or mention["first"])
        )
        phases = self._draft.phases
        return phases[phases.index(first) : phases.index(last) + 1] if first and last else []

    def _phase_span(self, mention: re.Match[str]) -> list[Task]:
        return [task for phase in self._phases_between(mention) for task in phase.tasks]

    def _task_span(self, mention: re.Match[str], owner: Task, counts: bool) -> list[Task]:
        first = last = self._task(mention["first"], owner, counts)
        if end := mention["last"]:
            # "T004-007" and "2.1-3" leave out what both ends share.
            shared = mention["first"].rstrip("0123456789") if end.isdigit() else ""
            last = self._task(shared + end, owner, counts)
        if not first or not last:
            return []
        return self._draft.tasks[self._position[first] : self._position[last] + 1]

    def _task(self, name: str, owner: Task, counts: bool) -> Task | None:
        name = name.lower()
        neighbour = self._by_label.get((owner.phase, name))
        if neighbour or name in self._by_id:
            return neighbour or self._by_id[name]
        if counts and name.isdigit() and len(name) < 7 and 0 < int(name) <= len(owner.phase.tasks):
            return owner.phase.tasks[int(name) - 1]
        return None
