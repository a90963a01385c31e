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
        self, at: float, charge_j: float, error_j: float, battery: Battery, may_be_held: bool
    ) -> float:
        """Take in a measured charge, `error_j` above the ledger's, and give what it proves was bought."""
        size_j = battery.capacity_j if battery.capacity_j < inf else charge_j
        level_j, change_j, self.latest_j = self.level_j, charge_j - self.latest_j, charge_j
        if level_j is not None and change_j:
            self.step_j = min(self.step_j, abs(change_j))
        if level_j is None or abs(charge_j - level_j) > _NOISE * size_j:
            self.rose_at = at if level_j is not None and charge_j > level_j else -inf
            self.level_j, self.drawn_j, self.bought_j = charge_j, 0.0, 0.0
            return 0.0
        if not may_be_held:
            self.drawn_j = self.bought_j = 0.0
            return 0.0
        self.drawn_j = max(self.drawn_j + error_j - change_j, 0.0)
        if self.drawn_j <= max(_LEAST_DRAW * size_j, _HEADROOM * min(self.step_j, _COARSEST * size_j)):
            return 0.0
        bought_j = max(self.drawn_j - self.bought_j, 0.0)
        self.bought_j += bought_j
        return bought_j

    def shows_surplus(self, at: float, battery: Battery) -> bool:
        """A battery that is full or charging shows that supply covers the load."""
        charging = at - self.rose_at <= _RISING_S or self.latest_j >= _FULL * battery.capacity_j
        return charging and battery.usable_j(self.latest_j) > _COARSEST * self.latest_j
