"""How pressing one model's waiting work is, given the places that it can count on."""

from itertools import chain
from math import ceil, inf

import numpy as np
from sortedcontainers import SortedDict

from thinkwatt.dispatch.record import Record
from thinkwatt.energy.profile import Floats

_STEP_S = 60.0


class Backlog:
    """Tasks, and the seconds for which they will hold a place, by the minute of their `start_by`.

    Sums are of whole seconds and joules, so that they do not depend on the order of adding.
    """

    def __init__(self) -> None:
        self.count = 0
        self.energy_j = 0
        self._work_s = 0
        self._minutes: SortedDict[int, list[int]] = SortedDict()

    def add(self, record: Record, change: int) -> None:
        minute, work_s = int(record.start_by // _STEP_S), change * (int(record.offer.hold_s) + 1)
        sums = self._minutes.setdefault(minute, [0, 0])
        sums[0] += change
        sums[1] += work_s
        if not sums[0]:
            del self._minutes[minute]
        self.count += change
        self.energy_j += change * ceil(record.offer.option.energy_j)
        self._work_s += work_s

    def totals(self) -> tuple[Floats, Floats, Floats]:
        """The minutes in which tasks are due, and how many tasks and seconds are due by each."""
        minutes = np.fromiter(self._minutes, np.float64)
        sums = np.fromiter(chain.from_iterable(self._minutes.values()), np.float64).reshape(-1, 2)
        return minutes * _STEP_S, sums[:, 0].cumsum(), sums[:, 1].cumsum()

    def pressing(self, by: float, places: int) -> int:
        """How many tasks, earliest due first, hold work that has to begin by the time `by`.

        That is work which, begun later on so many places, would not all be done by its `start_by`. So while
        the service keeps up, no reservation comes into force, and none stands in an urgent task's way.
        """
        if by == inf:
            return self.count
        places, found, tasks, work_s = max(places, 1), 0, 0, 0
        longest_s = 0.0
        for minute, (count, minute_work_s) in self._minutes.items():
            tasks, work_s = tasks + count, work_s + minute_work_s
            longest_s = max(longest_s, minute_work_s / count)
            left_s = minute * _STEP_S - by
            if left_s <= max(work_s / places, longest_s):
                found = tasks
            elif left_s > max(self._work_s / places, longest_s):
                break
        return found
