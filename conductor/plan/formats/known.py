"""The formats, in the order in which they are asked whether a plan is theirs."""

from conductor.errors import ConductorError, PlanError
from conductor.plan.formats.cursor import Cursor, CursorBegunByBoxes
from conductor.plan.formats.gsd.format import Gsd
from conductor.plan.formats.gsd.in_markdown import GsdInMarkdown
from conductor.plan.formats.interface import Format
from conductor.plan.formats.kiro import Kiro
from conductor.plan.formats.markdown.format import Markdown
from conductor.plan.formats.ralph import Ralph
from conductor.plan.formats.refused import UNKNOWN_JSON, refusal
from conductor.plan.formats.structured.format import Structured
from conductor.plan.formats.structured.tree import is_json, read_json
from conductor.plan.formats.task_master import TaskMaster

FORMATS: list[Format] = [CursorBegunByBoxes(), Kiro(), Markdown()]


def format_of(name: str, text: str) -> Format:
    """Raises PlanError for a file that none can run."""
    if reason := refusal(name, text):
        raise PlanError(1, reason)
    structured: list[Format] = [Ralph(name), TaskMaster(name), Cursor(name), Gsd(name)]
    formats = (*structured, GsdInMarkdown(name), *FORMATS)
    found = next(format for format in formats if format.recognises(name, text))
    if is_json(name, text) and not isinstance(found, Ralph | TaskMaster):
        if not name.endswith(".jsonl"):
            read_json(text)  # a damaged plan is told where
        raise PlanError(1, UNKNOWN_JSON)
    return found


def require_comments(name: str, text: str) -> None:
    """Raises unless the plan can hold the comments that `annotate` writes."""
    if isinstance(format := format_of(name, text), Structured):
        raise ConductorError(
            f"{name} is a {format.NAME} plan, which has no place for the comments that `annotate` "
            "writes. It runs as it is, in the order that it states."
        )
