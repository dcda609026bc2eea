"""The JSON rule for a call's arguments and its value."""

import dataclasses
import hashlib
import json
from collections.abc import Callable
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
    """pydantic's own JSON lists a set in an order that differs from process to process."""
    if hasattr(type(value), "model_dump"):
        return value.model_dump()
    return str(value) if type(value).__module__.startswith("pydantic") else _plain(value)
