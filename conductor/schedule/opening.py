"""Settles a freshly read plan against the journal: which record is whose, and what counts as done."""

from collections import Counter
from typing import NamedTuple

from conductor.messages import Json
from conductor.schedule.records import Spec, TaskRecord
from conductor.schedule.state import State
from conductor.text import some


class Listed(NamedTuple):
    """A task as the plan has it now."""

    spec: Spec
    standing: str  # pending, done, skipped or waiting
    is_ticked: bool = False
    has_box: bool = True
    names_commit: bool = False


def reconcile(state: State, listed: list[Listed], groups: dict[str, list[str]]) -> tuple[Json, list[str]]:
    """The PLAN_READ payload, and what to tell the user."""
    records = _match(state, listed)
    # Workers of a run that died may have ticked boxes, and nobody was there to undo it.
    distrusts_ticks = bool(state.run and not state.run.ending and state.in_flight)
    durations = {task.spec.digest: task.duration for task in state.tasks.values() if task.duration}
    entries, changed, undone = [], [], []
    for spec, standing, is_ticked, has_box, names_commit in listed:
        record = records.get(spec.id)
        if record and record.status == "done":
            # A stash or a checkout takes an uncommitted tick and its commit id together; an untick leaves the id.
            is_mislaid = not names_commit and record.result.get("commit_sha") in state.branch.unmerged
            if has_box and record.is_ticked and not is_ticked and not is_mislaid:
                record = None  # a person reopened it
            else:
                standing = "done"
                changed += [spec.id] if record.history and record.done_as != spec.digest else []
        elif record and is_ticked and distrusts_ticks:
            standing, is_ticked = "pending", False
            undone.append(spec.id)
        entry = {"standing": standing, "is_ticked": is_ticked, "continues": record and record.id}
        entry |= {"duration": durations.get(spec.digest)} | spec._asdict()
        entries.append({key: value for key, value in entry.items() if value not in (None, []) and value is not False})
    notes = []
    if changed:
        notes.append(
            f"Done, but changed since: {some(changed)}. A done task stays done; "
            "`conductor reset TRACK ID` runs it again."
        )
    if undone:
        notes.append(f"Ticked during the interrupted run but never landed, so reopened: {some(undone)}.")
    return {"tasks": entries, "groups": groups}, notes


def _match(state: State, listed: list[Listed]) -> dict[str, TaskRecord]:
    """A record belongs to the task with its id and digest. A done one may also have moved or been edited."""
    records = {
        spec.id: record
        for spec, *_ in listed
        if (record := state.tasks.get(spec.id)) and record.spec.digest == spec.digest
    }
    done = {name: task for name, task in state.tasks.items() if task.status == "done" and name not in records}
    rest = [task for task in listed if task.spec.id not in records]
    before = Counter(task.spec.digest for task in state.tasks.values())
    after = Counter(task.spec.digest for task in listed)
    movable = {task.spec.digest: task for task in done.values() if task.spec.is_positional}
    for spec, *_ in rest:
        if spec.digest in movable and before[spec.digest] == after[spec.digest] == 1:
            records[spec.id] = done.pop(movable[spec.digest].id)
    for spec, _, is_ticked, has_box, _ in rest:
        if spec.id not in records and spec.id in done and (is_ticked or not has_box):
            records[spec.id] = done[spec.id]
    return records
