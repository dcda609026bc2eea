"""The JSON rule for a call's arguments and its value."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Collection, Set
from datetime import date, time
from decimal import Decimal
from enum import Enum
from pathlib import PurePath
from typing import Any
from uuid import UUID


def as_stored(value: Any) -> Any:
    """The value as a replay would give it. Raises ValueError if JSON cannot hold it."""
    return _through_json(value, _plain)


def digest_of(*values: Any) -> str:
    text = json.dumps(_through_json(values, _repeatable), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _through_json(value: Any, convert: Callable[[Any], Any]) -> Any:
    try:
        return json.loads(json.dumps(value, allow_nan=False, default=convert))
    except Exception as error:  # a model's own serializers may raise anything
        raise ValueError(f"cannot be stored as JSON ({error})") from None


def _plain(value: Any) -> Any:
    if hasattr(type(value), "model_dump"):
        return value.model_dump(mode="json")
    if hasattr(type(value), "__fields__") and hasattr(value, "dict"):  # pydantic 1
        return value.dict()
    if dataclasses.is_dataclass(type(value)):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, set | frozenset):
        return sorted(value, key=lambda item: json.dumps(item, default=_repeatable))
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, Decimal | UUID | PurePath):
        return str(value)
    raise TypeError(f"Object of type {type(value).__name__} is not JSON serializable")


def _repeatable(value: Any) -> Any:
    """Equal values give the same in every process, and different ones never do."""
    if hasattr(type(value), "get_secret_value"):
        return repr(value.get_secret_value())
    if hasattr(type(value), "model_dump"):
        return _made_exact(value.model_dump(mode="json"), value.model_dump())
    return str(value) if type(value).__module__.startswith("pydantic") else _plain(value)


def _made_exact(as_json: Any, as_python: Any) -> Any:
    """pydantic's JSON shows every secret as the same stars, and lists a set in any order."""
    if hasattr(type(as_python), "get_secret_value"):
        return _repeatable(as_python)
    is_alike = isinstance(as_json, dict | list) and isinstance(as_python, Collection)
    if not is_alike or len(as_json) != len(as_python):
        return as_json
    if isinstance(as_json, dict) and isinstance(as_python, dict):
        parts = map(_made_exact, as_json.values(), as_python.values())
        return dict(zip(as_json, parts, strict=True))
    if isinstance(as_json, list):
        items = list(map(_made_exact, as_json, as_python))
        return sorted(items, key=json.dumps) if isinstance(as_python, Set) else items
    return as_json
