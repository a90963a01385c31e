"""One battery, with greedy auxiliary energy."""

from collections.abc import Iterable
from math import inf

from msgspec import Struct


class Flows(Struct):
    """The charge, and running totals of what was bought, spilled and lost on the way to it."""

    battery_j: float = 0.0
    deficit_j: float = 0.0
    curtailed_j: float = 0.0
    lost_j: float = 0.0


class Battery(Struct, frozen=True):
    """It is never drawn below `reserve_j`. `max_charge_w` limits what it takes in, before the loss."""

    capacity_j: float = inf
    charge_efficiency: float = 1.0
    leakage_per_day: float = 0.0
    reserve_j: float = 0.0
    max_charge_w: float = inf
    max_discharge_w: float = inf

    def usable_j(self, charge_j: float) -> float:
        return max(charge_j - self.reserve_j, 0.0)

    def limits_j(self, step_s: float) -> tuple[float, float]:
        """The most that it takes in, and gives out, in a step. A step of no length has no limit."""
        return (self.max_charge_w * step_s, self.max_discharge_w * step_s) if step_s else (inf, inf)

    def leak(self, step_s: float) -> float:
        """The share of the charge that a step loses."""
        return float(1.0 - (1.0 - self.leakage_per_day) ** (step_s / 86_400.0))

    def run(self, flows: Flows, net_j: Iterable[float], step_s: float) -> list[float]:
        """The paper's B̃ recursion with G = (-(B̃ + R - C))⁺; returns the charge after each step.

        `net_j` is R - C by step. Load is served from harvest first, so only a surplus pays the charging
        loss, and only on the part that fits.
        """
        capacity_j, efficiency, reserve_j = self.capacity_j, self.charge_efficiency, self.reserve_j
        leak, (most_in_j, most_out_j) = self.leak(step_s), self.limits_j(step_s)
        charge_j, deficit_j, curtailed_j, lost_j = flows.battery_j, 0.0, 0.0, 0.0
        levels = []
        for joules in net_j:
            if leak:
                lost_j += charge_j * leak
                charge_j -= charge_j * leak
            if joules > 0.0:
                if joules > most_in_j:
                    curtailed_j += joules - most_in_j
                    joules = most_in_j
                room_j = (capacity_j - charge_j) / efficiency
                if joules > room_j:
                    curtailed_j += joules - room_j
                    lost_j += room_j * (1.0 - efficiency)
                    charge_j = capacity_j
                else:
                    lost_j += joules * (1.0 - efficiency)
                    charge_j += joules * efficiency
            else:
                if joules < -most_out_j:
                    deficit_j -= joules + most_out_j
                    joules = -most_out_j
                floor_j = reserve_j if charge_j > reserve_j else charge_j
                charge_j += joules
                if charge_j < floor_j:
                    deficit_j += floor_j - charge_j
                    charge_j = floor_j
            levels.append(charge_j)
        flows.battery_j = min(charge_j, capacity_j)
        flows.deficit_j += deficit_j
        flows.curtailed_j += max(curtailed_j, 0.0)
        flows.lost_j += max(lost_j, 0.0)
        return levels
