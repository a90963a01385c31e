"""The last two days, from what the ledger and the site keep by the minute."""

from math import ceil, isnan

import numpy as np
from pydantic import BaseModel, Field

from thinkwatt.dispatch.site import Site
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.signals import DAY_S, Signal
from thinkwatt.energy.timetable import MINUTE_S

_SPAN_S = 2 * DAY_S
_MOST_STEPS = 288
_STEPS_S = (60.0, 120.0, 300.0, 600.0)


class History(BaseModel):
    """Each list has a mean for every step between two `edges`. It ends where the ledger is settled."""

    edges: list[float] = Field(default=[], description="Unix times. The first and last steps may be short.")
    supply_w: list[float] = []
    load_w: list[float] = []
    bought_w: list[float] = []
    baseline_load_w: list[float | None] = Field(
        default=[], description="An estimate, for the tasks that have run; null where there is none."
    )
    battery_j: list[float] = Field(default=[], description="The charge at the end of the step.")
    waiting_tasks: list[float] = []
    busy_servers: list[float] = []
    signals: dict[Signal, list[float | None]] = Field(
        default={}, description="In grams or money for a kWh; null where there is no value."
    )


def history_of(site: Site) -> History:
    timetable, end_s = site.ledger.timetable, (site.ledger.settled_until or 0.0) // MINUTE_S * MINUTE_S
    start_s = max(timetable.harvest.first * MINUTE_S, end_s - _SPAN_S)
    if not timetable.harvest.energy_j or end_s <= start_s:
        return History()
    minutes_s = np.arange(start_s, end_s + 1.0, MINUTE_S)
    step_s = next(each for each in _STEPS_S if end_s - start_s <= each * _MOST_STEPS)
    # Steps keep their place as time passes, so that the past does not seem to change.
    whole_s = np.arange(ceil(start_s / step_s) * step_s, end_s, step_s)
    edges_s = np.unique(np.concatenate([[start_s], whole_s, [end_s]]))

    def means(by_minute: Floats) -> Floats:
        sums: Floats = np.add.reduceat(by_minute, np.searchsorted(minutes_s, edges_s[:-1]))
        return sums * MINUTE_S / np.diff(edges_s)

    def watts(energy_j: Floats) -> Floats:
        return means(energy_j / MINUTE_S).clip(min=0.0).round(3)

    return History(
        edges=edges_s.tolist(),
        supply_w=watts(timetable.harvest.over(minutes_s)).tolist(),
        load_w=watts(timetable.load.over(minutes_s)).tolist(),
        bought_w=watts(timetable.bought.over(minutes_s)).tolist(),
        baseline_load_w=_with_gaps(watts(_baseline_j(site, minutes_s[:-1]))),
        battery_j=timetable.charge_j.at(edges_s[1:]).round(3).tolist(),
        waiting_tasks=means(site.activity.waiting.at(minutes_s[:-1])).round(3).tolist(),
        busy_servers=means(site.activity.busy.at(minutes_s[:-1])).round(3).tolist(),
        signals={
            name: _with_gaps(curve.filled(edges_s).round(6)) for name, curve in site.grid.curves.items()
        },
    )


def _baseline_j(site: Site, minutes_s: Floats) -> Floats:
    saving = site.comparison().saving()
    if saving is None or not len(saving.load_j):
        return np.full(len(minutes_s), np.nan)
    known_s = saving.until_s + np.arange(-len(saving.load_j), 0) * MINUTE_S
    return np.interp(minutes_s, known_s, saving.load_j, np.nan, np.nan)


def _with_gaps(values: Floats) -> list[float | None]:
    return [None if isnan(value) else value for value in values.tolist()]
