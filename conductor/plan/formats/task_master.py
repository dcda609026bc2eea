"""Task Master's `tasks.json`, with tags or without."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import ClassVar

from conductor.errors import PlanError
from conductor.plan.formats.refused import UNKNOWN_JSON
from conductor.plan.formats.structured.drafting import Drafter, sections
from conductor.plan.formats.structured.format import Structured
from conductor.plan.formats.structured.marks import Item, json_slot
from conductor.plan.formats.structured.tree import Node, is_json, read_json, with_json_item
from conductor.plan.model import Draft, NewTask
from conductor.project import task_master_tag
from conductor.states import TaskState
from conductor.text import one_line, some

_SIGNATURE = re.compile(r'"tasks"\s*:\s*\[')
_CRITERIA = ("testStrategy", "acceptanceCriteria")
# Task Master rewrites some of these by itself, which must not count as a change to the task.
_NOT_WORDS = (
    *("id", "title", "status", "priority", "dependencies", "subtasks", "metadata", *_CRITERIA),
    *("parentId", "parentTaskId", "parentTask", "isSubtask", "previousStatus", "createdAt"),
    *("updatedAt", "complexity", "complexityScore", "recommendedSubtasks", "expansionPrompt"),
)
_AFTER_SUBTASKS = (
    "Other workers have done its subtasks, below. Check the whole against this task, and add only "
    "what is missing. If nothing is, say so with `conductor bus complete --no-change`."
)
_SWITCH = "`task-master use-tag NAME` chooses another, as `currentTag` in .taskmaster/state.json."


class TaskMaster(Structured):
    NAME = "Task Master"
    WORDS: ClassVar[Mapping[str, str]] = {
        " ": '"pending"',
        "~": '"in-progress"',
        "x": '"done"',
        "-": '"cancelled"',
        "!": '"blocked"',
        "?": '"review"',
    }

    def recognises(self, name: str, text: str) -> bool:
        return is_json(name, text) and bool(_SIGNATURE.search(text))

    def read(self, text: str, root: str) -> Draft:
        return self._read(text, root).drafter.draft

    def _read(self, text: str, root: str) -> "_Reading":
        top, drafter = read_json(text), Drafter(text, root)
        tags = {name: tag for name, tag in top.keys.items() if tag.listed("tasks")}
        chosen = task_master_tag(Path(root, self._file))
        if top.listed("tasks"):
            return _Reading(top, drafter)
        if not tags:
            is_empty = "tasks" in top.keys or any("tasks" in tag.keys for tag in top.keys.values())
            raise PlanError(1, "it has no tasks yet. Add some." if is_empty else UNKNOWN_JSON)
        if chosen not in tags and len(tags) > 1:
            raise PlanError(
                1, f"the tag '{chosen}' has no tasks, unlike {some([*tags])}. {_SWITCH}"
            )
        chosen = chosen if chosen in tags else next(iter(tags))
        if others := [one_line(name, 60) for name in tags if name != chosen]:
            drafter.warn(
                tags[chosen].start, f"the tag '{chosen}' is read, not {some(others)}. {_SWITCH}"
            )
        return _Reading(tags[chosen], drafter)

    def ways_to_add(self, text: str, root: str, new: NewTask, before: str | None) -> Iterator[str]:
        reading = self._read(text, root)
        numbers = (task.said("id") for task in reading.tasks)
        highest = max((int(n) for n in numbers if re.fullmatch("[0-9]{1,15}", n)), default=0)
        task: dict[str, object] = {
            "id": highest + 1,  # Task Master needs a number, so our id goes beside it
            "title": new.title,
            "description": new.title,
            "details": new.details,
            "testStrategy": "",
            "status": "pending",
            "dependencies": [],
            "priority": "high",
            "subtasks": [],
            "metadata": {"conductorId": new.id, **({"before": before} if before else {})},
        }
        beside = reading.task_around.get(before or "", reading.tasks[-1])
        yield with_json_item(text, task, beside, is_above=before is not None)


class _Reading:
    """Of one tag. As with `task-master next`, a task has its own turn after its subtasks."""

    def __init__(self, tag: Node, drafter: Drafter) -> None:
        self.drafter = drafter
        self.tasks = tag.listed("tasks")
        self.task_around: dict[str, Node] = {}
        self._nodes: dict[Item, Node] = {}
        self._our_ids: dict[str, str] = {}
        about = tag.keys.get("metadata") or tag.keys.get("meta") or Node(0, 0)
        drafter.draft.preamble = "\n\n".join(
            filter(None, map(about.said, ("projectName", "description")))
        )
        families = [self._add_family(task) for task in self.tasks]
        for parent, subtasks in families:
            self._add_dependencies(parent, subtasks)
        for parent, _ in families:
            self._place_if_added(parent)
        self._hold_what_needs_unfinished_work()

    def _add_family(self, task: Node) -> tuple[Item, list[Item]]:
        if not (task.said("id") and (task.said("title") or task.said("description"))):
            message = f"a task needs an `id` and a `title`; without them, {UNKNOWN_JSON}"
            raise self.drafter.error(task.start, message)
        name, title = _ours(task, "conductorId") or task.said("id"), task.said("title")
        self._our_ids.setdefault(task.said("id"), name)
        self.drafter.begin_phase(f"{name}: {title}", task.start)
        whole = sections(task, [key for key in _NOT_WORDS if key not in _CRITERIA])
        whole = f"This task is one part of task {name}: {title}\n\n{whole}"
        subtasks = []
        for position, node in enumerate(task.listed("subtasks"), 1):
            if not node.keys:
                raise self.drafter.error(node.start, "a subtask must be an object with a `title`.")
            number = (node.said("id") or str(position)).removeprefix(f"{name}.")
            subtasks.append(self._add(f"{name}.{number}", node, task))
        parent = self._add(name, task, task)
        if subtasks:
            parts = "\n".join(f"- {subtask.id}: {subtask.title}" for subtask in subtasks)
            parent.text = f"{parent.text}\n\n{_AFTER_SUBTASKS}\n{parts}".strip()
        for subtask in subtasks:
            subtask.text = f"{subtask.text}\n\n{whole}".strip()
            if subtask.is_open and parent.sign in "x-":
                self.drafter.inherit(subtask, parent.sign, parent.id)
            elif subtask.is_open and parent.state is TaskState.WAITING:
                subtask.state = TaskState.WAITING
        return parent, subtasks

    def _add(self, name: str, node: Node, task: Node) -> Item:
        slot = json_slot(node, "status", self.drafter.sign_of(node.said("status"), node.start))
        words = sections(node, _NOT_WORDS)
        item = self.drafter.add(name, node.said("title"), words, (node.start, node.end), slot)
        item.acceptance = "\n".join(filter(None, map(node.said, _CRITERIA)))
        if slot.sign == "?":  # its work is done, and a person is to look at it
            item.gate, item.is_blocking, item.state = True, item.gate, TaskState.PENDING
        self._nodes[item], self.task_around[item.id] = node, task
        return item

    def _named_by(self, item: Item) -> list[str]:
        return [name.text for name in self._nodes[item].listed("dependencies") if name.text]

    def _add_dependencies(self, parent: Item, subtasks: list[Item]) -> None:
        own = [subtask.id for subtask in subtasks]
        outer = [self._our_ids.get(name, name) for name in self._named_by(parent)]
        self.drafter.depend(parent, [*outer, *own])
        outer = [name for name in outer if name in self.drafter.items and name not in own]
        states_order = any(map(self._named_by, subtasks))
        for position, subtask in enumerate(subtasks):
            named = [self._sibling_or_task(parent, name) for name in self._named_by(subtask)]
            if not states_order and position:
                named = [own[position - 1]]
            self.drafter.depend(subtask, [name for name in (*outer, *named) if name != parent.id])
            subtask.keeps_order |= parent.keeps_order

    def _sibling_or_task(self, parent: Item, name: str) -> str:
        sibling = f"{parent.id}.{name}"
        return sibling if sibling in self.drafter.items else self._our_ids.get(name, name)

    def _place_if_added(self, item: Item) -> None:
        node = self._nodes[item]
        item.is_added = bool(_ours(node, "conductorId"))
        if gate := self.drafter.items.get(_ours(node, "before")):
            earlier = (self.drafter.items[reference.text] for reference in gate.deps or [])
            self.drafter.depend(item, [other.id for other in earlier])
            self.drafter.depend(gate, [item.id])
        elif item.is_added:
            item.keeps_order = True

    def _hold_what_needs_unfinished_work(self) -> None:
        """To Task Master, neither a task in review nor a deferred one is finished."""
        for item in [item for item in self._nodes if item.is_open]:
            for other in (self.drafter.items[reference.text] for reference in item.deps or []):
                other.is_blocking = True
                is_own_part = other.phase is item.phase and item is item.phase.tasks[-1]
                if self._nodes[other].said("status") == "deferred" and not is_own_part:
                    item.state = TaskState.WAITING
                    self.drafter.warn(
                        self._nodes[item].start,
                        f"task {item.id} needs {other.id}, which is deferred, so it waits for "
                        "`conductor approve`.",
                    )


def _ours(task: Node, key: str) -> str:
    metadata = task.keys.get("metadata")
    return metadata.said(key) if metadata and "conductorId" in metadata.keys else ""
