"""Ralph's `prd.json`: user stories in the order of their priority, each with `passes`."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import ClassVar

from conductor.errors import PlanError
from conductor.plan.formats.refused import UNKNOWN_JSON
from conductor.plan.formats.structured.drafting import Drafter, sections
from conductor.plan.formats.structured.format import Structured
from conductor.plan.formats.structured.marks import json_slot
from conductor.plan.formats.structured.tree import Node, is_json, read_json, with_json_item
from conductor.plan.model import Draft, NewTask

_SIGNATURE = re.compile(r'"userStories"\s*:|"passes"\s*:\s*(?:true|false)')
_LISTS = ("userStories", "user_stories", "stories", "tasks", "features")
_DEPENDENCIES = ("dependsOn", "depends_on", "dependencies", "blockedBy")
_CRITERIA = ("acceptanceCriteria", "acceptance_criteria")
_FILES = ("files", "filesToCreate", "filesToModify")
_NOT_WORDS = ("id", "title", "priority", "passes", "status", *_DEPENDENCIES, *_CRITERIA)
_RANKS = {"critical": 0, "high": 1, "medium": 2, "low": 3}


class Ralph(Structured):
    NAME = "Ralph"
    WORDS: ClassVar[Mapping[str, str]] = {" ": "false", "x": "true"}

    def recognises(self, name: str, text: str) -> bool:
        return is_json(name, text) and bool(_SIGNATURE.search(text))

    def read(self, text: str, root: str) -> Draft:
        top, drafter = read_json(text), Drafter(text, root)
        key, stories = _stories(top)
        drafter.draft.preamble = sections(top, without=[key, "branchName"])
        items = []
        for story in stories:
            if not (story.said("title") or story.said("description")):
                raise drafter.error(story.start, "this story has no `title`. Give it one.")
            sign = drafter.sign_of(story.said("passes"), story.start)
            item = drafter.add(
                story.said("id"),
                story.said("title"),
                sections(story, _NOT_WORDS),
                (story.start, story.end),
                json_slot(story, "passes", sign),
            )
            item.acceptance = "\n".join(filter(None, map(story.said, _CRITERIA)))
            drafter.lock(item, (path.text for path in story.listed(*_FILES) if path.text))
            items.append(item)
        for story, item in zip(stories, items, strict=True):
            if any(key in story.keys for key in _DEPENDENCIES):
                drafter.depend(item, (name.text for name in story.listed(*_DEPENDENCIES)))
        return drafter.draft

    def ways_to_add(self, text: str, root: str, new: NewTask, before: str | None) -> Iterator[str]:
        stories = _stories(read_json(text))[1]
        names = (task.id for task in self.read(text, root).tasks)
        beside = dict(zip(names, stories, strict=True)).get(before or "", stories[-1])
        story: dict[str, object] = {"id": new.id, "title": new.title, "description": new.details}
        story["acceptanceCriteria"] = []
        if priority := beside.said("priority"):
            is_number = re.fullmatch("[0-9]{1,9}", priority)
            story["priority"] = int(priority) + (before is None) if is_number else priority
        story |= {"passes": False, "notes": ""}
        yield with_json_item(text, story, beside, is_above=before is not None)


def _stories(top: Node) -> tuple[str, list[Node]]:
    """The key of their list, and the stories in the order in which Ralph takes them."""
    if key := next((key for key in _LISTS if top.listed(key)), None):
        return key, sorted(top.listed(key), key=_rank)
    is_ralphs = "userStories" in top.keys
    raise PlanError(1, "`userStories` is empty. Add a story." if is_ralphs else UNKNOWN_JSON)


def _rank(story: Node) -> float:
    priority = story.said("priority").lower()
    number = re.fullmatch(r"p?(-?[0-9]+(?:\.[0-9]+)?)", priority)
    return float(number[1]) if number else _RANKS.get(priority, math.inf)
