"""Calls that are recorded, so that a crash repeats none, and run side by side.

Knows nothing of tracks.
"""

from conductor.durable.calls import Call, DurableError, NotExecuted, Outcome, OutcomeUnknown
from conductor.durable.context import DurableContext

__all__ = ["Call", "DurableContext", "DurableError", "NotExecuted", "Outcome", "OutcomeUnknown"]
