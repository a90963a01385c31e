"""The grid's carbon intensity and price over time, in grams and in money for a kWh."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from itertools import pairwise
from math import ceil
from typing import Literal

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from thinkwatt.energy.profile import Floats

Signal = Literal["carbon", "price"]
Basis = Literal["average", "marginal"]
Freshness = Literal["fresh", "stale", "missing"]
Objective = Literal["energy", "carbon", "cost"]

SIGNAL_OF: dict[str, Signal] = {"carbon": "carbon", "cost": "price"}
DAY_S, KWH_J = 86_400.0, 3.6e6
# The unknown hours are forecast from this many days before them.
PAST_DAYS = 7
_FADING_S = DAY_S


class Point(Struct, frozen=True, gc=False, array_like=True):
    start: float
    end: float
    value: float


class Curve(Struct, frozen=True):
    """Points in order of time, which never overlap. `basis` is for carbon, and `currency` for a price."""

    starts: tuple[float, ...] = ()
    ends: tuple[float, ...] = ()
    values: tuple[float, ...] = ()
    basis: Basis = "average"
    currency: str | None = None

    def updated(self, points: Iterable[Point]) -> "Curve":
        """Each point replaces whatever was known of its time."""
        starts, ends, values = list(self.starts), list(self.ends), list(self.values)
        for point in points:
            first, last = bisect_right(ends, point.start), bisect_left(starts, point.end)
            parts = [(point.start, point.end, point.value)]
            if first < last and starts[first] < point.start:
                parts.insert(0, (starts[first], point.start, values[first]))
            if first < last and ends[last - 1] > point.end:
                parts.append((point.end, ends[last - 1], values[last - 1]))
            starts[first:last], ends[first:last], values[first:last] = zip(*parts, strict=True)
        return replace(self, starts=tuple(starts), ends=tuple(ends), values=tuple(values))

    def news(self, points: Sequence[Point]) -> tuple[Point, ...]:
        """Enough of these points, which are in order of their starts, to make the same update."""
        if any(one.end > other.start for one, other in pairwise(points)):
            return tuple(points)
        held = set(zip(self.starts, self.ends, self.values, strict=True))
        return tuple(each for each in points if (each.start, each.end, each.value) not in held)

    def since(self, at: float) -> "Curve":
        """Without the points that had ended by then."""
        if not (first := bisect_right(self.ends, at)):
            return self
        return replace(self, starts=self.starts[first:], ends=self.ends[first:], values=self.values[first:])

    def at(self, at: float) -> float | None:
        index = bisect_right(self.ends, at)
        return self.values[index] if index < len(self.starts) and self.starts[index] <= at else None

    def present(self, now: float) -> tuple[Freshness, float | None]:
        """The value in force: the signal's own, or else yesterday's."""
        if (value := self.at(now)) is not None:
            return "fresh", value
        value = self.at(now - DAY_S)
        return "missing" if value is None else "stale", value

    def over(self, start_s: float, end_s: float) -> float | None:
        """As `filled`, for one span of time."""
        index = bisect_right(self.ends, start_s)
        if index < len(self.starts) and self.starts[index] <= start_s and end_s <= self.ends[index]:
            return self.values[index]
        mean = float(self.filled(np.array([start_s, end_s]))[0])
        return None if np.isnan(mean) else mean

    def means(self, edges_s: Floats) -> Floats:
        """The mean between each two edges, over the part that is known. NaN where none is."""
        part = slice(bisect_right(self.ends, edges_s[0]), bisect_left(self.starts, edges_s[-1]))
        means = np.full(len(edges_s) - 1, np.nan)
        if part.start >= part.stop:
            return means
        times_s = np.clip(np.array([self.starts[part], self.ends[part]]).T.ravel(), edges_s[0], edges_s[-1])
        lengths_s = times_s[1::2] - times_s[::2]

        def integral(amounts: Floats) -> Floats:
            totals: Floats = np.interp(edges_s, times_s, np.repeat(np.append(0.0, amounts.cumsum()), 2)[1:-1])
            return totals[1:] - totals[:-1]

        known_s = integral(lengths_s)
        np.divide(integral(lengths_s * self.values[part]), known_s, out=means, where=known_s > 1e-3)
        return means

    def filled(self, edges_s: Floats) -> Floats:
        """As `means`, with each gap taken from the day before."""
        means = self.means(edges_s)
        if (gaps := np.isnan(means)).any():
            means[gaps] = self.means(edges_s - DAY_S)[gaps]
        return means

    def forecast(self, start_s: float, step_s: float, steps: int) -> Floats:
        """A value for every step. The steps must divide a day, and one of the last two days' must be known.

        An unknown step takes the mean at its time of day since a week ago, or else that of all that is known.
        To that is added how far the latest known step stood from its own such mean, which fades in a day.
        """
        day = round(DAY_S / step_s)
        past, days_ahead = PAST_DAYS * day, ceil(steps / day)
        known = self.means(start_s + np.arange(-past, days_ahead * day + 1) * step_s)
        is_known, places = ~np.isnan(known), np.arange(len(known))
        totals, counts = (
            _of_days_before(each, day) for each in (np.where(is_known, known, 0.0), is_known * 1.0)
        )
        usual = np.divide(totals, counts, out=np.full(len(known), np.nan), where=counts > 0.0)
        latest = np.maximum.accumulate(places * is_known)
        offsets = np.nan_to_num(known - usual)[latest] * np.exp((latest - places) * step_s / _FADING_S)
        values = np.where(is_known, known, usual + offsets)[past : past + steps]
        return np.where(np.isnan(values), known[is_known].mean(), values)


def _of_days_before(values: Floats, day: int) -> Floats:
    """For each step of whole days, the sum over the same step of all the days before."""
    days = values.reshape(-1, day)
    return np.concatenate([np.zeros(day), days.cumsum(axis=0)[:-1].ravel()])
