"""What the files beside a plan say of it. To GSD, a plan is finished once it has a summary."""

import re
from pathlib import Path

from conductor.errors import ConductorError
from conductor.files import decode
from conductor.plan.formats.gsd.elements import Element, find_tasks
from conductor.plan.formats.structured.tree import front_matter

_DEPENDS_ON = re.compile(r"[\r\n]depends_on:([^\r\n]*+(?:[\r\n]++[ \t-][^\r\n]*+)*+)")
_PLAN_ID = re.compile(r"(?<![\w.-])(?:(\d+(?:\.\d+)*[A-Za-z]?)[-.])?(\d+)(?![\d.])")


def is_summarised(plan: Path, tasks: list[Element]) -> bool:
    """Marks count for more than a summary, which a worker may have written too early."""
    return has_summary(plan) and not any("status" in task.attributes for task in tasks)


def has_summary(plan: Path) -> bool:
    stem = re.fullmatch(r"(.*)PLAN\.md", plan.name, re.I)
    return bool(stem and plan.with_name(f"{stem[1]}SUMMARY.md").is_file())


def unfinished_before(plan: Path, text: str) -> list[Path]:
    """The plans of its `depends_on` that are there, and have work left."""
    span = front_matter(text)
    listed = _DEPENDS_ON.search(text, *span) if span else None
    found: list[Path] = []
    for phase, number in _PLAN_ID.findall(
        re.sub(r"(?i)phase \S+|#.*", "", listed[1] if listed else "")
    ):
        if phase:
            found += plan.parent.parent.glob(f"*/{phase}-{number:0>2}-PLAN.md")
        else:
            found += plan.parent.glob(f"*-{number:0>2}-PLAN.md")
    return [other for other in sorted(set(found)) if other != plan and _has_work(other)]


def _has_work(plan: Path) -> bool:
    try:
        tasks = find_tasks(decode(plan.read_bytes(), plan.name).text)
    except (ConductorError, OSError):
        return False
    settled = ("done", "complete", "completed", "skipped")
    is_open = any(task.attributes.get("status") not in settled for task in tasks)
    return is_open and not is_summarised(plan, tasks)
