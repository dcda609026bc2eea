"""The live view of a run on a terminal. It never takes more rows than the terminal has."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, TextIO

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Column, Table
from rich.text import Text

from conductor.bus.locks import Locks
from conductor.durations import format_duration
from conductor.messages import Message
from conductor.orchestrator.ledger import Ledger
from conductor.schedule import decide
from conductor.schedule.records import Attempt, TaskRecord
from conductor.text import one_line, printable
from conductor.usage import Usage
from conductor.views.events import describe
from conductor.views.lines import STYLES
from conductor.views.status import lock_wait, tally, why_waiting

_REFRESH = 0.25
Row = tuple[str, str, str, str]  # state, task, figures, detail


@contextmanager
def live_view(ledger: Ledger, stream: TextIO) -> Iterator[Callable[[], None]]:
    """Yields the function that redraws it. It draws on the caller's thread, so the state holds still."""
    console = Console(file=stream)
    drawn = 0.0
    with Live(
        console=console, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False
    ) as live:

        def scroll(message: Message) -> None:
            if message.type != "WORKER_STARTED" and (line := describe(ledger.state, message)):
                with suppress(OSError):
                    console.print(Text(printable(line.text), line.style))

        def redraw() -> None:
            nonlocal drawn
            if time.monotonic() - drawn >= _REFRESH and ledger.state.run:
                with suppress(OSError):  # the terminal has been closed
                    live.update(render(ledger, console.height - 1, time.time()), refresh=True)
                drawn = time.monotonic()

        ledger.listeners.append(scroll)
        yield redraw


def render(ledger: Ledger, height: int, now: float) -> RenderableType:
    state = ledger.state
    counts, holders = tally(state), Locks(ledger.bus).holders()
    lives = {attempt.worker_id: ledger.bus.mailbox(attempt.worker_id).read("live") for attempt in state.at_work}
    spend = state.usage
    for live in lives.values():
        spend = spend.plus(Usage(*live.get("usage") or ()))

    working = [_worker_row(ledger, state.in_flight[name], live, now) for name, live in lives.items()]
    landing = [_landing_row(attempt, now) for attempt in state.in_flight.values() if attempt.exit]
    idle = sorted(
        (task for task in state.tasks.values() if not task.is_settled and not task.attempt),
        key=lambda task: _urgency(ledger, task),
    )
    others = (_idle_row(ledger, task, holders, now) for task in idle)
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
            Text(name, STYLES[name] or "dim"), Text(one_line(task)), Text(figures, "dim"), Text(one_line(detail))
        )
    more = [Text(f"… and {total - len(rows)} more", "dim")] if total > len(rows) else []
    facts = [f"{counts[name]} {name}" for name in STYLES if counts[name] and name != "done"]
    overview = Text(", ".join(filter(None, [spend.describe(), *facts])), "dim", no_wrap=True, overflow="ellipsis")
    return Group(_header(ledger, counts["done"] + counts["skipped"], now), overview, table, *more)


def _header(ledger: Ledger, done: int, now: float) -> Table:
    state, left = ledger.state, decide.seconds_left(ledger.state, now)
    times = format_duration(round(now - state.run.began) if state.run else 0)
    times += f", about {format_duration(round(left))} left" if left and left >= 1 else ""
    header = Table.grid(Column(no_wrap=True), Column(ratio=1), Column(no_wrap=True), padding=(0, 1), expand=True)
    bar = ProgressBar(len(state.tasks), done, complete_style="green")
    header.add_row(Text(one_line(ledger.track.name, 24), "bold"), bar, Text(f"{done}/{len(state.tasks)}  {times}"))
    return header


def _title(task: TaskRecord) -> str:
    return f"{task.id} {task.spec.title}"


def _worker_row(ledger: Ledger, attempt: Attempt, live: dict[str, Any], now: float) -> Row:
    usage = Usage(*live.get("usage") or ())
    spend = f"${usage.cost_usd:.2f}" if usage.cost_usd else f"{usage.tokens / 1000:.1f}k tok" if usage.tokens else ""
    progress = " ".join(
        f"{attempt.progress[key]}{unit}"
        for key, unit in [("progress_pct", "%"), ("current_subtask", "")]
        if attempt.progress.get(key)
    )
    activity = " · ".join(filter(None, [attempt.host, progress, live.get("activity")]))
    activity = lock_wait(ledger.state, attempt) or activity
    figures = f"{format_duration(round(now - attempt.began)):>5} #{attempt.number} {spend}"
    return ("running", _title(attempt.lead), figures.rstrip(), activity or ("" if attempt.start else "preparing"))


def _landing_row(attempt: Attempt, now: float) -> Row:
    is_checking = bool(attempt.spans) and attempt.spans[-1].end is None
    waited = format_duration(round(now - (attempt.exited or now)))
    return (
        "landing",
        _title(attempt.lead),
        f"{waited:>5} #{attempt.number}",
        "checking" if is_checking else "in the queue",
    )


def _idle_row(ledger: Ledger, task: TaskRecord, holders: dict[str, str], now: float) -> Row:
    last_words = (task.error or "").rpartition("\n")[2]
    detail = last_words if task.status == "failed" else why_waiting(ledger.state, task, holders, now)
    return ledger.state.state_of(task), _title(task), "", detail


def _urgency(ledger: Ledger, task: TaskRecord) -> tuple[int, bool]:
    order = ["failed", "waiting", "pending", "blocked"]
    return order.index(ledger.state.state_of(task)), not ledger.state.frontier.has_reached(task)
