"""How many tasks run on servers, counted at instants that the site and its baseline share.

What the two have in common then cancels exactly. There is one instant in each `_SPACING_S`, at a place that
never repeats, so that work on a timer is neither always seen nor always missed.
"""

import numpy as np
from msgspec import Struct, field

from thinkwatt.dispatch.queue import GOLDEN
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.series import Levels, Rates

_SPACING_S = 20.0


class Running(Struct):
    """Of one server, or of a model's behind the balancer.

    `foreign` servers are busy with others' requests, and `extra_w` is a server's busy less idle power.
    """

    tasks: Rates = field(default_factory=lambda: Rates(_SPACING_S))
    foreign: Levels = field(default_factory=Levels)
    extra_w: Levels = field(default_factory=Levels)

    def add(self, start_s: float, duration_s: float, count: int) -> None:
        if (since := _seen_from(start_s)) < (until := _seen_from(start_s + duration_s)):
            self.tasks.add(since, until, count)

    def busy_s(self, edges_s: Floats, servers: Floats | float) -> Floats:
        """By minute. A least-busy balancer keeps as many servers busy as there are tasks, until all are."""
        tasks = self.tasks.means(edges_s[0], edges_s[-1]).reshape(len(edges_s) - 1, -1).T
        foreign = self.foreign.at(edges_s[:-1])
        busy: Floats = sum((np.clip(each + foreign, 0.0, servers) for each in tasks), np.zeros(len(foreign)))
        return busy * _SPACING_S

    def forget(self, before_s: float) -> None:
        for series in (self.tasks, self.foreign, self.extra_w):
            series.forget(before_s)


def _seen_from(at: float) -> float:
    """The start of the step whose instant is the first at or after `at`."""
    step = at // _SPACING_S
    return (step + (at % _SPACING_S > step * GOLDEN % 1.0 * _SPACING_S)) * _SPACING_S
