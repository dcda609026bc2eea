"""Lengths of time as people write them."""

import re

from conductor.errors import ConductorError

_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_PART = re.compile(
    r"(\d{1,12}(?:\.\d{1,12})?|\.\d{1,12}) ?(ms|s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|"
    r"h(?:(?:ou)?rs?)?|d(?:ays?)?|$) ?"
)


def parse_duration(value: str | float) -> float:
    """Seconds in `90s`, `1.5h`, `1h30m`, `45 minutes` or a bare number of seconds."""
    text = " ".join(str(value).lower().split())
    seconds, position = 0.0, 0
    while part := _PART.match(text, position):
        unit = part[2]
        if not unit and position:
            break
        seconds += float(part[1]) * _UNITS[unit if unit == "ms" else unit[:1] or "s"]
        position = part.end()
    if not text or position < len(text):
        raise ConductorError(f"'{text[:60]}' is not a duration. Write it like 90s, 1.5h or 1h30m.")
    return seconds


def parse_estimate(value: str | float) -> float:
    """Also `~10m`, and the upper end of `10-15 minutes`."""
    return parse_duration(re.sub(r"^~|^[\d.]+ ?[-–] ?", "", str(value)))


def format_duration(seconds: float) -> str:
    if seconds < 9.95:
        return f"{max(seconds, 0):.1f}".removesuffix(".0") + "s"
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours:
        return f"{hours}h{minutes:02}m" if minutes else f"{hours}h"
    if minutes:
        return f"{minutes}m{rest:02}s" if rest else f"{minutes}m"
    return f"{rest}s"
