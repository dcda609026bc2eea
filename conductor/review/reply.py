"""Reads the judgement in a reviewer's reply. What is in doubt is none."""

import json

from conductor.journal.values import Judgement
from conductor.text import json_objects, printable

_MOST_FINDINGS, _LONGEST_FINDING = 20, 2000


def judgement_in(reply: str) -> Judgement | None:
    """From its last JSON object. One before a broken verdict may be a quotation."""
    last = None
    for place, value in json_objects(reply, json.JSONDecoder(strict=False)):
        if value is not None or '"verdict"' in reply[place:]:
            last = value
    verdict = str(last.get("verdict")).strip().lower() if last else None
    if not last or verdict not in ("pass", "fix"):
        return None
    given = last.get("findings") or []
    texts = map(_as_text, given if isinstance(given, list) else [given])
    findings = [text[:_LONGEST_FINDING] for text in texts if text][:_MOST_FINDINGS]
    if verdict == "pass":
        return Judgement("pass", findings)
    return Judgement("fix", findings or [_as_text(reply[-_LONGEST_FINDING:])])


def _as_text(finding: object) -> str:
    if isinstance(finding, dict):
        return "; ".join(f"{key}: {_as_text(value)}" for key, value in finding.items())
    return printable(str(finding)).strip()
