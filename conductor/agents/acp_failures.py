"""Sorts an ACP agent's endings into kinds of failure. The protocol gives little more than text."""

import re

from conductor.agents.acp_events import Errored
from conductor.agents.failures import classify
from conductor.journal.values import Failure

_AUTH_REQUIRED = -32000
_CUT_SHORT = {
    "max_tokens": "the model reached its limit of output tokens",
    "max_turn_requests": "the agent reached its limit of turns",
    "refusal": "the model refused to go on",
    "cancelled": "the turn was cancelled",
    "denied": "the agent would not go on after a request was refused",
}
_STATUS = re.compile(r"\b(?:HTTP|status|(?:status)?code|error|with)\W{1,4}([45]\d\d)\b", re.I)
# These are for a message that gives no status.
_LOGIN = re.compile(
    r"authenticat|authori[sz]ation error|unauthori[sz]ed|not logged in|/login"
    r"|(invalid|missing|incorrect) (x-)?api.key|api.key is (invalid|missing)",
    re.I,
)
_SETUP = re.compile(r"run out of your [\w ]*credits|model \S+ (is )?not (found|available)", re.I)
_PASSING = re.compile(
    r"rate.?limit|quota|usage limit|hit your [\w ]*limit|too many requests|resource.exhausted"
    r"|server error|service unavailable|could not connect|failed to get response from the AI model",
    re.I,
)


def failure_of_stop(reason: str) -> Failure | None:
    if reason == "end_turn":
        return None
    return Failure("error", _CUT_SHORT.get(reason, f"the turn ended with '{reason}'"))


def failure_of_error(error: Errored) -> Failure:
    # Some agents give the provider's HTTP status as the code.
    failure = failure_of_text(error.message, error.code if 400 <= error.code < 600 else None)
    # -32000 is also JSON-RPC's code for any fault of a server, so a limit goes by its text.
    is_setup = error.code == _AUTH_REQUIRED or not error.has_session
    return Failure("setup", error.message) if is_setup and failure.kind != "limit" else failure


def failure_of_text(message: str, status: int | None = None) -> Failure:
    if not status and (found := _STATUS.search(message)):
        status = int(found[1])
    failure = classify(message, status)
    if status or failure.kind != "error":
        return failure
    if _SETUP.search(message):
        return Failure("setup", message)
    if _LOGIN.search(message):
        return Failure("login", message)
    return Failure("limit", message) if _PASSING.search(message) else failure
