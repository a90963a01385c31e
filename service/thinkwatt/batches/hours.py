"""The grid's best hours, for a batch that is larger than the part of it which the site sees."""

from dataclasses import dataclass
from math import ceil, floor
from typing import Any

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.energy.signals import DAY_S, SIGNAL_OF, Curve
from thinkwatt_client import Status

_CELL_S, _HORIZON_S = 300.0, 7 * DAY_S
_TIE = 1e-6


@dataclass(frozen=True, slots=True)
class Hours:
    """The signal's value in each cell of a week, from `start_s`."""

    start_s: float
    values: Floats

    @classmethod
    def ahead(cls, grid: dict[str, Any], now: float) -> "Hours | None":
        """From the answer of GET /v1/grid, by the site's own forecast."""
        if not (points := grid["points"].get(SIGNAL_OF.get(grid["minimizing"]))):
            return None
        starts, ends, values = (tuple(each[key] for each in points) for key in ("start", "end", "value"))
        start_s = floor(now / _CELL_S) * _CELL_S
        return cls(start_s, Curve(starts, ends, values).forecast(start_s, _CELL_S, int(_HORIZON_S / _CELL_S)))

    def better_s(self, now: float, until: float) -> float:
        """How much of the time up to `until` is better than the present."""
        first = min(max(floor((now - self.start_s) / _CELL_S), 0), len(self.values) - 1)
        values = self.values[first : max(ceil((until - self.start_s) / _CELL_S), first + 1)]
        better = np.flatnonzero(values < values[0] - _TIE * np.abs(values).max())
        return float(np.minimum(until - self.start_s - (first + better) * _CELL_S, _CELL_S).sum())


def buys_everything(status: Status) -> bool:
    """With a supply of its own, a batch that was bought early might waste a surplus."""
    return not (status["harvested_j"] or any(each["measures"] == "supply" for each in status["sources"]))
