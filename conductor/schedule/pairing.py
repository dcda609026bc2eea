"""Finds the record of each task in a freshly read plan, though it may have moved or changed."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from difflib import get_close_matches
from typing import NamedTuple

from conductor.journal.values import PlannedTask, TaskSpec
from conductor.schedule.records import TaskRecord
from conductor.schedule.state import State

_MOST_TITLES_TO_COMPARE = 200


class TaskAsRead(NamedTuple):
    """A task as the plan alone has it."""

    planned: PlannedTask
    has_box: bool
    names_commit: bool


def find_records(state: State, read: list[TaskAsRead], is_live: bool) -> dict[str, TaskRecord]:
    """By the tasks' new ids. Each rule takes its pairs from what the surer ones have left.

    During a run, every record follows its task through an edit. Between runs an edited task
    begins anew, unless a person has said something about it that must not be lost.
    """
    pairs, uses = _Pairs(state, read), Counter(task.planned.digest for task in read)

    def follows_edits(record: TaskRecord) -> bool:
        return is_live or bool(record.rejections) or record.needs_approval

    def may_move(record: TaskRecord, _: TaskAsRead) -> bool:
        return record.spec.has_positional_id and follows_edits(record)

    def is_done_and_moved(record: TaskRecord, _: TaskAsRead) -> bool:
        return record.is_done and record.spec.has_positional_id and uses[record.spec.digest] == 1

    def is_still_ticked(record: TaskRecord, task: TaskAsRead) -> bool:
        return record.is_done and (task.planned.is_ticked or not task.has_box)

    pairs.by(lambda spec: spec.digest, may_move)
    pairs.by(lambda spec: (spec.id, spec.digest), lambda *_: True)
    pairs.by(lambda spec: spec.digest, is_done_and_moved)
    pairs.by(lambda spec: (spec.id, spec.title_digest), lambda record, _: follows_edits(record))
    pairs.by(lambda spec: spec.title_digest, may_move)
    pairs.by_similar_title(lambda record, task: may_move(record, task) and not record.is_done)
    pairs.by(lambda spec: spec.id, lambda record, _: follows_edits(record) and not record.is_done)
    pairs.by(lambda spec: spec.id, is_still_ticked)
    return pairs.records


MayPair = Callable[[TaskRecord, TaskAsRead], bool]


class _Pairs:
    def __init__(self, state: State, read: list[TaskAsRead]) -> None:
        self.records: dict[str, TaskRecord] = {}
        self._old = dict(state.tasks)
        self._new = {task.planned.id: task for task in read}

    def _pair(self, record: TaskRecord, task: TaskAsRead) -> None:
        self.records[task.planned.id] = self._old.pop(record.id)
        del self._new[task.planned.id]

    def by(self, key: Callable[[TaskSpec], Hashable], may_pair: MayPair) -> None:
        """Those that share a key pair in order, if there are as many now as before."""
        if not self._old:
            return
        before, after = defaultdict(list), defaultdict(list)
        for record in self._old.values():
            before[key(record.spec)].append(record)
        for task in self._new.values():
            after[key(task.planned)].append(task)
        for shared, tasks in after.items():
            if len(tasks) == len(before[shared]):
                for record, task in zip(before[shared], tasks, strict=True):
                    if may_pair(record, task):
                        self._pair(record, task)

    def by_similar_title(self, may_pair: MayPair) -> None:
        if max(len(self._old), len(self._new)) > _MOST_TITLES_TO_COMPARE:
            return
        for record in list(self._old.values()):
            titles = {t.planned.title: t for t in self._new.values() if may_pair(record, t)}
            for title in get_close_matches(record.spec.title, titles, n=1):
                self._pair(record, titles[title])
