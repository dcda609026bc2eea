"""The arguments are the agent's command line, and stdin is the prompt."""

import asyncio
import logging
import os
import sys

import msgspec

from conductor.agents.acp import MISSING_EXTRA
from conductor.agents.acp_events import ORDERS_VARIABLE, Broke, Orders, Started, Stopped
from conductor.bridge.output import emit, log


class _OneLine(logging.Handler):
    """The SDK logs a traceback for each message of a kind that it has not met."""

    def emit(self, record: logging.LogRecord) -> None:
        log(record.getMessage())


def main() -> None:
    emit(Started(os.getpid()))
    orders = msgspec.json.decode(os.environ.pop(ORDERS_VARIABLE), type=Orders)
    prompt = sys.stdin.buffer.read().decode(errors="replace")
    logging.basicConfig(handlers=[_OneLine()])
    try:
        from conductor.bridge.conversation import converse
    except ImportError:  # a cluster's host has a Python of its own
        emit(Broke(MISSING_EXTRA, needs_person=True))
        sys.exit(1)
    ending = asyncio.run(converse(sys.argv[1:], prompt, orders))
    sys.exit(0 if ending == Stopped("end_turn") else 1)
