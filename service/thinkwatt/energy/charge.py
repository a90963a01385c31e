"""What a battery monitor's readings prove: which to believe, and when the battery is being held."""

from math import inf

from msgspec import Struct

from thinkwatt.energy.battery import Battery
from thinkwatt.energy.readings import Reading

# A change is never doubted if it is under both: a share of the battery's size, and 0.1 kWh.
_JUMP, _HARMLESS_J = 0.1, 3.6e5
_NEAR_EMPTY = 0.05
# A battery with no stated limit is taken to fill or empty in this time at best.
_FASTEST_S = 1800.0
_HEADROOM = 1.5
# Shares of the battery's size: a monitor's noise, the least draw that it must show, and its coarsest step.
_NOISE, _LEAST_DRAW, _COARSEST = 0.015, 0.03, 0.1
# The least draw where unmetered supply is the likelier cause: the charge is above a declared reserve.
_LEAST_DRAW_UNSEEN = 0.15
# A flat charge above this share of the capacity may be a full battery: with a supply meter, and without.
_FULL_IF_METERED, _FULL_IF_UNMETERED = 0.9, 0.5
_FULL = 0.98
_RISING_S = 1200.0


def is_credible(
    reading: Reading, believed: Reading, doubted: Reading | None, battery: Battery, wait_s: float
) -> bool:
    """A jump that the battery could not make needs a later reading to bear it out.

    Monitors that lose their link read zero for a while, so a jump to empty needs more: the charge must
    move on from there, or stay for `wait_s`. `doubted` is the reading before, if it is in doubt.
    """
    size_j = battery.capacity_j if battery.capacity_j < inf else max(believed.value, reading.value)
    empty = reading.value <= _NEAR_EMPTY * size_j

    def follows(earlier: Reading) -> bool:
        change_j = reading.value - earlier.value
        limit_w = battery.max_charge_w if change_j > 0.0 else battery.max_discharge_w
        limit_w = _HEADROOM * limit_w if limit_w < inf else size_j / _FASTEST_S
        reach_j = 0.0 if empty else limit_w * (reading.at - earlier.at)
        return abs(change_j) <= max(_JUMP * size_j, _HARMLESS_J) + reach_j

    if follows(believed) or reading.at - believed.at > wait_s:
        return True
    return doubted is not None and follows(doubted) and (not empty or reading.value > doubted.value)


class Plateau(Struct):
    """A stretch in which the measured charge has stayed at `level_j`.

    If the ledger keeps drawing on a battery whose charge does not fall, the battery is being held and
    that energy was bought. `drawn_j` is what the ledger has drawn in the stretch, and `bought_j` the part
    booked as deficit. `step_j` is the smallest change that the monitor has shown.
    """

    level_j: float | None = None
    latest_j: float = 0.0
    drawn_j: float = 0.0
    bought_j: float = 0.0
    step_j: float = inf
    rose_at: float = -inf

    def purchase_j(
        self, at: float, charge_j: float, error_j: float, battery: Battery, supply_w: float | None
    ) -> float:
        """Take in a measured charge, `error_j` above the ledger's, and give what it proves was bought.

        `supply_w` is None where no meter shows the supply.
        """
        size_j = battery.capacity_j if battery.capacity_j < inf else charge_j
        level_j, change_j, self.latest_j = self.level_j, charge_j - self.latest_j, charge_j
        if level_j is not None and change_j:
            self.step_j = min(self.step_j, abs(change_j))
        if level_j is None or abs(charge_j - level_j) > _NOISE * size_j:
            self.rose_at = at if level_j is not None and charge_j > level_j else -inf
            self.level_j, self.drawn_j, self.bought_j = charge_j, 0.0, 0.0
            return 0.0
        if _may_be_full(charge_j, battery, supply_w):
            self.forget_draw()
            return 0.0
        self.drawn_j = max(self.drawn_j + error_j - change_j, 0.0)
        above_reserve = 0.0 < battery.reserve_j < charge_j - _NOISE * size_j
        least_draw = _LEAST_DRAW_UNSEEN if supply_w is None and above_reserve else _LEAST_DRAW
        if self.drawn_j <= max(least_draw * size_j, _HEADROOM * min(self.step_j, _COARSEST * size_j)):
            return 0.0
        bought_j = max(self.drawn_j - self.bought_j, 0.0)
        self.bought_j += bought_j
        return bought_j

    def forget_draw(self) -> None:
        self.drawn_j = self.bought_j = 0.0

    def shows_surplus(self, at: float, battery: Battery) -> bool:
        """A battery that is full or charging shows that supply covers the load."""
        charging = at - self.rose_at <= _RISING_S or self.latest_j >= _FULL * battery.capacity_j
        return charging and battery.usable_j(self.latest_j) > _COARSEST * self.latest_j


def _may_be_full(charge_j: float, battery: Battery, supply_w: float | None) -> bool:
    """Whether a flat charge under load may be a full battery on unseen supply, and so no purchase."""
    full = _FULL_IF_UNMETERED if supply_w is None else _FULL_IF_METERED
    return supply_w != 0.0 and not charge_j < full * battery.capacity_j < inf
