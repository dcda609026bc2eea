"""The live view of a run on a terminal. It never takes more rows than the terminal has."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import NamedTuple, TextIO

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Column, Table
from rich.text import Text

from conductor.bus.locks import Locks
from conductor.bus.mailbox import Activity
from conductor.durations import format_duration
from conductor.journal.entries import WorkerStarted
from conductor.journal.message import Entry, Message
from conductor.journal.values import Usage
from conductor.schedule import decide
from conductor.schedule.records import Attempt, Review, TaskRecord
from conductor.states import TaskState
from conductor.text import one_line, printable
from conductor.track.store import TrackStore
from conductor.views.events import describe
from conductor.views.lines import STYLES
from conductor.views.status import tally, waits_for, why_waiting

_REFRESH = 0.25
_URGENCY = [TaskState.FAILED, TaskState.WAITING, TaskState.PENDING, TaskState.BLOCKED]


class Row(NamedTuple):
    state: TaskState
    task: str
    figures: str
    detail: str


@contextmanager
def live_view(store: TrackStore, stream: TextIO) -> Iterator[Callable[[], None]]:
    """Yields the function that redraws it.

    It draws on the caller's thread, so the state holds still.
    """
    console = Console(file=stream)
    drawn = 0.0
    with Live(
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as live:

        def scroll(entry: Entry, message: Message) -> None:
            line = describe(store.state, entry, message)
            if line and not isinstance(entry, WorkerStarted):  # the table shows those
                with suppress(OSError):
                    console.print(Text(printable(line.text), line.style))

        def redraw() -> None:
            nonlocal drawn
            if time.monotonic() - drawn >= _REFRESH and store.state.run:
                with suppress(OSError):  # the terminal has been closed
                    live.update(render(store, console.height - 1, time.time()), refresh=True)
                drawn = time.monotonic()

        store.listeners.append(scroll)
        yield redraw


def render(store: TrackStore, height: int, now: float) -> RenderableType:
    state = store.state
    counts, holders = tally(state), Locks(store.bus).holders()
    lives = {
        attempt.worker_id: store.bus.mailbox(attempt.worker_id).activity()
        for attempt in state.at_work
    }
    spend = store.usage_so_far()

    working = [_worker_row(store, state.in_flight[name], live, now) for name, live in lives.items()]
    working += [_review_row(store, review, now) for review in state.reviewing.values()]
    elsewhere = {*state.at_work, *(review.attempt for review in state.reviewing.values())}
    landing = [_landing_row(one, now) for one in state.in_flight.values() if one not in elsewhere]
    idle = sorted(
        (task for task in state.tasks.values() if not task.is_settled and not task.attempt),
        key=lambda task: _urgency(store, task),
    )
    others = (_idle_row(store, task, holders, now) for task in idle)
    total, room = len(working) + len(landing) + len(idle), max(height - 2, 1)
    shown = room if total <= room else room - 1
    # A wide pool must not crowd out what is stuck.
    landing = landing[: max(shown // 4, shown - len(working) - len(idle))]
    working = working[: shown - len(landing) - min(len(idle), shown // 4)]
    rows = [*working, *landing]
    rows += islice(others, shown - len(rows))

    table = Table.grid(
        Column(width=7),
        Column(ratio=5, no_wrap=True),
        Column(no_wrap=True),
        Column(ratio=6, no_wrap=True),
        padding=(0, 1),
        expand=True,
    )
    for name, task, figures, detail in rows:
        table.add_row(
            Text(name, STYLES[name] or "dim"),
            Text(one_line(task)),
            Text(figures, "dim"),
            Text(one_line(detail)),
        )
    more = [Text(f"… and {total - len(rows)} more", "dim")] if total > len(rows) else []
    facts = [
        f"{counts[name]} {name}" for name in STYLES if counts[name] and name is not TaskState.DONE
    ]
    overview = Text(
        ", ".join(filter(None, [spend.describe(), *facts])),
        "dim",
        no_wrap=True,
        overflow="ellipsis",
    )
    return Group(
        _header(store, counts[TaskState.DONE] + counts[TaskState.SKIPPED], now),
        overview,
        table,
        *more,
    )


def _header(store: TrackStore, done: int, now: float) -> Table:
    state, left = store.state, decide.seconds_left(store.state, now)
    times = format_duration(round(now - state.run.began) if state.run else 0)
    times += f", about {format_duration(round(left))} left" if left and left >= 1 else ""
    header = Table.grid(
        Column(no_wrap=True), Column(ratio=1), Column(no_wrap=True), padding=(0, 1), expand=True
    )
    bar = ProgressBar(len(state.tasks), done, complete_style="green")
    header.add_row(
        Text(one_line(store.track.name, 24), "bold"),
        bar,
        Text(f"{done}/{len(state.tasks)}  {times}"),
    )
    return header


def _title(task: TaskRecord) -> str:
    return f"{task.id} {task.spec.title}"


def _worker_row(store: TrackStore, attempt: Attempt, live: Activity, now: float) -> Row:
    usage = live.usage or Usage()
    spend = f"{usage.tokens / 1000:.1f}k tok" if usage.tokens else ""
    if usage.cost_usd:
        spend = f"{'~' * usage.is_estimate}${usage.cost_usd:.2f}"
    percent = attempt.progress.progress_pct
    progress = f"{f'{percent}%' if percent else ''} {attempt.progress.current_subtask or ''}"
    activity = " · ".join(filter(None, [attempt.host, progress.strip(), live.activity]))
    detail = waits_for(store.state, attempt) or activity or ("" if attempt.started else "preparing")
    figures = f"{format_duration(round(now - attempt.began)):>5} #{attempt.number} {spend}"
    return Row(TaskState.RUNNING, _title(attempt.lead), figures.rstrip(), detail)


def _review_row(store: TrackStore, review: Review, now: float) -> Row:
    title = _title(review.attempt.lead) if review.attempt else "the whole track"
    activity = store.bus.mailbox(review.id).activity().activity
    detail = " · ".join(filter(None, [f"review by {review.agent}", activity]))
    return Row(TaskState.LANDING, title, f"{format_duration(round(now - review.began)):>5}", detail)


def _landing_row(attempt: Attempt, now: float) -> Row:
    is_checking = bool(attempt.spans) and attempt.spans[-1].end is None
    waited = format_duration(round(now - (attempt.exit_time or now)))
    detail = "checking" if is_checking else "in the queue"
    if attempt.awaits_review:
        detail = "waits for its reviewer"
    return Row(TaskState.LANDING, _title(attempt.lead), f"{waited:>5} #{attempt.number}", detail)


def _idle_row(store: TrackStore, task: TaskRecord, holders: dict[str, str], now: float) -> Row:
    last_words = (task.error or "").rpartition("\n")[2]
    detail = last_words if task.has_failed else why_waiting(store.state, task, holders, now)
    return Row(store.state.state_of(task), _title(task), "", detail)


def _urgency(store: TrackStore, task: TaskRecord) -> tuple[int, bool]:
    return _URGENCY.index(store.state.state_of(task)), not store.state.frontier.has_reached(task)
