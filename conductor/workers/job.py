"""What a supervisor is asked to run, and what it reports. Both travel as JSON."""

from typing import Literal, NamedTuple

from conductor.agents.stream import Failure
from conductor.durations import format_duration
from conductor.messages import Json
from conductor.usage import Usage


class Step(NamedTuple):
    argv: list[str]
    env: dict[str, str | None]  # on top of the supervisor's; None removes a variable
    prompt: str | None = None
    agent: str | None = None  # whose event stream the output is

    @classmethod
    def shell(cls, command: str, env: dict[str, str | None]) -> "Step":
        return cls(["/bin/sh", "-c", command], env)


class Job(NamedTuple):
    """Steps that run in order until one fails."""

    token: str  # marks every process of the job
    steps: list[Step]
    folder: str
    log: str
    timeout: float
    stale_after: float | None = None
    mailbox: str | None = None
    files: dict[str, str] | None = None  # written into the mailbox first
    outlives_caller: bool = False
    output_limit: int = 4000

    @classmethod
    def from_json(cls, data: Json) -> "Job":
        return cls(**{**data, "steps": [Step(*step) for step in data["steps"]]})


Cause = Literal["exited", "timeout", "stale", "stopped", "lost", "unstartable"]


class Exit(NamedTuple):
    cause: Cause
    code: int = -1  # 0 only for success
    step: int = 0
    seconds: float = 0.0  # the limit that was hit
    output: str = ""  # its end
    verdict: Json | None = None
    summary: str = ""
    usage: Usage = Usage()
    failure: Failure | None = None
    denied: tuple[str, ...] = ()

    @classmethod
    def from_json(cls, data: Json) -> "Exit":
        exit = cls(**{key: value for key, value in data.items() if key in cls._fields})
        return exit._replace(usage=Usage(*exit.usage), failure=exit.failure and Failure(*exit.failure))

    def describe(self) -> str:
        """What went wrong, as the end of a sentence, followed by the end of the output."""
        if self.cause == "timeout":
            what = f"timed out after {format_duration(self.seconds)}"
        elif self.cause == "stale":
            what = f"went stale: no output or bus call for {format_duration(self.seconds)}"
        elif self.cause == "unstartable":
            what = "could not be started"
        elif self.cause != "exited":
            what = "was interrupted"
        elif self.failure:
            what = f"failed: {self.failure.message}"
        else:
            what = f"was killed by signal {-self.code}" if self.code < 0 else f"exited with code {self.code}"
        return f"{what}.\n{self.output}".rstrip()
