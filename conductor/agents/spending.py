"""Reckons what a run has used, until its program gives the total."""

from functools import reduce

from conductor.files import Json
from conductor.journal.values import Usage

CHARACTERS_PER_TOKEN = 4
# USD for a million tokens: input, cached input, output. The first name found in a model's applies.
_CLAUDE_PRICES = {
    "haiku": (1.0, 0.1, 5.0),
    "sonnet": (3.0, 0.3, 15.0),
    "opus-5-5": (4.0, 0.2, 20.0),
    "opus-4-1": (15.0, 1.5, 75.0),
    "": (5.0, 0.5, 25.0),
}
_CACHE_WRITE_FACTOR = 1.25


def claude_estimate(model: str, counts: Json, least_output: int = 0) -> Usage:
    """`counts` is the `usage` of Anthropic's API."""
    fresh, read, written, output = (
        int(counts.get(f"{kind}_tokens") or 0)
        for kind in ("input", "cache_read_input", "cache_creation_input", "output")
    )
    output = max(output, least_output)
    for_input, for_cached, for_output = next(
        prices for name, prices in _CLAUDE_PRICES.items() if name in model
    )
    cost = (fresh + written * _CACHE_WRITE_FACTOR) * for_input
    cost += read * for_cached + output * for_output
    return Usage(fresh + read + written, output, cost / 1e6, is_estimate=True)


class Tally:
    """The best count so far, for a program whose stream gives tokens only at its end."""

    def __init__(self) -> None:
        self.total: Usage | None = None  # from the stream
        self.requests: dict[str, Usage] = {}  # from the program's record of the run, by their ids
        self._conversation = 0
        self._least = Usage()

    def saw_tool_call(self, call: object, result: object) -> None:
        """Each call took a request, which sent the whole conversation again."""
        written = len(str(call)) // CHARACTERS_PER_TOKEN
        self._conversation += written + len(str(result or "")) // CHARACTERS_PER_TOKEN
        self._least = self._least.plus(Usage(self._conversation, written, is_estimate=True))

    @property
    def usage(self) -> Usage:
        recorded = reduce(Usage.plus, self.requests.values(), Usage())
        if self.total:  # it may leave out sub-agents
            return max(self.total, recorded, key=lambda usage: usage.tokens)
        # A request that is under way is in no record yet.
        return recorded._replace(is_estimate=True) if self.requests else self._least
