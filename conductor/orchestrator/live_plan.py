"""Takes a person's edits of the plan into a run, once the file has been still for a moment."""

import asyncio
import os
import time
from contextlib import suppress

from conductor.errors import ConductorError, explain
from conductor.files import replace_user_file
from conductor.journal.entries import DraftSeen, TaskSkipped
from conductor.orchestrator.draft import Draft
from conductor.orchestrator.preflight import Prepared
from conductor.plan.reader import plan_source
from conductor.schedule.records import Attempt, TaskRecord
from conductor.track.added import with_added_tasks
from conductor.track.mirrors import Mirrors

STILLNESS = 2.5


class LivePlan:
    """Holds the last good version. A newer one is a draft until it is taken in or refused.

    Meanwhile the tasks that the draft changes neither start nor land, and all others go on.
    """

    def __init__(self, prepared: Prepared, mirrors: Mirrors) -> None:
        self.plan = prepared.plan
        self._prepared = prepared
        self._store = prepared.store
        self._mirrors = mirrors
        self._stillness = STILLNESS
        self._file_status: tuple[int, ...] | None = None  # at the last look
        self._waiting: Draft | None = None
        self._refused: Draft | None = None  # and still on disk
        self._marked: Draft | None = None  # a refused one that gets the marks all the same

    @property
    def is_still(self) -> bool:
        return self._waiting is None

    @property
    def being_edited(self) -> set[TaskRecord]:
        return self._waiting.touched if self._waiting else set()

    @property
    def has_unseen_task(self) -> bool:
        return self._refused is not None and self._refused.asks_for_more

    def stop_waiting(self) -> None:
        """For a run that is halting, and so starts nothing that is half typed."""
        self._stillness = 0

    def look(self, is_thorough: bool = False) -> None:
        """A thorough look does not go by the file's times, which are coarse."""
        status: tuple[int, ...] = ()
        with suppress(OSError):
            found = os.stat(self._store.track.plan)
            status = found.st_ino, found.st_ctime_ns, found.st_size
        if is_thorough or status != self._file_status:
            was_saved, self._file_status = status != self._file_status, status
            self._read(was_saved)
        if self._waiting and time.monotonic() - self._waiting.seen_at >= self._stillness:
            self._decide(self._waiting.source)

    async def until_decided(self, attempt: Attempt) -> None:
        """Returns once no draft is waiting that would change the attempt's tasks."""
        self.look()
        while not self.being_edited.isdisjoint(attempt.tasks):
            await asyncio.sleep(0.1)
            self.look()

    def _read(self, was_saved: bool) -> None:
        source = b""
        with suppress(ConductorError, OSError):  # the draft says what is wrong
            source = plan_source(self._store.track)
        known = self._waiting or self._refused
        if source == self._mirrors.plan_source:
            if known and known is not self._marked:
                self._mirrors.refresh()
            self._waiting, self._refused = None, self._marked
        elif was_saved or not known or source != known.source:
            draft = Draft(self._prepared, self.plan, source)
            if draft.is_only_marks:
                self._follow(draft)
            else:
                self._waiting = draft
        has_draft = bool(self._waiting or self._refused)
        if has_draft != self._store.state.has_draft:
            self._store.record(DraftSeen(is_withdrawn=not has_draft))

    def _decide(self, source: bytes) -> None:
        draft = Draft(self._prepared, self.plan, source)  # anew, as the state has moved on
        self._waiting = None
        try:
            draft.require_a_persons_whole_save()
            if self._put_back_added_tasks(draft):
                return
            self._marked = draft
            self._mirrors.follow(draft.plan)
            draft.require_workable()
        except (ConductorError, OSError) as error:
            self._refused = draft
            self._store.notice(
                "The plan cannot be used as it is saved now, so the run keeps to the last good "
                f"one. {explain(error)}"
            )
            return
        notes, skipped = draft.notes(), draft.newly_skipped()
        self._follow(draft)
        self._store.record(draft.entry, *map(TaskSkipped, skipped))
        for note in notes:
            self._store.notice(note)

    def _put_back_added_tasks(self, draft: Draft) -> bool:
        """An editor's stale copy lacks them, and a person's note would be lost with them."""
        source = with_added_tasks(self._store, draft.source, only_open=True)
        if source == draft.source:
            return False
        if replace_user_file(self._store.track.plan, source, draft.source):
            self._store.notice(
                "A task that `reject` or `approve` had added was missing from the plan, and is "
                "put back. To drop it, mark it `[-]`."
            )
        self._read(was_saved=True)
        return True

    def _follow(self, draft: Draft) -> None:
        self.plan, self._waiting, self._refused, self._marked = draft.plan, None, None, None
        self._mirrors.follow(draft.plan)
