"""What `init` proposes for one toolchain."""

from typing import NamedTuple

REPORT = "junit.xml"


class Commands(NamedTuple):
    setup: str | None = None
    test: str | None = None
    runner: str = ""  # stands before a command that needs what `setup` installed
    report: str | None = None  # the JUnit XML that `test` writes

    @property
    def verify(self) -> str | None:
        return self.test and self.runner + self.test


def in_turn(*commands: str | None) -> str | None:
    return " && ".join(filter(None, commands)) or None
