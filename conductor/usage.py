"""Tokens and money, counted the same way for every agent."""

from typing import NamedTuple


class Usage(NamedTuple):
    input_tokens: int = 0  # cached ones included
    output_tokens: int = 0
    cost_usd: float | None = None  # None where the agent reports no cost

    @property
    def tokens(self) -> int:
        return self.input_tokens + self.output_tokens

    def plus(self, other: "Usage") -> "Usage":
        costs = [cost for cost in (self.cost_usd, other.cost_usd) if cost is not None]
        return Usage(
            self.input_tokens + other.input_tokens,
            self.output_tokens + other.output_tokens,
            round(sum(costs), 8) if costs else None,
        )

    def describe(self) -> str:
        parts = [f"{self.tokens:,} tokens"] if self.tokens else []
        if self.cost_usd:
            parts.append(f"${self.cost_usd:.{2 if self.cost_usd >= 0.1 else 4}f}")
        return ", ".join(parts)
