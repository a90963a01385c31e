"""A site's signals, and the grams and money of what it has bought."""

from math import isclose

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from thinkwatt.dispatch.events import GridRead
from thinkwatt.dispatch.record import Footprint
from thinkwatt.dispatch.surplus_ahead import has_supply
from thinkwatt.energy.ledger import Ledger
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.signals import DAY_S, KWH_J, PAST_DAYS, Curve, Signal
from thinkwatt.energy.timetable import MINUTE_S
from thinkwatt.errors import Refusal

MAX_POINTS = 50_000
# For this long, a point that replaces a forecast still corrects the accounts.
OPEN_S = 3 * DAY_S
SUPPLY_DAYS = 7


class Account(Struct, frozen=True):
    """`amount` is the grams or the money of `covered_j`, the energy bought at times with a value."""

    amount: float = 0.0
    covered_j: float = 0.0

    def plus(self, curve: Curve, edges_s: Floats, bought_j: Floats) -> "Account":
        values = curve.filled(edges_s)
        known = ~np.isnan(values)
        amount = float(values[known] @ bought_j[known]) / KWH_J
        return Account(self.amount + amount, self.covered_j + float(bought_j[known].sum()))


class Grid(Struct):
    """`closed` holds the accounts of the time that can no longer be corrected."""

    curves: dict[Signal, Curve] = {}
    closed: dict[Signal, Account] = {}

    def copy(self) -> "Grid":
        return Grid(dict(self.curves), dict(self.closed))

    def read(self, event: GridRead) -> None:
        curve = self.after(event)
        if len(curve.starts) > MAX_POINTS:
            detail = f"points: the site would hold {len(curve.starts)} of them, and {MAX_POINTS} is the most"
            raise Refusal("invalid_request", f"{detail}; send longer points, or less far ahead")
        self.curves[event.signal] = curve

    def after(self, event: GridRead) -> Curve:
        curve = self.curves.get(event.signal, Curve()).updated(event.points)
        return replace(curve, basis=event.basis or curve.basis, currency=event.currency or curve.currency)

    def close(self, ledger: Ledger) -> None:
        """Close the old accounts, and forget what only they needed."""
        if (settled_s := ledger.settled_until) is None:
            return
        timetable, until_s = ledger.timetable, settled_s - OPEN_S
        purchases = timetable.forget(until_s)
        timetable.supply.forget(settled_s - SUPPLY_DAYS * DAY_S)
        for signal, curve in self.curves.items():
            self.closed[signal] = self.closed.get(signal, Account()).plus(curve, *purchases)
            self.curves[signal] = curve.since(settled_s - PAST_DAYS * DAY_S)

    def account(self, signal: Signal, ledger: Ledger) -> Account:
        """Of all that was bought up to where the ledger is settled."""
        purchases = ledger.timetable.bought.between(0.0, (ledger.settled_until or 0.0) + MINUTE_S)
        return self.closed.get(signal, Account()).plus(self.curves.get(signal, Curve()), *purchases)

    def footprint(self, ledger: Ledger, start_s: float, duration_s: float, energy_j: float) -> Footprint:
        """A task bought the same share of its energy as the whole site did while it ran."""
        end_s = start_s + max(duration_s, 0.01)
        bought_j = max(energy_j, 0.0) * ledger.settings.pue * _bought_share(ledger, start_s, end_s)

        def amount(signal: Signal) -> float | None:
            curve = self.curves.get(signal)
            value = None if curve is None else curve.over(start_s, end_s)
            return None if value is None else value * bought_j / KWH_J

        carbon_g = amount("carbon")
        return Footprint(
            bought_j=bought_j,
            carbon_g=carbon_g,
            carbon_basis=None if carbon_g is None else self.curves["carbon"].basis,
            cost=amount("price"),
            currency=self.curves["price"].currency if "price" in self.curves else None,
        )


def _bought_share(ledger: Ledger, start_s: float, end_s: float) -> float:
    """Where the ledger has not reached the run, its latest minute stands in, unless supply has changed."""
    supply_w = ledger.harvest.power_w(ledger.settings.sources, end_s)
    if not (supply_w or has_supply(ledger)):
        return 1.0
    timetable, settled_s = ledger.timetable, ledger.settled_until
    if settled_s is None:
        return _estimated_share(ledger, end_s)
    from_s = min(start_s, settled_s - ledger.settings.slot_s)
    if (load_j := timetable.load.total_j(from_s, end_s)) <= 0.0:
        return _estimated_share(ledger, end_s)
    share = min(max(timetable.bought.total_j(from_s, end_s) / load_j, 0.0), 1.0)
    if end_s <= settled_s:
        return share
    minute_s = (settled_s // MINUTE_S - 1.0) * MINUTE_S
    settled_w = timetable.harvest.total_j(minute_s, settled_s) / (settled_s - minute_s)
    if isclose(supply_w, settled_w, rel_tol=0.1):
        return share
    unsettled = min((end_s - settled_s) / (end_s - start_s), 1.0)
    return share + unsettled * (_estimated_share(ledger, end_s) - share)


def _estimated_share(ledger: Ledger, at: float) -> float:
    estimate = ledger.estimate(at)
    if ledger.settings.battery.usable_j(estimate.battery_j):
        return 0.0
    return (
        max(1.0 - estimate.supply_w / estimate.load_w, 0.0)
        if estimate.load_w
        else float(not estimate.supply_w)
    )
