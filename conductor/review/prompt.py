"""Gathers what a reviewer's prompt says."""

from contextlib import suppress
from pathlib import Path

from conductor.config import Settings
from conductor.errors import ConductorError
from conductor.files import decode
from conductor.landing.change_view import Change
from conductor.landing.work import Work
from conductor.plan.model import Plan, Task
from conductor.text import printable
from conductor.track.flags import describe_flags
from conductor.track.store import TrackStore

_ROOM_FOR_SPEC, _ROOM_FOR_CONVENTIONS = 40_000, 20_000
_MOST_FILES = 300


class ReviewPrompt:
    """Users' own templates rely on the names of the variables that it gives."""

    def __init__(self, store: TrackStore, settings: Settings) -> None:
        self._store = store
        self._track = store.track
        self._settings = settings

    def write(self, plan: Plan, work: Work | None, change: Change, problem: str | None) -> str:
        """With no `work` it is about the whole track. `problem` is that of the last reply."""
        from conductor.agents.prompts import Prompts  # a run without reviews may need no Jinja

        track = self._track
        done = {task.id for task in self._store.state.tasks.values() if task.is_done}
        attempt = work.attempt if work else None
        planned = [task for task in plan.tasks.values() if not task.gate]
        tasks = work.tasks if work else [task for task in planned if task.id in done]
        under_review = set(tasks)
        others = [task for task in planned if task not in under_review]
        spec_first = sorted(track.documents(), key=lambda path: path.name.lower() != "spec.md")
        return Prompts(track.root, self._settings.types).render(
            "review.md",
            track=track.name,
            is_whole_track=work is None,
            tasks=tasks,
            task=tasks[0] if tasks else None,
            other_tasks=[f"{task.id}: {task.title[:200]}" for task in others[:100]],
            preamble=plan.preamble[:_ROOM_FOR_CONVENTIONS],
            phase_notes=_around(tasks)[:_ROOM_FOR_CONVENTIONS] if work else "",
            closing=plan.closing[:_ROOM_FOR_CONVENTIONS],
            documents=self._texts(spec_first, _ROOM_FOR_SPEC),
            conventions=self._texts(track.conventions(), _ROOM_FOR_CONVENTIONS),
            files=change.files[:_MOST_FILES],
            diff=None if change.diff is None else printable(change.diff),
            flags=describe_flags(attempt.lead.id, change.flags) if attempt else [],
            checks=work.check_commands if work else [],
            summary=printable(work.summary) if work else "",
            findings=attempt.lead.findings if attempt else [],
            rejections=[note for task in attempt.tasks for note in task.rejections]
            if attempt
            else [],
            answers=[answer for task in attempt.tasks for answer in task.answers]
            if attempt
            else [],
            has_landed_before=bool(attempt and attempt.lead.landings),
            problem=problem,
        )

    def _texts(self, paths: list[Path], room: int) -> list[tuple[str, str]]:
        """From the user's checkout, since the change under review may have edited them."""
        texts = []
        for path in paths:
            with suppress(ConductorError, OSError):
                text = decode(path.read_bytes(), path.name).text
                shown = text if len(text) <= room else f"{text[:room]}\n[the rest is left out]"
                texts.append((self._track.relative(path), shown))
                room = max(room - len(text), 0)
        return texts


def _around(tasks: list[Task]) -> str:
    notes = (note for task in tasks for note in (task.phase.notes, *task.notes))
    return "\n\n".join(dict.fromkeys(filter(None, notes)))
