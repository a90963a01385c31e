"""The signals and their accounts, as the API and the metrics show them."""

from collections.abc import Iterator
from typing import get_args

from prometheus_client.core import Metric
from pydantic import BaseModel, Field

from thinkwatt.api.families import Families
from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.site import Site
from thinkwatt.energy.signals import SIGNAL_OF, Basis, Curve, Freshness, Objective, Signal


class SignalStatus(BaseModel):
    state: Freshness = Field(description="`stale` while yesterday's curve stands in for the present.")
    value: float | None = Field(description="Now, in grams or money for a kWh.")
    known_until: float | None = Field(description="The end of the last point.")
    uncovered_j: float = Field(
        description="Energy bought at times with no value, which the total leaves out."
    )


class GridStatus(BaseModel):
    """The totals are those of `deficit_j`. A signal's fields are null at a site that has no use for it."""

    minimize: Objective = "energy"
    minimizing: Objective = Field(default="energy", description="`energy` while the signal is missing.")
    carbon_g: float | None = None
    carbon_basis: Basis | None = None
    cost: float | None = None
    currency: str | None = None
    signals: dict[Signal, SignalStatus] = {}


def grid_status(site: Site, file: SiteFile) -> GridStatus:
    minimize, now, curves = site.settings.minimize, site.now or 0.0, site.grid.curves
    expected = {*curves, *(table.signal for table in file.signals), SIGNAL_OF.get(minimize)}
    status = GridStatus(minimize=minimize, minimizing=minimize if site.objective(now) else "energy")
    for signal in (each for each in get_args(Signal) if each in expected):
        curve, account = curves.get(signal, Curve()), site.grid.account(signal, site.ledger)
        state, value = curve.present(now)
        uncovered_j = site.ledger.totals.deficit_j - account.covered_j
        status.signals[signal] = SignalStatus(
            state=state,
            value=value,
            known_until=curve.ends[-1] if curve.ends else None,
            uncovered_j=uncovered_j if uncovered_j > 1e-9 * account.covered_j else 0.0,
        )
        if signal in curves and signal == "carbon":
            status.carbon_g, status.carbon_basis = account.amount, curve.basis
        elif signal in curves:
            status.cost, status.currency = account.amount, curve.currency
    return status


def grid_metrics(status: GridStatus, one: Families) -> Iterator[Metric]:
    """The totals are gauges, as a price may be negative and a true value may replace a higher forecast."""
    basis, currency = str(status.carbon_basis or ""), status.currency or ""
    values = {signal: each.value for signal, each in status.signals.items()}
    yield one("carbon_grams", "Carbon of the energy bought so far.", {basis: status.carbon_g}, "basis")
    yield one("cost", "Money for the energy bought so far.", {currency: status.cost}, "currency")
    yield one("carbon_grams_per_kwh", "The grid's intensity now.", {basis: values.get("carbon")}, "basis")
    yield one("price_per_kwh", "The grid's price now.", {currency: values.get("price")}, "currency")
    states = {
        (str(signal), state): float(each.state == state)
        for signal, each in status.signals.items()
        for state in get_args(Freshness)
    }
    yield one("signal_state", "1 for the signal's present state.", states, "signal", "state")
    uncovered: dict[str, float] = {signal: each.uncovered_j for signal, each in status.signals.items()}
    yield one("uncovered_joules", "Energy bought while the signal had no value.", uncovered, "signal")
