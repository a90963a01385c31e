"""A time-of-use tariff in local time."""

from collections.abc import Sequence
from datetime import datetime, time, tzinfo
from itertools import groupby
from math import ceil, floor, gcd
from typing import Annotated, Literal, get_args

from pydantic import Field, field_validator

from thinkwatt.config.table import Table, matching
from thinkwatt.energy.signals import Point

Day = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
_DAYS: tuple[Day, ...] = get_args(Day)
_Clock = Annotated[
    str, matching(r"^(([01]?\d|2[0-3]):[0-5]\d|24:00)$", 'use a time in quotes, from "00:00" to "24:00"')
]


class RateTable(Table):
    """A rate whose `end` is not after its `start` runs past midnight, and its days are those it starts on."""

    value: Annotated[float, Field(ge=-1e9, le=1e9)]
    start: _Clock = "00:00"
    end: _Clock = "24:00"
    days: Annotated[tuple[Day, ...], Field(min_length=1)] = _DAYS
    months: Annotated[tuple[Annotated[int, Field(ge=1, le=12)], ...], Field(min_length=1)] = tuple(
        range(1, 13)
    )

    @field_validator("start", "end", mode="before")
    @classmethod
    def _toml_time(cls, value: object) -> object:
        return f"{value:%H:%M}" if isinstance(value, time) and not value.second else value

    def applies(self, month: int, weekday: int, minute: int) -> bool:
        start, end = _minute(self.start), _minute(self.end)
        if end <= start:
            weekday, minute = (weekday - 1, minute + 1440) if minute < end else (weekday, minute)
            end += 1440
        return start <= minute < end and _DAYS[weekday] in self.days and month in self.months


def require_whole_week(rates: Sequence[RateTable]) -> None:
    """Every time must have a rate, and every rate a time."""
    unused = set(range(len(rates)))
    minutes = sorted({0, *(_minute(clock) % 1440 for rate in rates for clock in (rate.start, rate.end))})
    for month in range(1, 13):
        for weekday, day in enumerate(_DAYS):
            for minute in minutes:
                first = next(
                    (n for n, rate in enumerate(rates) if rate.applies(month, weekday, minute)), None
                )
                if first is None:
                    raise ValueError(
                        f"the tariff has no rate for {minute // 60:02}:{minute % 60:02} on {day} in month "
                        f"{month}; end it with a rate that has only a value"
                    )
                unused.discard(first)
    if unused:
        raise ValueError(
            f"tariff[{min(unused)}] never counts, as earlier rates cover all its times; move it up"
        )


def tariff_points(rates: Sequence[RateTable], zone: tzinfo, start_s: float, end_s: float) -> list[Point]:
    """The first rate that applies counts. It steps through true time, so a change of clocks needs no rule."""
    step_s = 60 * gcd(15, *(_minute(clock) for rate in rates for clock in (rate.start, rate.end)))

    def value(step: int) -> float:
        local = datetime.fromtimestamp(step * step_s, zone)
        when = local.month, local.weekday(), local.hour * 60 + local.minute
        return next(rate.value for rate in rates if rate.applies(*when))

    points = []
    for each, group in groupby(range(floor(start_s / step_s), ceil(end_s / step_s)), key=value):
        steps = list(group)
        points.append(Point(float(steps[0] * step_s), float((steps[-1] + 1) * step_s), each))
    return points


def _minute(clock: str) -> int:
    hours, minutes = clock.split(":")
    return int(hours) * 60 + int(minutes)
