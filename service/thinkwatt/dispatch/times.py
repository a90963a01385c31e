"""Which times a site believes.

`now` is the wall clock, or None in a replay; `clock` is the latest time that the site has seen.
"""

from thinkwatt.energy.readings import Reading
from thinkwatt.errors import Refusal

MAX_SKEW_S = 300.0
MAX_LEAP_S = 31 * 86_400.0
MAX_REQUEST_SPAN_S = 400 * 86_400.0

_AT_ZERO = "the replay clock is at 0, where it starts if the first task has no `at`"


def request_time(at: float | None, now: float | None, clock: float | None) -> float:
    if now is not None:
        if at is not None:
            raise Refusal(
                "invalid_request", "at: only a service started with --clock replay takes a time here"
            )
        return now
    if at is None or clock is None:
        return at or clock or 0.0
    if at > clock + MAX_LEAP_S:
        where = _AT_ZERO if clock == 0.0 else f"the replay clock is at {clock:.0f}"
        raise Refusal("time_in_future", f"at: {at:.0f} is more than 31 days ahead; {where}")
    return max(at, clock)


def check_reading_time(
    reading: Reading, now: float | None, clock: float | None, began: float | None
) -> float:
    """Returns the clock as it will stand after the reading; `began` is where the request found it."""
    present = clock if now is None else now
    if present is None:
        return reading.at
    whose = f"at: the reading of source {reading.source!r} is"
    limit_s = MAX_LEAP_S if now is None else MAX_SKEW_S
    if reading.at > present + limit_s:
        ahead = f"{reading.at - present:.0f} s in the future, and {limit_s:.0f} s is the most allowed"
        advice = _AT_ZERO if present == 0.0 else "check the meter's clock and zone"
        raise Refusal("time_in_future", f"{whose} {ahead}; {advice}")
    if began is not None and now is None and reading.at > began + MAX_REQUEST_SPAN_S:
        raise Refusal("time_in_future", f"{whose} over a year past the list's start; send it in a later list")
    if reading.at < present - MAX_LEAP_S:
        advice = "check the meter's clock, or use --clock replay for recorded data"
        raise Refusal("time_too_old", f"{whose} more than 31 days old; {advice}")
    return max(present, reading.at) if now is None else now
