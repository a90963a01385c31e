"""One model's work as the baseline runs it, and the load that this makes."""

from math import inf
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from thinkwatt.dispatch.baseline.running import Running
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.series import Levels, Rates
from thinkwatt.energy.timetable import MINUTE_S


class Backlog(NamedTuple):
    """Work that has had no place yet: its seconds of one place, and its part of `early_w`."""

    work_s: float = 0.0
    energy_j: float = 0.0


class Work(Struct):
    """A model's places are its servers, or else its `max_concurrent`; with neither it has 0, for no limit.

    `running` counts tasks on servers, and `needed` is the places that all tasks need if every batch is full.
    `early_w` is the own energy of the tasks that waited, at the time when the baseline runs them.
    """

    running: Running = field(default_factory=Running)
    needed: Rates = field(default_factory=Rates)
    early_w: Rates = field(default_factory=Rates)
    places: Levels = field(default_factory=Levels)
    backlog: Backlog = Backlog()

    def load_j(self, edges_s: Floats) -> tuple[Floats, Backlog]:
        """By minute: the energy of `early_w`, and of busy servers above idle. Also what is left to run.

        Work beyond the places waits its turn, and keeps them all busy meanwhile.
        """
        span_s, times_s = (edges_s[0], edges_s[-1]), edges_s[:-1]
        places = self.places.at(times_s)
        work_s = self.needed.means(*span_s).clip(min=0.0) * MINUTE_S
        energy_j = self.early_w.means(*span_s) * MINUTE_S
        left_s = _queued_s(self.backlog.work_s, work_s, np.where(places > 0.0, places * MINUTE_S, inf))
        backlog = Backlog()
        if left_s.any():
            came_s = np.cumsum([0.0, self.backlog.work_s, *work_s.tolist()])
            came_j = np.cumsum([0.0, self.backlog.energy_j, *energy_j.tolist()])
            spent_j = np.where(left_s > 0.0, np.interp(came_s[1:] - left_s, came_s, came_j), came_j[1:])
            energy_j = np.diff(spent_j[1:], prepend=0.0)
            backlog = Backlog(left_s[-1].item(), (came_j[-1] - spent_j[-1]).item())
        if not (extra_w := self.running.extra_w.at(times_s)).any():
            return energy_j, backlog
        busy_s = self.running.busy_s(edges_s, places)
        served_s = (work_s - np.diff(left_s)) * (left_s[:-1] + left_s[1:] > 0.0)
        return energy_j + np.maximum(busy_s, served_s) * extra_w, backlog

    def forget(self, before_s: float) -> None:
        for series in (self.running, self.needed, self.early_w, self.places):
            series.forget(before_s)


def _queued_s(first_s: float, work_s: Floats, room_s: Floats) -> Floats:
    """Lindley's recursion: the work that is left at each edge."""
    # No step can do more than all the work there is. A finite room keeps the sums exact enough.
    net_s = np.cumsum(np.append(first_s, work_s - np.minimum(room_s, first_s + work_s.sum())))
    left_s: Floats = net_s - np.minimum.accumulate(np.minimum(net_s, 0.0))
    return np.where(left_s > 1e-3, left_s, 0.0)
