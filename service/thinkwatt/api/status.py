"""The site as the status route and the metrics both report it."""

from math import isfinite

from msgspec.structs import asdict

from thinkwatt.api.responses import Estimated, ModelUse, Source, Status
from thinkwatt.api.runtime import Runtime
from thinkwatt.dispatch.tally import ModelTally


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
        **asdict(ledger.drift()),
        estimate=Estimated.model_validate(asdict(ledger.estimate(now))),
        sources=[Source(**asdict(each)) for each in ledger.harvest.report(ledger.settings.sources, now)],
        waiting_tasks=site.tasks.queue.count,
        unsettled_tasks=site.tasks.unsettled,
        missed_deadlines=site.tally.missed_deadlines,
        models=[
            ModelUse(model=name, decisions=each.decisions, booked_j=each.booked_j)
            for name, each in tallies.items()
        ],
        site_file_error=runtime.reload_error,
    )
