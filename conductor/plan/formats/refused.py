"""Files of tasks that cannot be run. Read as markdown, their checklists would run as the work."""

import re
from typing import NamedTuple

from conductor.plan.formats.markdown.marks import COMMIT_NOTE
from conductor.plan.formats.structured.tree import is_json

_REWRITE = "Write the work as a markdown checklist, with `- [ ] title` for each task."
UNKNOWN_JSON = f"this JSON is neither Task Master's tasks.json nor Ralph's prd.json. {_REWRITE}"


class _Known(NamedTuple):
    name: str
    path: str
    text: str
    remedy: str


_KNOWN = (
    _Known(
        "a Beads export",
        r"\.jsonl$",
        r'"issue_type"\s*:',
        f"`bd ready` lists what is open. {_REWRITE}",
    ),
    _Known(
        "a Backlog.md task",
        r"(?:^|/)\.?backlog/(?:tasks|drafts|completed)/[^/]+\.md$|(?:^|/)task-[\d.]+ - [^/]+\.md$",
        r"^id:",
        f"Its boxes are the criteria of one task. {_REWRITE}",
    ),
    _Known(
        "BMAD's sprint status",
        r"\.ya?ml$",
        r"^development_status:",
        "It only lists stories. Give the path of a story's markdown file.",
    ),
    _Known(
        "a GSD roadmap",
        r"(?:^|/)(?:\.planning|\.gsd)/(?:.+/)?[^/]*ROADMAP\.md$",
        r"",
        "It only lists phases. Have GSD plan one, and give one of its PLAN.md files.",
    ),
    _Known(
        "a task file that Task Master has generated",
        r"(?:^|/)task_\d+[^/]*\.(?:txt|md)$",
        r"^# Task ID:",
        "Give the tasks.json beside it, and choose the task with --only.",
    ),
)


def refusal(name: str, text: str) -> str | None:
    """None also for markdown that Conductor has begun to tick, which must be able to finish."""
    for known in _KNOWN:
        is_known = re.search(known.path, name) and re.search(known.text, text, re.M)
        if is_known and (is_json(name, text) or not COMMIT_NOTE.search(text)):
            return f"this is {known.name}, which Conductor cannot run. {known.remedy}"
    return None
