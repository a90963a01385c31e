"""When the site lately bought, drew and harvested its energy. The ledger's totals say only how much."""

from math import ceil, floor

import numpy as np
from msgspec import Struct, field

from thinkwatt.energy.profile import Floats
from thinkwatt.energy.series import Levels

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
        shares = ((np.arange(low, high + 1) * self.step_s - start_s) / (end_s - start_s)).clip(0.0, 1.0)
        places = shares * len(parts_j)
        within = np.minimum(places.astype(np.int64), len(parts_j) - 1)
        steps_j = np.diff(parts_j.cumsum()[within] - (within + 1 - places) * parts_j[within])
        for index, step_j in enumerate(steps_j.tolist(), low - self.first):
            held[max(index, 0)] += step_j

    def amend(self, start_s: float, end_s: float, energy_j: float) -> None:
        """Spread energy evenly over steps that are already kept. It is quick, as settlements call it."""
        held, step_s = self.energy_j, self.step_s
        low = min(max(floor(start_s / step_s) - self.first, 0), len(held) - 1)
        high = min(ceil(end_s / step_s) - self.first, len(held))
        if not held:
            return
        at, rest_j = start_s, energy_j
        for index in range(low, high - 1):
            edge_s = (self.first + index + 1) * step_s
            part_j = energy_j * (edge_s - at) / (end_s - start_s)
            held[index] += part_j
            at, rest_j = edge_s, rest_j - part_j
        held[max(high - 1, low)] += rest_j

    def over(self, edges_s: Floats) -> Floats:
        """The energy between consecutive edges of steps; 0 where none is kept."""
        energy_j, steps = np.zeros(len(edges_s) - 1), self._steps(edges_s[0], edges_s[-1])
        kept, offset = self.energy_j[steps], max(self.first - round(edges_s[0] / self.step_s), 0)
        energy_j[offset : offset + len(kept)] = kept
        return energy_j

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
    """`supply` is a summary by the hour of `harvest`, and is kept for longer. `charge_j` is by the minute."""

    bought: Bins = field(default_factory=lambda: Bins(MINUTE_S))
    load: Bins = field(default_factory=lambda: Bins(MINUTE_S))
    supply: Bins = field(default_factory=lambda: Bins(HOUR_S))
    harvest: Bins = field(default_factory=lambda: Bins(MINUTE_S))
    charge_j: Levels = field(default_factory=Levels)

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
        self.harvest.add(*span_s, supply_j)
        self.load.add(*span_s, load_j)
        self._note_charge(*span_s, levels_j)
        parts_j = np.array([bought_j])
        if bought_j and 1 < len(load_j) == len(levels_j) - 1:
            short_j = np.maximum(load_j - supply_j + np.diff(levels_j), 0.0)
            parts_j = short_j * (bought_j / total_j) if (total_j := short_j.sum()) else parts_j
        self.bought.add(*span_s, parts_j)

    def forget(self, before_s: float) -> tuple[Floats, Floats]:
        """Drop the minutes that ended by then, and return their purchases."""
        self.load.forget(before_s)
        self.harvest.forget(before_s)
        self.charge_j.forget(before_s)
        return self.bought.forget(before_s)

    def _note_charge(self, start_s: float, end_s: float, levels_j: list[float]) -> None:
        last = len(levels_j) - 1
        minutes = range(floor(start_s / MINUTE_S) + 1, floor(end_s / MINUTE_S) + 1)
        for minute in minutes if last else minutes[-1:]:
            at = minute * MINUTE_S
            self.charge_j.note(at, levels_j[round(last * (at - start_s) / (end_s - start_s))])
