"""The formats, in the order in which they are asked whether a plan is theirs."""

from conductor.plan.formats.interface import Format
from conductor.plan.formats.kiro import Kiro
from conductor.plan.formats.markdown.format import Markdown

FORMATS: list[Format] = [Kiro(), Markdown()]


def format_of(name: str, text: str) -> Format:
    return next(format for format in FORMATS if format.recognises(name, text))
