"""One HTML file that needs no network and runs no script."""

import time
from collections import Counter, defaultdict
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import jinja2

from conductor.durations import format_duration
from conductor.files import Json
from conductor.graphs import graph_of, levels
from conductor.journal.values import Usage
from conductor.schedule.records import Attempt, Review
from conductor.schedule.state import State
from conductor.states import Outcome
from conductor.text import one_line, printable
from conductor.track.store import TrackStore
from conductor.views.graph import edges_of
from conductor.views.status import serial_seconds, status_json, tally

_LONGEST_GAP = (
    60.0  # idle time beyond this, such as the night between two runs, is cut from the timeline
)
_NODE_WIDTH, _NODE_HEIGHT, _COLUMN, _ROW = 176, 40, 216, 54
_BAR_KINDS = {
    None: "work",
    Outcome.DONE: "work",
    Outcome.RETRIED: "retried",
    Outcome.FAILED: "retried",
}


class Bar(NamedTuple):
    kind: str  # work, retried, restarted, lock, review, queue or check
    start: float
    end: float
    label: str
    hint: str


def _review_bar(review: Review, name: str, origin: float, now: float) -> Bar:
    hint = f"{name}: review by {review.agent}: {review.ending}"
    return Bar("review", review.began - origin, (review.end_time or now) - origin, name, hint)


def _timeline(
    attempts: list[Attempt], track_reviews: list[Review], now: float
) -> tuple[dict[str, list[Bar]], float]:
    """Bars by lane, in seconds from the start, and the whole length."""
    slots: defaultdict[int, list[Bar]] = defaultdict(list)
    landings: list[list[Bar]] = []
    origin = busy_until = attempts[0].began if attempts else now
    for attempt in attempts:
        if attempt.began - busy_until > _LONGEST_GAP:
            origin += attempt.began - busy_until - 1
        exited, ended = attempt.exit_time or now, attempt.end_time or now
        busy_until = max(busy_until, ended)
        name = attempt.lead.id
        hint = (
            f"{name} {attempt.lead.spec.title}, attempt {attempt.number}: "
            f"{attempt.ending or 'in progress'}"
        )
        hint += f", {format_duration(exited - attempt.began)}" + (
            f", on {attempt.host}" if attempt.host else ""
        )
        work = Bar(
            _BAR_KINDS.get(attempt.outcome, "restarted"),
            attempt.began - origin,
            exited - origin,
            name,
            hint,
        )
        spans = [
            Bar(
                span.kind,
                span.start - origin,
                (span.end or now) - origin,
                name,
                f"{name}: {span.kind}",
            )
            for span in attempt.spans
        ]
        for review in attempt.reviews:
            slots[review.slot].append(_review_bar(review, name, origin, now))
        slots[attempt.slot] += [work, *(bar for bar in spans if bar.kind == "lock")]
        if checks := [bar for bar in spans if bar.kind == "check"]:
            queue = Bar(
                "queue", exited - origin, ended - origin, "", f"{name}: in the landing queue"
            )
            lane = next(
                (lane for lane in landings if max(bar.end for bar in lane[-9:]) <= queue.start),
                None,
            )
            if lane is None:
                landings.append(lane := [])
            lane += [queue, *checks]
    for review in track_reviews:
        if review.began - busy_until <= _LONGEST_GAP and review.began >= origin:
            slots[review.slot].append(_review_bar(review, "track", origin, now))
            busy_until = max(busy_until, review.end_time or now)
    lanes = {f"slot {slot}": slots[slot] for slot in sorted(slots)}
    return lanes | {f"check {n}": lane for n, lane in enumerate(landings, 1)}, max(
        busy_until - origin, 0.001
    )


def _layout(state: State, critical: list[str]) -> Json:
    """Columns by depth; in each, a task stands near those that it waits for."""
    depth = levels(graph_of({task.id: task.spec.depends_on for task in state.tasks.values()}))
    columns: defaultdict[int, list[str]] = defaultdict(list)
    for name in state.tasks:
        columns[depth[name]].append(name)
    place: dict[str, tuple[int, int]] = {}
    for column in sorted(columns):
        names = sorted(
            columns[column],
            key=lambda n: min((place[o][1] for o in state.tasks[n].spec.depends_on), default=0),
        )
        place |= {name: (2 + column * _COLUMN, 2 + row * _ROW) for row, name in enumerate(names)}
    on_path, middle = set(pairwise(critical)), _NODE_HEIGHT // 2
    curves = []
    for before, after in edges_of(state):
        (x1, y1), (x2, y2) = place[before], place[after]
        x1, y1, y2 = x1 + _NODE_WIDTH, y1 + middle, y2 + middle
        curves.append(
            (f"M{x1} {y1}C{x1 + 24} {y1} {x2 - 24} {y2} {x2} {y2}", (before, after) in on_path)
        )
    rows = max(Counter(depth.values()).values())
    size = {
        "width": len(columns) * _COLUMN - 36,
        "height": rows * _ROW,
        "node": (_NODE_WIDTH, _NODE_HEIGHT),
    }
    return {"place": place, "curves": curves, "critical": set(critical), **size}


def report_html(store: TrackStore, brief: Json, critical: list[str]) -> str:
    state = store.state
    now = (
        time.time()
        if store.orchestrator()
        else store.bus.journal.path.stat().st_mtime
        if state.attempts
        else 0
    )
    lanes, length = _timeline(
        state.attempts, [one for one in state.reviews if not one.attempt], now
    )
    spend: defaultdict[str, Usage] = defaultdict(Usage)
    for attempt in state.attempts:
        for usage in [attempt.usage, *(review.usage for review in attempt.reviews)]:
            spend[attempt.lead.id] = spend[attempt.lead.id].plus(usage)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"duration": format_duration, "short": one_line}
    page = environment.get_template("report.html").render(
        status=status_json(store),
        brief=brief,
        state=state,
        counts=tally(state),
        began=datetime.fromtimestamp(state.run.began).strftime("%Y-%m-%d %H:%M")
        if state.run
        else None,
        serial=serial_seconds(state.attempts),
        lanes=lanes,
        length=length,
        graph=_layout(state, critical),
        spend=spend,
    )
    return printable(page)
