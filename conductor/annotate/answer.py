"""Finds the proposal in an agent's reply, and checks its form."""

import json
import re
from typing import Any, NamedTuple

from conductor import lock_names
from conductor.durations import parse_estimate
from conductor.errors import ConductorError, did_you_mean
from conductor.plan.model import Plan
from conductor.text import json_objects


class BadAnswer(Exception):
    def __init__(self, errors: list[str]) -> None:
        self.errors = errors


class Proposal(NamedTuple):
    id: str
    depends_on: list[str]
    files: list[str]
    estimated_duration: float | None
    lands_with: list[str]
    reason: str


def _find_json(reply: str) -> list[Any]:
    decoder = json.JSONDecoder(parse_float=str, parse_int=str)  # an unquoted 1.10 is "1.10"
    lists = [value.get("tasks") for _, value in json_objects(reply, decoder) if value]
    if not (lists := [tasks for tasks in lists if isinstance(tasks, list)]):
        raise BadAnswer(['The reply holds no valid JSON object of the form {"tasks": [...]}.'])
    return list(lists[-1] or [])


def read_answer(reply: str, plan: Plan) -> list[Proposal]:
    proposals: dict[str, Proposal] = {}
    errors = []
    for number, entry in enumerate(_find_json(reply), 1):
        name = entry.get("id") if isinstance(entry, dict) else None
        try:
            proposal = _read_entry(entry, plan)
            if proposals.setdefault(proposal.id, proposal) is not proposal:
                raise ConductorError("it is given twice.")
        except ConductorError as error:
            errors.append(f"{f'Task {name}' if name else f'Entry {number}'}: {error}")
    if errors or not proposals:
        raise BadAnswer(
            errors or ["The list of tasks is empty. Give an entry for every open task."]
        )
    return list(proposals.values())


def _read_entry(entry: Any, plan: Plan) -> Proposal:
    if not isinstance(entry, dict) or not {"id", "depends_on", "files"} <= entry.keys():
        raise ConductorError("an entry needs `id`, `depends_on` and `files`.")
    if forbidden := sorted(
        {"run", "verify"} & {key.lower() for key, value in entry.items() if value}
    ):
        raise ConductorError(f"`{forbidden[0]}` may only be set by a person. Leave it out.")
    if not isinstance(entry["id"], str):
        raise ConductorError("`id` must be text.")
    depends_on, files, lands_with = (
        _texts(entry, key) for key in ("depends_on", "files", "lands_with")
    )
    for name in [entry["id"], *depends_on, *lands_with]:
        if name not in plan.tasks:
            raise ConductorError(f"unknown id '{name}'.{did_you_mean(name, plan.tasks)}")
    for path in files:
        if not path.isprintable() or re.search(r'-->|<!--|["`]', path):
            raise ConductorError(f"{path!r} is not a path.")
    return Proposal(
        entry["id"],
        depends_on,
        list(dict.fromkeys(lock_names.normalize(path) for path in files)),
        _estimate(entry.get("estimated_duration")),
        [name for name in lands_with if name != entry["id"]],
        str(entry.get("reason") or ""),
    )


def _estimate(value: Any) -> float | None:
    try:
        return parse_estimate(value)
    except ConductorError:  # only a hint
        return None


def _texts(entry: dict[str, Any], key: str) -> list[str]:
    value = entry.get(key) or []
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list) or not all(isinstance(item, str) for item in items):
        raise ConductorError(f"`{key}` must be a list of text.")
    return list(dict.fromkeys(items))
