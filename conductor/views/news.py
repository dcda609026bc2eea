"""`wait --news`: what has changed since it was last asked, in few bytes."""

import time
from collections.abc import Iterator
from contextlib import suppress

from conductor.files import Json, read_json, write_json
from conductor.journal import entries
from conductor.journal.message import Entry, Message
from conductor.project import Track
from conductor.schedule import decide
from conductor.states import ExitCode
from conductor.text import one_line
from conductor.track.calls import Call, calls_for_a_person, long_pauses
from conductor.track.store import TrackStore
from conductor.views.lines import Line
from conductor.views.status import (
    answer_to,
    current_exit_code,
    ending_of,
    next_commands,
    tally,
)
from conductor.views.summary import ending_in_words, headline

_MOST_EVENTS = 40


def _item(event: str, task_id: str | None, text: str) -> Json:
    return {"event": event, "task_id": task_id, "text": text}


class News:
    """Reads a track from where the last reader stopped. That place is kept in the bus."""

    def __init__(self, track: Track) -> None:
        self.store = TrackStore(track, is_read_later=True)
        self._bookmark = track.bus / "news.json"
        last = read_json(self._bookmark)
        self._read_up_to: int = last.get("offset", 0)
        self._told_calls = set(last.get("calls", []))
        self._events: list[Json] = []
        self._has_ended = False
        self._calls: list[Call] = []
        self._calls_offset = -1
        self.store.listeners.append(self._hear)
        self.store.catch_up()

    def _hear(self, entry: Entry, _: Message) -> None:
        if self.store.offset <= self._read_up_to:
            return
        match entry:
            case entries.RunEnded():
                self._has_ended = True
            case entries.TaskComplete(task_id=task_id, summary=summary):
                self._events.append(_item("done", task_id, one_line(summary, 100)))
            case entries.TaskRetry(task_id=task_id, error=error):
                self._events.append(_item("retry", task_id, one_line(error.partition("\n")[0])))
            case entries.TaskProposed(task_id=task_id, title=title):
                self._events.append(_item("proposal", str(task_id), one_line(title)))
            case entries.Notice(text):
                self._events.append(_item("note", None, one_line(text, 400)))

    def _new_calls(self) -> list[Call]:
        store = self.store
        if self._calls_offset != store.offset:
            self._calls = [*calls_for_a_person(store.state), *long_pauses(store.state, time.time())]
            self._calls_offset = store.offset
        return [call for call in self._calls if call.key not in self._told_calls]

    def calls_for_a_person(self) -> bool:
        return any(call.event != "paused" for call in self._new_calls())

    def as_json(self) -> Json:
        store, ended = self.store, ending_of(self.store)
        events = self._events
        news = [_item(*call[:3]) for call in self._new_calls()] + events[-_MOST_EVENTS:]
        if left_out := len(events[:-_MOST_EVENTS]):
            news.append(_item("note", None, f"{left_out} earlier events are left out."))
        if ended and (self._has_ended or store.state.has_open_run):
            news.append(_item("ended", None, ending_in_words(store)))
        is_needed = any(call.event != "paused" for call in self._calls)
        code = ExitCode.NEEDS_PERSON if is_needed and not ended else current_exit_code(store)
        return {
            "running": ended is None,
            "counts": tally(store.state),
            "news": news,
            "next_step": decide.next_step(store.state, code),
            "next_commands": self._next_commands(is_needed, is_running=ended is None),
        }

    def _next_commands(self, is_needed: bool, is_running: bool) -> list[str]:
        store, track = self.store, self.store.track.argument
        brief = [f"conductor brief {track}"]
        if not is_running:
            return brief + next_commands(store)
        asking = [store.state.tasks[str(c.task_id)] for c in self._calls if c.event == "question"]
        gates = [store.state.tasks[str(c.task_id)] for c in self._calls if c.event == "gate"]
        answers = [answer_to(track, task) for task in [*asking, *gates][:1]]
        return [*(brief if is_needed else []), *answers, f"conductor wait {track} --news"]

    def mark_as_read(self) -> None:
        calls = [call.key for call in self._calls]
        with suppress(OSError):  # then it is told again
            write_json(self._bookmark, {"offset": self.store.offset, "calls": calls})


def news_lines(store: TrackStore, told: Json) -> Iterator[Line]:
    yield headline(store)
    for item in told["news"]:
        words = filter(None, [f"{item['event']:<8}", item["task_id"], one_line(item["text"], 2000)])
        yield Line(f"  {' '.join(words)}")
    for number, command in enumerate(told["next_commands"]):
        yield Line(f"{'Then' if number else 'Next'}: {command}", "bold")
