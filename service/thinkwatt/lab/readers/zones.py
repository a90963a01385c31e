"""Time zones: naming them, placing local times in them, and recognising one by its clock changes."""

import re
from bisect import bisect_left
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.lab.readers.common import DAY_S, HOUR_S, Mask

# CST and IST are absent, since each names several zones.
_OFFSETS_H = (
    {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
    | {"EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
    | {"HST": -10, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "AWST": 8, "NZST": 12, "NZDT": 13}
    | {"ACST": 9.5, "ACDT": 10.5, "AKST": -9, "AKDT": -8, "MSK": 3, "SAST": 2, "SGT": 8, "HKT": 8}
)
_PAIRS = {"CET/CEST": "Europe/Berlin", "EET/EEST": "Europe/Athens", "WET/WEST": "Europe/Lisbon"}
# One zone for each widely used rule of daylight saving.
_RULES = (
    *("Europe/Berlin", "America/New_York", "Europe/London", "Europe/Athens", "Australia/Sydney"),
    *("Pacific/Auckland", "America/Santiago", "Asia/Jerusalem", "Africa/Cairo", "America/Mexico_City"),
)


@dataclass(frozen=True, slots=True)
class Placed:
    """Unix seconds for each local time, and which local times the zone skips or showed a second time."""

    at_s: Floats
    skipped: Mask
    repeated: Mask


@dataclass(frozen=True, slots=True)
class _Change:
    """The local times from `low_s` up to `high_s` are skipped, or occur twice where `shift_s` is negative."""

    low_s: float
    high_s: float
    shift_s: float


def fixed_offset_s(text: str) -> float | None:
    text = text.strip().upper()
    if match := re.match(r"\(?(?:[A-Z]{3,5})? ?([-+])(\d\d?)(?::?([0-5]\d))?(?![\d:])", text):
        size_s = int(match[2]) * HOUR_S + int(match[3] or 0) * 60
        return None if size_s > 18 * HOUR_S else size_s if match[1] == "+" else -size_s
    hours = _OFFSETS_H.get(text.strip("()[]"))
    return None if hours is None else hours * HOUR_S


def parse_zone(text: str) -> tzinfo | None:
    """A name from the tz database in any case, or a fixed offset such as +01:00."""
    text = text.strip()
    if name := _names().get(_PAIRS.get(text.upper(), text).lower().replace(" ", "_")):
        return ZoneInfo(name)
    offset_s = fixed_offset_s(text)
    return None if offset_s is None else timezone(timedelta(seconds=offset_s))


def zone_in_text(text: str) -> tzinfo | None:
    """The zone that a header such as `MTU (CET/CEST)` or `time_utc` names."""
    for name in re.findall(r"[A-Z][A-Za-z]+(?:/[A-Z][A-Za-z_-]+)+", text):
        if zone := parse_zone(name):
            return zone
    abbreviations = "|".join(name for name in _OFFSETS_H if name not in ("Z", "UTC", "GMT"))
    match = re.search(
        rf"(?<![A-Za-z])((?i:utc|gmt)(?: ?[-+][\d:]+)?|{abbreviations})(?![A-Za-z])|\(([-+]\d\d:\d\d)\)", text
    )
    return parse_zone(match[1] or match[2]) if match else None


def place(local_s: Floats, zone: tzinfo, *, events: bool) -> Placed:
    """Rows must be oldest first: their order tells the two passes through a repeated hour apart."""
    at_s = local_s - _offset_s(zone, local_s.min() - 2 * DAY_S)
    skipped, repeated = np.zeros((2, len(local_s)), dtype=np.bool_)
    for change in _changes(zone, local_s):
        after = local_s >= change.high_s
        inside = (local_s >= change.low_s) & ~after
        if change.shift_s > 0:
            skipped |= inside
        else:
            # A stamp that ends its interval may close the first pass with the hour that is then set back.
            after[:-1] &= ~((local_s[:-1] == change.high_s) & inside[1:] & np.roll(inside, 1)[:-1])
            second = np.flatnonzero(inside)[_second_pass(local_s[inside], events)]
            after[second] = repeated[second] = True
        at_s[after] -= change.shift_s
    return Placed(at_s, skipped, repeated)


def recognise_zone(local_s: Floats, filled: Mask, *, events: bool) -> tzinfo | None:
    """The zone whose clock changes the data shows: an hour run through twice, or exactly one left out."""
    if 2 * np.count_nonzero(abs(np.diff(local_s)) <= HOUR_S * 1.01) < max(len(local_s) - 1, 1):
        return None
    # Where rows share a stamp all through the file, sharing one in autumn shows nothing.
    twins_are_rare = 2 * np.count_nonzero(local_s[1:] == local_s[:-1]) < len(local_s) and not events
    best, best_signs = None, 0
    for zone in map(ZoneInfo, _RULES):
        signs = 0
        for change in _changes(zone, local_s):
            near = np.flatnonzero((local_s > change.low_s - DAY_S) & (local_s < change.high_s + DAY_S))
            near_s, present = local_s[near], np.unique(local_s[near][filled[near]])
            inside = near_s[(near_s >= change.low_s) & (near_s < change.high_s)]
            if change.shift_s < 0:
                back = np.diff(inside)
                signs += bool((back < -HOUR_S / 4).any() or (twins_are_rare and (back == 0).any()))
            elif ((present > change.low_s) & (present < change.high_s)).any():
                signs = 0
                break
            elif not events:
                signs += _leaves_out(present, change)
        if signs > best_signs:
            best, best_signs = zone, signs
    return best


def _leaves_out(present: Floats, change: _Change) -> bool:
    after = int(np.searchsorted(present, change.high_s))
    if not 0 < after < len(present):
        return False
    step_s = np.median(np.diff(present[max(0, after - 6) : after + 6]))
    return bool(abs(present[after] - present[after - 1] - change.shift_s - step_s) <= max(step_s / 2, 60))


def _second_pass(local_s: Floats, events: bool) -> Mask:
    back = np.flatnonzero(np.diff(local_s) < -HOUR_S / 4)
    if len(back) == 1:
        return np.arange(len(local_s)) > int(back[0])
    second = np.ones(len(local_s), dtype=np.bool_)
    second[np.unique(local_s, return_index=True)[1]] = False
    # Events may share a time, and so may a few readings, without being a sorted pair of passes.
    return second if not events and 3 * second.sum() >= len(local_s) else np.zeros_like(second)


def _changes(zone: tzinfo, local_s: Floats) -> list[_Change]:
    changes = []
    days = np.arange(local_s.min() // DAY_S - 2, local_s.max() // DAY_S + 9, 7) * DAY_S
    for low_s, high_s in zip(days[:-1].tolist(), days[1:].tolist(), strict=True):
        before_s, after_s = _offset_s(zone, low_s), _offset_s(zone, high_s)
        if before_s != after_s:
            seconds = range(int(low_s), int(high_s) + 1)
            at_s = seconds[bisect_left(seconds, True, key=lambda s: _offset_s(zone, s) == after_s)]
            low, high = sorted((before_s, after_s))
            changes.append(_Change(at_s + low, at_s + high, after_s - before_s))
    return changes


def _offset_s(zone: tzinfo, at_s: float) -> float:
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=at_s)
    return (moment.astimezone(zone).utcoffset() or timedelta()).total_seconds()


@cache
def _names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}
