"""The deficit to expect where net energy follows the clock: each past day, run through the battery."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import ceil, sqrt

import numpy as np

from thinkwatt.energy.battery import Battery, Flows
from thinkwatt.energy.deficit import MAX_MAGNITUDE
from thinkwatt.energy.drift import ROUNDING_W, History
from thinkwatt.energy.next_draw import LEAST_VALUES, NextDraw
from thinkwatt.energy.profile import Floats

DAY_S = 86_400.0
_MOST_DAYS = 28
# Over all days together, which bounds the cost of a forecast whatever its horizon.
_MOST_STEPS = 2400


@dataclass(frozen=True, slots=True)
class Work:
    """Energy that the site will draw evenly, from `start_s` seconds from now."""

    start_s: float
    duration_s: float
    energy_j: float


@dataclass(frozen=True, slots=True)
class Days:
    """The history's latest whole days, as a loop. Time 0 is both the oldest's start and the newest's end."""

    count: int
    block_s: float
    edges_s: Floats
    total_j: Floats

    @classmethod
    def of(cls, history: History, slot_s: float) -> "Days | None":
        block_s = history.block_slots * slot_s
        # Blocks need not divide the window, so a week's window may be half a block short of a week.
        count = min(int((len(history.blocks_j) + 0.5) * block_s / DAY_S), _MOST_DAYS)
        if count < LEAST_VALUES:
            return None
        total_j = np.cumsum([0.0, history.blocks_j[0], *history.blocks_j])
        return cls(count, block_s, count * DAY_S + block_s * np.arange(1.0 - len(total_j), 1.0), total_j)

    def net_j(self, edges_s: Floats) -> Floats:
        """Net energy between the edges' times of day, with a row for each day that they may start on."""
        loop_s = self.count * DAY_S
        laps, within_s = np.divmod(edges_s + DAY_S * np.arange(self.count)[:, None], loop_s)
        lap_j = self.total_j[-1] - np.interp(0.0, self.edges_s, self.total_j)
        net_j: Floats = np.diff(laps * lap_j + np.interp(within_s, self.edges_s, self.total_j))
        return net_j

    def follow_the_clock(self) -> bool:
        """Whether half of the hourly variance within a day recurs every day (an intraclass correlation).

        A few days of wind can look alike by chance, so fewer than six must agree more closely.
        """
        hours_j = self.net_j(np.linspace(0.0, DAY_S, 25))
        hours_j -= hours_j.mean(axis=1, keepdims=True)
        variance = np.mean(hours_j**2).item()
        recurring = variance - hours_j.var(axis=0, ddof=1).mean().item()
        return bool(recurring > max(0.5, 3.0 / self.count) * variance + (3600.0 * ROUNDING_W) ** 2)


@dataclass(frozen=True, slots=True)
class DailyForecast:
    """The horizon will go like one more of the past days. `net_j` has a row for each, and a column a step.

    As in the closed form's `Forecast`, charges count from the battery's own reserve, but may be negative.
    """

    net_j: Floats
    horizon_s: float
    battery: Battery
    _shortfalls: dict[float, NextDraw] = field(default_factory=dict)

    @property
    def days(self) -> int:
        return len(self.net_j)

    def chance(self, battery_j: float) -> float:
        return self._shortfall(battery_j).chance_positive()

    def bound_j(self, confidence: float, battery_j: float) -> float:
        return max(0.0, self._shortfall(battery_j).quantile(confidence))

    def mean_j(self, battery_j: float) -> float:
        return self._shortfall(battery_j).mean_positive()

    def reserve_j(self, risk: float) -> float:
        """The charge needed now, or the most needed at any time if the battery cannot hold that."""
        needs_j = [self._needs_j(day) for day in self._stored_j().tolist()]
        now_j, most_j = (self._next(each).quantile(1.0 - risk) for each in zip(*needs_j, strict=True))
        fits = most_j <= self.battery.usable_j(self.battery.capacity_j)
        return max(0.0, now_j if fits else max(now_j, most_j))

    def exceeds_discharge_limit(self) -> bool:
        return bool(-self.net_j.min() > self.battery.limits_j(self._step_s)[1])

    @property
    def _step_s(self) -> float:
        return self.horizon_s / len(self.net_j[0])

    def _shortfall(self, battery_j: float) -> NextDraw:
        """A day's deficit, or if it has none, minus the charge that it has to spare at its lowest."""
        if battery_j not in self._shortfalls:
            battery, found_j = self.battery, []
            for day in self.net_j.tolist():
                flows = Flows(min(battery.reserve_j + battery_j, battery.capacity_j))
                lowest_j = min(battery.run(flows, day, self._step_s))
                # With nothing to spare in the battery, the margin is the least surplus.
                spare_j = battery.usable_j(lowest_j) or max(min(day), 0.0)
                rounded = flows.deficit_j <= ROUNDING_W * self.horizon_s
                found_j.append(-spare_j if rounded else flows.deficit_j)
            self._shortfalls[battery_j] = self._next(found_j)
        return self._shortfalls[battery_j]

    def _stored_j(self) -> Floats:
        """What each step adds to a battery that has room, or must take from it."""
        taken_j = np.minimum(self.net_j, self.battery.limits_j(self._step_s)[0])
        return np.where(taken_j > 0.0, taken_j * self.battery.charge_efficiency, taken_j)

    def _needs_j(self, stored_j: list[float]) -> tuple[float, float]:
        """The least charge that avoids a deficit, worked back from the horizon: now, and at its highest."""
        leak = self.battery.leak(self._step_s)
        kept, reserve_leak_j = 1.0 - leak, leak * self.battery.reserve_j
        need_j = most_j = 0.0
        for joules in reversed(stored_j):
            need_j = (need_j - joules + reserve_leak_j) / kept
            if need_j < 0.0:
                need_j = 0.0
            elif need_j > most_j:
                most_j = need_j
        return min(need_j, MAX_MAGNITUDE), min(most_j, MAX_MAGNITUDE)

    def _next(self, values_j: Iterable[float]) -> NextDraw:
        """Runs of k days out of a loop of n share days, and so differ less than a new run would.

        A new sum is off their mean by a variance of k(n + k)/n, while theirs is k(n - k)/n. `NextDraw`
        already allows for that ratio at k = 1.
        """
        n, k = self.days, max(self.horizon_s / DAY_S, 1.0)
        return NextDraw(values_j, sqrt((n + k) / (n - k) * (n - 1) / (n + 1)))


def daily_forecast(
    history: History,
    slot_s: float,
    lag_s: float,
    horizon_s: float,
    battery: Battery,
    waiting: Iterable[Work] = (),
) -> DailyForecast | None:
    """From `lag_s` after the last settled slot. None with no daily pattern, or too few days."""
    days = Days.of(history, slot_s)
    if days is None or horizon_s > days.count * DAY_S / 2.0 or not days.follow_the_clock():
        return None
    edges_s = np.linspace(0.0, horizon_s, min(ceil(horizon_s / days.block_s), _MOST_STEPS // days.count) + 1)
    net_j = days.net_j(history.open_slots * slot_s + lag_s + edges_s)
    if work := [(max(each.start_s, 0.0), max(each.duration_s, 1e-3), each.energy_j) for each in waiting]:
        start_s, duration_s, energy_j = np.transpose(work)
        net_j -= np.diff(np.clip((edges_s[:, None] - start_s) / duration_s, 0.0, 1.0) @ energy_j)
    return DailyForecast(net_j, horizon_s, battery)
