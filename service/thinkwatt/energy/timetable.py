"""When the site lately bought, drew and harvested its energy. The ledger's totals say only how much."""

from math import ceil, floor

import numpy as np
from msgspec import Struct, field

from thinkwatt.energy.profile import Floats

MINUTE_S, HOUR_S = 60.0, 3600.0


class Bins(Struct):
    """Energy in consecutive steps of Unix time. `first` is the number of the earliest step that is kept."""

    step_s: float
    first: int = 0
    energy_j: list[float] = []

    def __deepcopy__(self, memo: object) -> "Bins":
        return Bins(self.step_s, self.first, self.energy_j.copy())

    def add(self, start_s: float, end_s: float, parts_j: Floats) -> None:
        """The parts divide the time evenly. What is older than the earliest step goes into that."""
        low = floor(start_s / self.step_s)
        high, held = max(ceil(end_s / self.step_s), low + 1), self.energy_j
        if not held:
            self.first = low
        held += [0.0] * (high - self.first - len(held))
        if high - low == 1:
            held[max(low - self.first, 0)] += sum(parts_j.tolist())
            return
        times_s, total_j = np.linspace(start_s, end_s, len(parts_j) + 1), np.append(0.0, parts_j.cumsum())
        steps_j = np.diff(np.interp(np.arange(low, high + 1) * self.step_s, times_s, total_j))
        for index, step_j in enumerate(steps_j.tolist(), low - self.first):
            held[max(index, 0)] += step_j

    def between(self, start_s: float, end_s: float) -> tuple[Floats, Floats]:
        """The edges of the steps kept that the time touches, and the energy in each."""
        steps = self._steps(start_s, end_s)
        energy_j = self.energy_j[steps]
        return (np.arange(len(energy_j) + 1) + self.first + steps.start) * self.step_s, np.array(energy_j)

    def total_j(self, start_s: float, end_s: float) -> float:
        return sum(self.energy_j[self._steps(start_s, end_s)])

    def forget(self, before_s: float) -> tuple[Floats, Floats]:
        """Drop the steps that ended by then, but for the latest of all. Returns them as `between` does."""
        count = max(min(floor(before_s / self.step_s) - self.first, len(self.energy_j) - 1), 0)
        dropped: tuple[Floats, Floats] = (
            np.arange(self.first, self.first + count + 1.0) * self.step_s,
            np.array(self.energy_j[:count]),
        )
        self.first += count
        del self.energy_j[:count]
        return dropped

    def _steps(self, start_s: float, end_s: float) -> slice:
        low, high = floor(start_s / self.step_s), ceil(end_s / self.step_s)
        return slice(max(low - self.first, 0), max(high - self.first, 0))


class Timetable(Struct):
    bought: Bins = field(default_factory=lambda: Bins(MINUTE_S))
    load: Bins = field(default_factory=lambda: Bins(MINUTE_S))
    supply: Bins = field(default_factory=lambda: Bins(HOUR_S))

    def record(
        self,
        span_s: tuple[float, float],
        supply_j: Floats,
        load_j: Floats,
        levels_j: list[float],
        bought_j: float,
    ) -> None:
        """Take in settled slots. `levels_j` is the charge at their edges, if it was followed slot by slot."""
        self.supply.add(*span_s, supply_j)
        self.load.add(*span_s, load_j)
        parts_j = np.array([bought_j])
        if bought_j and 1 < len(load_j) == len(levels_j) - 1:
            short_j = np.maximum(load_j - supply_j + np.diff(levels_j), 0.0)
            parts_j = short_j * (bought_j / total_j) if (total_j := short_j.sum()) else parts_j
        self.bought.add(*span_s, parts_j)
