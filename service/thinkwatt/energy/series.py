"""Quantities over time, kept by their changes, so that a long quiet stretch costs nothing."""

from bisect import bisect_right

import numpy as np
from msgspec import Struct

from thinkwatt.energy.profile import Floats


class Levels(Struct):
    """Each value holds from its time to the next one's. The first also stands for the time before it."""

    times_s: list[float] = []
    values: list[float] = []

    def __deepcopy__(self, memo: object) -> "Levels":
        return Levels(self.times_s.copy(), self.values.copy())

    def note(self, at: float, value: float) -> None:
        if not self.values or value != self.values[-1]:
            self.times_s.append(at)
            self.values.append(value)

    def at(self, times_s: Floats) -> Floats:
        places = np.searchsorted(self.times_s[1:], times_s, "right")
        values: Floats = np.array(self.values or [0.0], np.float64)[places]
        return values

    def forget(self, before_s: float) -> None:
        count = max(bisect_right(self.times_s, before_s) - 1, 0)
        del self.times_s[:count], self.values[:count]


class Rates(Struct):
    """A sum of steady rates, each over its own span, as a mean for each step of Unix time.

    Adding one takes the same time however long it lasts, and spans may come in any order.
    """

    step_s: float = 60.0
    changes: dict[int, float] = {}

    def __deepcopy__(self, memo: object) -> "Rates":
        return Rates(self.step_s, self.changes.copy())

    def add(self, start_s: float, end_s: float, rate: float) -> None:
        changes, step_s = self.changes, self.step_s
        for at, change in ((start_s, rate), (end_s, -rate)):
            step, into_s = int(at // step_s), at % step_s
            if into_s:
                later = change * into_s / step_s
                changes[step + 1] = changes.get(step + 1, 0) + later
                change -= later
            changes[step] = changes.get(step, 0) + change

    def means(self, start_s: float, end_s: float) -> Floats:
        """For each step between two edges."""
        first, count = round(start_s / self.step_s), round((end_s - start_s) / self.step_s)
        steps, changes = self._arrays()
        by_step = np.bincount((steps - first).clip(0, count).astype(np.int64), changes, count + 1)
        return by_step[:count].cumsum(dtype=np.float64)

    def total_after(self, start_s: float) -> float:
        """The integral from an edge on."""
        steps, changes = self._arrays()
        return float(-changes @ np.maximum(steps - round(start_s / self.step_s), 0.0) * self.step_s)

    def forget(self, before_s: float) -> None:
        changes, first = self.changes, round(before_s / self.step_s)
        if level := sum(changes.pop(step) for step in [step for step in changes if step < first]):
            changes[first] = changes.get(first, 0) + level

    def cap(self, before_s: float, most: float) -> None:
        """Hold the steps before an edge to a limit. A long stretch at the limit then takes no room."""
        changes, edge, level, capped = self.changes, round(before_s / self.step_s), 0.0, 0.0
        for step in sorted(step for step in changes if step < edge):
            level += changes.pop(step)
            if min(level, most) != capped:
                changes[step], capped = min(level, most) - capped, min(level, most)
        if level != capped:
            changes[edge] = changes.get(edge, 0) + level - capped

    def _arrays(self) -> tuple[Floats, Floats]:
        changes, count = self.changes, len(self.changes)
        return np.fromiter(changes, np.float64, count), np.fromiter(changes.values(), np.float64, count)
