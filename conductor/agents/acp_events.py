"""What passes between the adapter of ACP agents and the bridge that speaks to them."""

import re

from msgspec import Struct

from conductor.journal.values import Usage

ORDERS_VARIABLE = "CONDUCTOR_ACP"
FIRST_LINE = '{"acp":"started",'
BY_OWN_RULE = " (by a deny rule)"
# ACP has no stop reason for a failure, so programs send their own messages as the model's. Theirs
# come in one piece, where a model's words trickle in.
PROGRAM_NOTICE = re.compile(r"(Info|Warning): \S")
PROGRAM_ERROR = re.compile(r"\s*((API )?Error: \S|You.ve hit your [\w ]*limit)")


class Orders(Struct, frozen=True):
    """For the bridge, as JSON in ORDERS_VARIABLE."""

    folder: str
    bus: str
    is_read_only: bool = False
    model: str | None = None  # None if the command line has chosen it


class _Event(Struct, frozen=True, tag_field="acp", tag=str.lower, omit_defaults=True):
    """One line of the bridge's output."""


class Started(_Event, frozen=True):
    """The first line. From now on, SIGTERM to this process cancels the turn."""

    pid: int


class Said(_Event, frozen=True):
    """A piece of the reply."""

    text: str


class Busy(_Event, frozen=True):
    """A sign of life that has no place in the transcript, such as a thought."""


class Noted(_Event, frozen=True):
    """Something for the transcript that is not the model's."""

    text: str


class Called(_Event, frozen=True):
    id: str
    kind: str
    detail: str


class Returned(_Event, frozen=True):
    id: str
    output: str


class Refused(_Event, frozen=True):
    """A call that Conductor turned down, or else, if it ends in BY_OWN_RULE, the agent did."""

    what: str


class Measured(_Event, frozen=True):
    context_tokens: int
    cost_usd: float | None = None  # of the whole session


class Counted(_Event, frozen=True):
    """The tokens that the agent reports with the end of a turn."""

    usage: Usage


class Stopped(_Event, frozen=True):
    """The last line, if the agent ended its turn."""

    reason: str  # ACP's stop reason, or "denied" if it would not go on after a refusal


class Errored(_Event, frozen=True):
    """The last line, if the agent answered a request with an error."""

    code: int
    message: str
    has_session: bool


class Broke(_Event, frozen=True):
    """The last line, if no conversation could be had, or it broke off."""

    message: str
    needs_person: bool


Ending = Stopped | Errored | Broke
Event = Started | Said | Busy | Noted | Called | Returned | Refused | Measured | Counted | Ending
