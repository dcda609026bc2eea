"""What `init` proposes for one toolchain."""

from typing import NamedTuple


class Commands(NamedTuple):
    setup: str | None = None
    test: str | None = None
    runner: str = ""  # stands before a command that needs what `setup` installed

    @property
    def verify(self) -> str | None:
        return self.test and self.runner + self.test


def in_turn(*commands: str | None) -> str | None:
    return " && ".join(filter(None, commands)) or None
