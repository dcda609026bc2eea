"""Says whose fault an error is, where the providers word it alike for every program."""

import re

from conductor.journal.values import Failure

# These come under a status that misleads: 400 for a bad key, 429 for an empty account.
_FOR_A_PERSON = re.compile(
    r"credit balance is too low|insufficient[_ ](quota|balance|credits)|API key (not valid|expired)"
    r"|model[_ ]not[_ ]found|ModelNotFound|model is not supported|location is not supported"
    r"|self.signed certificate|unable to verify the first certificate",
    re.IGNORECASE,
)
_OUTAGE = re.compile(
    r"ECONN(RESET|REFUSED|ABORTED)|ETIMEDOUT|ENOTFOUND|EAI_AGAIN|E(NET|HOST)UNREACH|fetch failed"
    r"|(unable to|cannot) connect|connection (error|failed|refused|reset|closed|lost)"
    r"|socket (hang up|connection was closed)|premature close|(request|operation) timed out"
    r"|overloaded",
    re.IGNORECASE,
)
_BAD_START = re.compile(
    r"unknown (option|argument)|unexpected argument|invalid value|error loading config"
    r"|configuration is invalid|is not valid JSON",
    re.IGNORECASE,
)


def classify(message: str, status: object = None, resets_at: float | None = None) -> Failure:
    """`message` is a program's own report of an error, and `status` the HTTP one, if any."""
    if _FOR_A_PERSON.search(message):
        return Failure("setup", message)
    if not status and _OUTAGE.search(message):
        return Failure("limit", message)
    return Failure.of_status(status, message, resets_at)


def is_bad_start(line: str) -> bool:
    """Is this how a program turns down its arguments or its settings?"""
    return bool(_BAD_START.search(line[:1000]))
