"""A task's logs, readable or raw."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

from conductor.agents.acp import Acp
from conductor.agents.acp_events import FIRST_LINE
from conductor.agents.known import AGENTS
from conductor.processes import Process
from conductor.schedule.records import Attempt
from conductor.states import TaskState
from conductor.text import printable
from conductor.track.store import TrackStore

_LONGEST_LINE = 16 * 1024 * 1024


def transcript(store: TrackStore, task_id: str, is_raw: bool, follows: bool) -> Iterator[bytes]:
    """Every attempt in turn. Following goes on until the task or the run has ended."""
    shown = 0
    while True:
        task = store.state.tasks.get(task_id)
        if task and shown < len(task.history):
            yield from _attempt(store, task.history[shown], is_raw, follows)
            shown += 1
        elif (
            follows
            and task
            and store.state.state_of(task) is TaskState.PENDING
            and store.orchestrator()
        ):
            time.sleep(0.1)
            store.catch_up()
        else:
            return


def _is_live(store: TrackStore, attempt: Attempt) -> bool:
    store.catch_up()
    supervisor = attempt.started and attempt.is_at_work and attempt.started.address.supervisor
    return not attempt.outcome and bool(
        store.orchestrator() or (supervisor and Process(*supervisor).is_alive())
    )


def _attempt(store: TrackStore, attempt: Attempt, is_raw: bool, follows: bool) -> Iterator[bytes]:
    if not is_raw:
        where = f" on {attempt.host}" if attempt.host else ""
        yield _readable(
            f"--- {attempt.lead.id}, attempt {attempt.number} ({attempt.worker_id}){where} ---\n"
        )
    lines = _lines(store.bus.log(attempt.worker_id), lambda: follows and _is_live(store, attempt))
    yield from lines if is_raw else _in_words(lines, attempt.agent)
    for review in () if is_raw else attempt.reviews:
        yield _readable(f"--- review by {review.agent} ({review.id}): {review.ending} ---\n")
        yield from _in_words(_lines(store.bus.log(review.id), lambda: False), review.agent)
    for part in () if is_raw else ("setup", "check"):
        log = store.bus.log(attempt.worker_id, part)
        if log.exists() and log.stat().st_size:
            yield _readable(f"--- {part} ---\n")
            yield from (
                _readable(line.decode(errors="replace")) for line in _lines(log, lambda: False)
            )
    if not is_raw and attempt.outcome:
        yield _readable(f"--- {attempt.ending} ---\n")


def _in_words(lines: Iterator[bytes], agent_name: str | None) -> Iterator[bytes]:
    agent = AGENTS[agent_name]() if agent_name in AGENTS else None
    for text in (line.decode(errors="replace") for line in lines):
        if text.startswith(FIRST_LINE):  # an agent's name does not tell whether it spoke ACP
            agent = Acp()
        yield _readable("".join(f"{t}\n" for t in agent.feed(text) if t) if agent else text)


def _readable(text: str) -> bytes:
    return printable(text).encode()


def _lines(log: Path, may_grow: Callable[[], bool]) -> Iterator[bytes]:
    offset = 0
    while True:
        is_last_pass = not may_grow()
        if log.exists():
            with log.open("rb") as file:
                file.seek(offset)
                while line := file.readline(_LONGEST_LINE):
                    if not (is_last_pass or line.endswith(b"\n") or len(line) == _LONGEST_LINE):
                        break
                    offset += len(line)
                    yield line
        if is_last_pass:
            return
        time.sleep(0.1)
