"""A tool's HTTP headers, with their variables filled in and kept out of all that comes back."""

import json
import os
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from conductor.config_values import VARIABLE
from conductor.errors import ConductorError

_SHORTEST_SECRET = 4
_SHORTEST_UNMISTAKABLE = 8  # a shorter value is hidden only where it stands as a word


class Headers:
    def __init__(self, written: Mapping[str, str]) -> None:
        """Raises ConductorError if a variable is missing or cannot be sent."""
        self._variables: dict[str, str] = {}  # by each spelling of a value
        self.values = {
            name: VARIABLE.sub(self._look_up, text).strip() for name, text in written.items()
        }

    def _look_up(self, variable: re.Match[str]) -> str:
        value = os.environ.get(variable[1], "").strip()
        if not value:
            raise ConductorError(f"`headers` needs {variable[0]}, which is not set. Export it.")
        if not (value.isascii() and value.isprintable()):
            raise ConductorError(
                f"{variable[0]} cannot go in a header. Set it to one line of ASCII text."
            )
        # Of "Bearer abc…", a service may echo the last word alone.
        for secret in (value, value.split()[-1]):
            if len(secret) >= _SHORTEST_SECRET:
                escaped = json.dumps(secret)[1:-1]
                spellings = (secret, escaped, escaped.replace("/", r"\/"), quote(secret, safe=""))
                self._variables |= dict.fromkeys(spellings, variable[0])
        return value

    def hide(self, value: Any) -> Any:
        """The JSON value with `${VAR}` wherever a service has echoed that variable."""
        if not self._variables:
            return value
        if isinstance(value, dict):
            return {self.hide(key): self.hide(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.hide(item) for item in value]
        if not isinstance(value, str):
            return self._variables.get(str(value), value) if type(value) is int else value
        pattern = "|".join(
            re.escape(secret)
            if len(secret) >= _SHORTEST_UNMISTAKABLE
            else rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])"
            for secret in sorted(self._variables, key=len, reverse=True)
        )
        return re.sub(pattern, lambda match: self._variables[match[0]], value)
