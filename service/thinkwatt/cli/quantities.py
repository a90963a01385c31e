"""Flags' values with units: 15min, 90%, 10kWh."""

import re
from collections.abc import Mapping
from math import isfinite

from thinkwatt.errors import InputError

SECONDS = {"": 1.0, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86_400.0, "w": 604_800.0}
JOULES = {
    prefix + unit: size * joules
    for prefix, size in (("", 1.0), ("k", 1e3), ("M", 1e6), ("G", 1e9))
    for unit, joules in (("J", 1.0), ("Wh", 3600.0))
}
_QUANTITY = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z%]*)\s*", re.ASCII)


def quantity(text: str, units: Mapping[str, float]) -> float | None:
    """None unless the text is a number, not negative, in one of the units."""
    match = _QUANTITY.fullmatch(text)
    if match is None or match[2] not in units:
        return None
    value = float(match[1]) * units[match[2]]
    return value if isfinite(value) else None


def seconds(flag: str, text: str) -> float:
    if not (value := quantity(text, SECONDS)):
        raise InputError(
            f"{flag} needs a length of time above zero, such as 90s, 15min, 6h or 14d, not {text!r}"
        )
    return value


def fraction(flag: str, text: str) -> float:
    value = quantity(text, {"": 1.0, "%": 0.01})
    if value is None or value > 1.0:
        raise InputError(f"{flag} needs a share from 0 to 1, such as 0.9 or 90%, not {text!r}")
    return value
