"""Kiro's `tasks.md`."""

import re
from collections.abc import Mapping
from typing import ClassVar

from conductor.plan.formats.markdown.format import Markdown
from conductor.states import TaskState

_REQUIREMENTS = re.compile(r"^[ \t]*+[-*+] _Requirements:", re.M)


class Kiro(Markdown):
    """A markdown checklist in which `[-]` marks a task that was begun, not one to skip."""

    SIGNS: ClassVar[Mapping[str, TaskState]] = {**Markdown.SIGNS, "-": TaskState.PENDING}

    def recognises(self, name: str, text: str) -> bool:
        return ".kiro" in name.split("/") or bool(_REQUIREMENTS.search(text))
