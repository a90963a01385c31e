"""The saving against the baseline, as the status route and the metrics both report it."""

from collections.abc import Iterator

from prometheus_client.core import Metric
from pydantic import BaseModel, Field

from thinkwatt.api.families import Families
from thinkwatt.api.signals.report import GridStatus
from thinkwatt.dispatch.site import Site

_AT_ONCE = "the same tasks on the same models, each started as it arrived"
_BALANCED = f"{_AT_ONCE}, behind a least-busy balancer with every server on"


class SavingStatus(BaseModel):
    """An estimate from the site's model, never a measurement. A loss is negative.

    Tasks count once they have run, so work that still waits has saved nothing.
    """

    basis: str = Field(default="estimated", description="Always `estimated`, since the baseline never ran.")
    baseline: str = Field(description="What the site is compared with, in words.")
    since: float
    until: float = Field(description="The ledger is settled up to here, and all that began before has run.")
    bought_j: float = Field(description="What the site has bought, from `since` on.")
    baseline_bought_j: float = Field(description="The baseline's, with the same supply and battery.")
    saved_j: float = Field(description="The baseline's purchases less the site's.")
    saved_carbon_g: float | None = Field(description="Null at a site with no carbon signal.")
    saved_cost: float | None = Field(description="In `grid.currency`; null at a site with no price signal.")


def saving_status(site: Site) -> SavingStatus | None:
    if (saving := site.comparison().saving()) is None:
        return None
    # Whole joules, so that the rounding of long sums is not reported as a saving or a loss.
    saved_j = round(saving.saved_j) + 0.0
    amounts = {signal: round(amount, 6) + 0.0 for signal, amount in saving.amounts.items()}
    return SavingStatus(
        baseline=_BALANCED if site.fleet.servers else _AT_ONCE,
        since=saving.since_s,
        until=saving.until_s,
        bought_j=saving.bought_j,
        baseline_bought_j=max(saving.bought_j + saved_j, 0.0),
        saved_j=saved_j,
        saved_carbon_g=amounts.get("carbon"),
        saved_cost=amounts.get("price"),
    )


def saving_metrics(saving: SavingStatus | None, grid: GridStatus, one: Families) -> Iterator[Metric]:
    """All are gauges, as a saving can fall."""
    figures = saving.model_dump() if saving else {}
    text = "What the baseline would have bought, estimated."
    yield one("baseline_bought_joules", text, figures.get("baseline_bought_j"))
    text = "The baseline's purchases less the site's, estimated."
    yield one("baseline_saved_joules", text, figures.get("saved_j"))
    grams = {str(grid.carbon_basis or ""): figures.get("saved_carbon_g")}
    yield one("baseline_saved_carbon_grams", "The same saving in carbon, estimated.", grams, "basis")
    money = {grid.currency or "": figures.get("saved_cost")}
    yield one("baseline_saved_cost", "The same saving in money, estimated.", money, "currency")
