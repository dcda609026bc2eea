"""Keeps runs of the suite in the bus. They are too large for the journal, which only names them."""

import hashlib
import json

from conductor.bus.directory import Bus
from conductor.files import read_json, write_json
from conductor.journal.message import Misfit, from_json, to_json
from conductor.landing.known_failures import SuiteRun
from conductor.text import safe_name


def save_run(bus: Bus, run: SuiteRun) -> str:
    data = to_json(run)
    name = hashlib.sha256(json.dumps(data).encode()).hexdigest()[:16]
    (bus.path / "tests").mkdir(exist_ok=True)
    write_json(bus.path / "tests" / f"{name}.json", data)
    return name


def load_run(bus: Bus, name: str) -> SuiteRun | None:
    """None if it is gone or damaged. The check then simply runs again."""
    try:
        return from_json(read_json(bus.path / "tests" / f"{safe_name(name)}.json"), SuiteRun)
    except Misfit:
        return None
