"""Finds the proposal in an agent's reply, and checks its form."""

import json
import re
from typing import Any, NamedTuple

from conductor import lock_names
from conductor.durations import parse_estimate
from conductor.errors import ConductorError, did_you_mean
from conductor.plan.model import Plan
from conductor.text import json_objects, one_line

_LONGEST_CONTRACT = 2000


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
    contract: str = ""


def _find_json(reply: str) -> dict[str, Any]:
    decoder = json.JSONDecoder(parse_float=str, parse_int=str)  # an unquoted 1.10 is "1.10"
    objects = (value for _, value in json_objects(reply, decoder) if value)
    if not (answers := [value for value in objects if isinstance(value.get("tasks"), list)]):
        raise BadAnswer(['The reply holds no valid JSON object of the form {"tasks": [...]}.'])
    return answers[-1]


def read_answer(reply: str, plan: Plan) -> list[Proposal]:
    answer = _find_json(reply)
    proposals: dict[str, Proposal] = {}
    errors = []
    for number, entry in enumerate(answer["tasks"], 1):
        name = entry.get("id") if isinstance(entry, dict) else None
        try:
            proposal = _read_entry(entry, plan)
            if proposals.setdefault(proposal.id, proposal) is not proposal:
                raise ConductorError("it is given twice.")
        except ConductorError as error:
            errors.append(f"{f'Task {name}' if name else f'Entry {number}'}: {error}")
    contracts = answer.get("contracts") or []
    for number, contract in enumerate(contracts if isinstance(contracts, list) else [contracts], 1):
        try:
            _share_contract(contract, proposals)
        except ConductorError as error:
            errors.append(f"Contract {number}: {error}")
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
    needs = _needs(entry["depends_on"])
    depends_on, files, lands_with = list(needs), _texts(entry, "files"), _texts(entry, "lands_with")
    named = "; ".join(f"needs {what} of {name}" for name, what in needs.items() if what)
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
        str(entry.get("reason") or named),
    )


def _needs(edges: Any) -> dict[str, str]:
    """What it needs of each task. An edge that leaves this empty is dropped; a bare id is kept."""
    needs = {}
    for edge in edges if isinstance(edges, list) else filter(None, [edges]):
        if isinstance(edge, str):
            needs[edge] = ""
        elif not isinstance(edge, dict) or not isinstance(edge.get("id"), str):
            raise ConductorError('`depends_on` must be a list of {"id": ID, "needs": TEXT}.')
        elif what := one_line(str(edge.get("needs") or "")):
            needs[edge["id"]] = what
        elif "needs" not in edge:
            raise ConductorError(f"say what it `needs` of {edge['id']}, or drop that edge.")
    return needs


def _share_contract(contract: Any, proposals: dict[str, Proposal]) -> None:
    if not isinstance(contract, dict) or not isinstance(contract.get("text"), str):
        raise ConductorError("it needs `tasks` and `text`.")
    names = _texts(contract, "tasks")
    if len(names) < 2 or not set(names) <= proposals.keys():
        raise ConductorError("`tasks` must name at least two tasks of the answer.")
    # It will stand in a comment, which nothing in it may end.
    text = one_line(re.sub(r"<!--|-->", " ", contract["text"].replace("`", "'")), _LONGEST_CONTRACT)
    if "-->" in text or len(contract["text"]) > _LONGEST_CONTRACT:
        raise ConductorError(f"keep it to plain text of {_LONGEST_CONTRACT} characters.")
    for name in names:
        others = ", ".join(other for other in names if other != name)
        whole = f"{proposals[name].contract} With {others}: {text}".strip()
        proposals[name] = proposals[name]._replace(contract=whole)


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
