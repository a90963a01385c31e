"""A recorded signal, and when a site would have learned each part of it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal

import numpy as np

from thinkwatt.dispatch.events import GridRead
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.signals import DAY_S, PAST_DAYS, Point, Signal

Known = Literal["forecast", "day-ahead", "live", "tariff"]
KNOWN: dict[Known, str] = {
    "forecast": "each day's forecast is known from 00:00 UTC, and a true value once its time is over",
    "day-ahead": "each day is known from noon UTC on the day before",
    "live": "a value is known only from its start",
    "tariff": "it is known a week ahead",
}


@dataclass(frozen=True, slots=True)
class News:
    at: float
    event: GridRead


@dataclass(frozen=True, slots=True)
class SignalSeries:
    """The true `values` lie between `edges_s`, in grams or money for a kWh. A forecast may be NaN."""

    source: str
    signal: Signal
    edges_s: Floats
    values: Floats
    known: Known
    forecasts: Floats | None = None
    currency: str | None = None

    @property
    def objective(self) -> Literal["carbon", "cost"]:
        return "carbon" if self.signal == "carbon" else "cost"

    def words(self, amount: float) -> str:
        if self.signal == "price":
            return f"{amount:,.{2 if abs(amount) >= 100 else 4}f} {self.currency or ''}".rstrip()
        return f"{amount / 1e3:,.2f} kg" if amount >= 1e4 else f"{amount:,.4g} g"

    def shifted(self, by_s: float) -> "SignalSeries":
        return replace(self, edges_s=self.edges_s + by_s)

    def means(self, edges_s: Floats) -> Floats:
        totals = np.append(0.0, np.cumsum(self.values * np.diff(self.edges_s)))
        means: Floats = np.diff(np.interp(edges_s, self.edges_s, totals)) / np.diff(edges_s)
        return means

    def lowest(self, edges_s: Floats) -> Floats:
        last = len(self.values) - 1
        firsts = np.clip(np.searchsorted(self.edges_s, edges_s[:-1], "right") - 1, 0, last)
        lasts = np.clip(np.searchsorted(self.edges_s, edges_s[1:]) - 1, firsts, last)
        return np.array([self.values[low : high + 1].min() for low, high in zip(firsts, lasts, strict=True)])

    def news(self, start_s: float, end_s: float) -> Iterator[News]:
        """In order of time, for a site that had followed the signal for a week before `start_s`."""
        near = (self.edges_s[1:] > start_s - PAST_DAYS * DAY_S) & (self.edges_s[:-1] < end_s)
        starts_s, ends_s = self.edges_s[:-1][near], self.edges_s[1:][near]
        midnights_s = starts_s // DAY_S * DAY_S
        known_s = {
            "forecast": ends_s,
            "day-ahead": midnights_s - DAY_S / 2,
            "live": starts_s,
            "tariff": midnights_s - 7 * DAY_S,
        }[self.known]
        table = np.stack([known_s, starts_s, ends_s, self.values[near]], axis=1)
        if self.forecasts is not None:
            table = np.concatenate(
                [np.stack([midnights_s, starts_s, ends_s, self.forecasts[near]], axis=1), table]
            )
        table[:, 0] = np.clip(table[:, 0], start_s, end_s)
        rows = sorted(table[~np.isnan(table[:, 3])].tolist(), key=lambda row: row[0])
        for at, group in groupby(rows, key=lambda row: row[0]):
            yield News(
                at, GridRead(self.signal, tuple(Point(*row[1:]) for row in group), None, self.currency)
            )
