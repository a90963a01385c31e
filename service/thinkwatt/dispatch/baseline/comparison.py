"""The site's own load and the baseline's, each run through the same supply and battery.

The baseline's load is the site's own, plus what starting at once would have changed. So whatever the model
gets wrong about the rest is on both sides, and a site where nothing changes saves exactly nothing.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from thinkwatt.dispatch.baseline.state import Baseline, Closed
from thinkwatt.dispatch.baseline.work import Backlog
from thinkwatt.dispatch.grid import Account, Grid
from thinkwatt.dispatch.servers.fleet import Fleet
from thinkwatt.energy.battery import Battery, Flows
from thinkwatt.energy.ledger import Ledger
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.signals import KWH_J, Signal
from thinkwatt.energy.timetable import MINUTE_S


@dataclass(frozen=True, slots=True)
class Saving:
    """What the baseline would have bought, less what the site did. A loss is negative.

    `amounts` are its grams and money, and `load_j` is the baseline's load in the minutes up to `until_s`.
    """

    since_s: float
    until_s: float
    bought_j: float
    saved_j: float
    amounts: dict[Signal, float]
    load_j: Floats


@dataclass(frozen=True, slots=True)
class Comparison:
    baseline: Baseline
    ledger: Ledger
    fleet: Fleet
    grid: Grid

    def saving(self) -> Saving | None:
        """As far as the ledger is settled, and no task still runs on a server. None before a whole minute."""
        closed, _, load_j = self._carried(self.fleet.lapses.earliest_start_s())
        if closed is None or closed.until_s <= closed.since_s:
            return None
        # The baseline has already paid for tasks that waited, and whose run the ledger has yet to reach.
        ahead_j = max(self.baseline.whole_late_w.total_after(closed.until_s), 0.0) * self.ledger.settings.pue
        bought_j = self.ledger.totals.deficit_j - closed.bought_before_j
        amounts = {}
        for signal, curve in self.grid.curves.items():
            value = max(curve.present(closed.until_s)[1] or 0.0, 0.0)
            amounts[signal] = _less(closed.saved.get(signal, Account()).amount, ahead_j * value / KWH_J)
        saved_j = max(_less(closed.other.deficit_j - closed.own.deficit_j, ahead_j), -bought_j)
        return Saving(closed.since_s, closed.until_s, bought_j, saved_j, amounts, load_j)

    def close(self, until_s: float) -> None:
        """Make the comparison final up to a time, and forget what only that needed."""
        baseline = self.baseline
        closed, backlogs, load_j = self._carried(until_s)
        if closed is None or not len(load_j):
            return
        baseline.closed = closed
        for model, work in baseline.models.items():
            work.backlog = backlogs[model]
        baseline.forget(closed.until_s)

    def _carried(self, until_s: float) -> tuple[Closed | None, dict[str, Backlog], Floats]:
        ledger, timetable, closed = self.ledger, self.ledger.timetable, self.baseline.closed
        if (settled_s := ledger.settled_until) is None or not timetable.load.energy_j:
            return None, {}, np.zeros(0)
        if closed is None:
            at, charge_j = timetable.load.first * MINUTE_S, ledger.settings.battery_initial_j
            closed = Closed(at, at, Flows(charge_j), Flows(charge_j))
        until_s = min(until_s, settled_s) // MINUTE_S * MINUTE_S
        if until_s <= closed.until_s:
            return closed, {}, np.zeros(0)
        edges_s = np.arange(closed.until_s, until_s + 1.0, MINUTE_S)
        supply_j, own_j = timetable.harvest.over(edges_s), timetable.load.over(edges_s).clip(min=0.0)
        change_j, backlogs = self._change_j(edges_s, own_j)
        other_j = np.maximum(own_j + change_j, 0.0)
        own, other, battery = copy(closed.own), copy(closed.other), ledger.settings.battery
        saved_j = _bought_j(battery, other, supply_j - other_j) - _bought_j(battery, own, supply_j - own_j)
        saved = {
            signal: closed.saved.get(signal, Account()).plus(curve, edges_s, saved_j)
            for signal, curve in self.grid.curves.items()
        }
        return replace(closed, until_s=until_s, own=own, other=other, saved=saved), backlogs, other_j

    def _change_j(self, edges_s: Floats, own_j: Floats) -> tuple[Floats, dict[str, Backlog]]:
        """The baseline's load less the site's, by minute.

        A load meter that reads below the model scales it down. One that reads above may be seeing other
        equipment, or servers that were never switched off, so its excess is taken off what they spared.
        """
        baseline, times_s, totals, backlogs = self.baseline, edges_s[:-1], self.ledger.totals, {}
        metered_j, modelled_j = totals.metered_load_j, totals.modelled_load_j
        excess = 1.0 - modelled_j / metered_j if metered_j > modelled_j > 0.0 else 0.0
        off_j = baseline.off_w.at(times_s) * MINUTE_S
        change_j = off_j - np.clip(off_j, 0.0, excess * own_j / self.ledger.settings.pue)
        change_j -= baseline.late_w.means(edges_s[0], edges_s[-1]) * MINUTE_S
        for own in baseline.servers.values():
            change_j -= own.busy_s(edges_s, 1.0) * own.extra_w.at(times_s)
        for model, work in baseline.models.items():
            load_j, backlogs[model] = work.load_j(edges_s)
            change_j += load_j
        factor = metered_j / modelled_j if 0.0 < metered_j < modelled_j else 1.0
        return change_j * self.ledger.settings.pue * factor, backlogs


def _bought_j(battery: Battery, flows: Flows, net_j: Floats) -> Floats:
    """Carry `flows` over the minutes, and give what was bought in each."""
    flows.battery_j = min(flows.battery_j, battery.capacity_j)
    charge_j, deficit_j = flows.battery_j, flows.deficit_j
    levels_j = np.array([charge_j, *battery.run(flows, net_j.tolist(), MINUTE_S)])
    drawn_j = levels_j[:-1] * (1.0 - battery.leak(MINUTE_S)) - levels_j[1:]
    return np.maximum(-net_j - drawn_j, 0.0) if flows.deficit_j > deficit_j else np.zeros(len(net_j))


def _less(saved: float, doubtful: float) -> float:
    """What is in doubt may cancel a saving, but is no proof of a loss."""
    return saved - min(max(saved, 0.0), doubtful)
