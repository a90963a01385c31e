"""The site as the status route and the metrics both report it."""

from math import isfinite

from msgspec.structs import asdict

from thinkwatt.api.responses import Comparison, Estimated, ModelUse, Provenance, Source, Status
from thinkwatt.api.runtime import Runtime
from thinkwatt.api.saving import saving_status
from thinkwatt.api.signals.report import grid_status
from thinkwatt.dispatch.tally import ModelTally
from thinkwatt.energy.ledger import Ledger

# A meter seldom covers the first moments of a ledger.
_NEARLY_ALL = 0.99


def status_of(runtime: Runtime) -> Status:
    site = runtime.site
    ledger, totals, now = site.ledger, site.ledger.totals, site.now or 0.0
    capacity_j = ledger.settings.battery.capacity_j
    tallies = {name: ModelTally() for name in runtime.dispatcher.router.catalog.models} | site.tally.models
    return Status(
        site=runtime.file.site.name,
        clock="replay" if runtime.replay_clock else "wall",
        now=site.now,
        policy=runtime.file.site.policy,
        settled_until=ledger.settled_until,
        battery_j=totals.battery_j,
        battery_capacity_j=capacity_j if isfinite(capacity_j) else None,
        deficit_j=totals.deficit_j,
        harvested_j=totals.harvested_j,
        consumed_j=totals.consumed_j,
        curtailed_j=totals.curtailed_j,
        lost_j=totals.lost_j,
        reanchored_j=totals.reanchored_j,
        battery_reserve_j=ledger.settings.battery.reserve_j,
        exported_j=totals.exported_j,
        provenance=_provenance(ledger, now),
        compared=_compared(ledger),
        load_factor=ledger.load_factor,
        grid=grid_status(site, runtime.file),
        saving=saving_status(site),
        **asdict(ledger.drift()),
        estimate=Estimated.model_validate(asdict(ledger.estimate(now))),
        sources=[Source(**asdict(each)) for each in ledger.harvest.report(ledger.settings.sources, now)],
        waiting_tasks=site.tasks.queue.count,
        waiting_j=site.tasks.queue.energy_j,
        unsettled_tasks=site.tasks.unsettled,
        missed_deadlines=site.tally.missed_deadlines,
        models=[
            ModelUse(model=name, decisions=each.decisions, booked_j=each.booked_j)
            for name, each in tallies.items()
        ],
        site_file_error=runtime.reload_error,
    )


def _provenance(ledger: Ledger, now: float) -> dict[str, Provenance]:
    totals, sources = ledger.totals, ledger.settings.sources
    metered = {meter.measures for meter in ledger.harvest.meters.values()}
    monitored = any(now - each.at <= sources.stale_s(name) for name, each in ledger.harvest.charges.items())
    return {
        "deficit_j": _split(totals.deficit_j, totals.imported_j, "grid" in metered),
        "harvested_j": _split(
            totals.harvested_j, totals.harvested_j - totals.inferred_j, "supply" in metered
        ),
        "consumed_j": _split(totals.consumed_j, totals.metered_load_j, "load" in metered),
        "curtailed_j": _split(totals.curtailed_j, totals.exported_j, "grid" in metered),
        "lost_j": _split(totals.lost_j, 0.0, False),
        "battery_j": _split(totals.battery_j, totals.battery_j * monitored, monitored),
    }


def _split(total_j: float, measured_j: float, has_meter: bool) -> Provenance:
    """A total of zero is measured if a meter would have shown more."""
    measured_j = min(max(measured_j, 0.0), max(total_j, 0.0))
    share = measured_j / total_j if total_j > 0.0 else float(has_meter)
    return Provenance(
        basis="measured" if share >= _NEARLY_ALL else "mixed" if share > 1.0 - _NEARLY_ALL else "estimated",
        measured_j=measured_j,
        estimated_j=total_j - measured_j,
    )


def _compared(ledger: Ledger) -> dict[str, Comparison]:
    totals, measured = ledger.totals, ledger.settings.sources.measures.values()
    both = {
        "load": Comparison(measured_j=totals.metered_load_j, modelled_j=totals.modelled_load_j),
        "grid": Comparison(measured_j=totals.imported_j, modelled_j=totals.modelled_import_j),
    }
    return {name: each for name, each in both.items() if name in measured}
