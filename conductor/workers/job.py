"""What a supervisor is asked to run. It travels as JSON."""

from typing import Self

from msgspec import Struct

from conductor.workers.confinement import Confinement

Environment = dict[str, str | None]  # on top of the supervisor's; None removes a variable


class Step(Struct, frozen=True):
    argv: list[str]
    env: Environment
    prompt: str | None = None
    agent: str | None = None  # whose event stream the output is
    confinement: Confinement | None = None

    @classmethod
    def shell(cls, command: str, env: Environment) -> Self:
        return cls(["/bin/sh", "-c", command], env)


class Job(Struct, frozen=True):
    """Steps that run in order until one fails."""

    token: str  # marks every process of the job
    steps: list[Step]
    folder: str
    log: str
    timeout: float
    stale_after: float | None = None
    mailbox: str | None = None
    files: dict[str, str] = {}  # written into the mailbox first
    outlives_caller: bool = False
    output_limit: int = 4000
