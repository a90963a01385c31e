"""The most surplus that a site may hope for in the hours to come.

It errs on the high side. Work that waits for it in vain runs as it would have with no signal, whereas work
that was bought too early wastes a surplus.
"""

from math import ceil

import numpy as np
from numpy.typing import NDArray

from thinkwatt.energy.ledger import Ledger
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.signals import DAY_S
from thinkwatt.energy.timetable import HOUR_S

# More than any site can use, yet finite, so that it can be summed and interpolated.
_PLENTY_W = 1e18


def hoped_surplus_w(ledger: Ledger, times_s: Floats) -> Floats:
    """The best supply of the last week at each time's hour of the day, less the lightest hour's load."""
    if not has_supply(ledger):
        return np.zeros(len(times_s))
    settled_s = ledger.settled_until or 0.0
    edges_s, supply_j = ledger.timetable.supply.between(0.0, settled_s // HOUR_S * HOUR_S)
    # The first hour may have been seen only in part.
    best_w = np.full(24, -1.0)
    np.maximum.at(best_w, _hour_of_day(edges_s[1:-1]), supply_j[1:] / HOUR_S)
    best_w[best_w < 0.0] = _PLENTY_W
    _, load_j = ledger.timetable.load.between(settled_s - DAY_S, settled_s)
    hours = ceil(len(load_j) / 60) - 1
    lightest_w = load_j[: hours * 60].reshape(hours, 60).sum(axis=1).min() / HOUR_S if hours > 0 else 0.0
    surplus_w: Floats = np.maximum(best_w[_hour_of_day(times_s)] - lightest_w, 0.0)
    return surplus_w


def has_supply(ledger: Ledger) -> bool:
    """Before the first sunrise, only the site file tells a solar site from one with no supply."""
    sources, battery = ledger.settings.sources, ledger.settings.battery
    return (
        ledger.totals.harvested_j > 0.0
        or any(name not in sources.measures for name in sources.rated_power_w)
        or (0.0 < battery.capacity_j < np.inf and bool(ledger.harvest.meters))
    )


def _hour_of_day(times_s: Floats) -> NDArray[np.int64]:
    return (times_s // HOUR_S % 24).astype(np.int64)
