"""The outlook as its route and the metrics both report it."""

from collections.abc import Iterator
from itertools import islice
from math import ceil

from pydantic import BaseModel, Field

from thinkwatt.api.runtime import Runtime
from thinkwatt.dispatch.site import Site
from thinkwatt.energy.daily import Work
from thinkwatt.energy.outlook import Caveat, Method, look_ahead, look_ahead_by_days

_CONFIDENCES = (0.5, 0.9, 0.99)
_SAMPLED_TASKS = 128


class OutlookCaveat(BaseModel):
    code: Caveat
    detail: str


class Outlook(BaseModel):
    """Deficits are further auxiliary energy, from now to the horizon. With too little data they are null."""

    horizon_s: float
    risk: float
    method: Method | None = Field(
        default=None, description="The site's own days at the same hours, or the paper's closed form."
    )
    battery_j: float = Field(description="The estimated charge that the outlook starts from.")
    observed_s: float = Field(description="How much history it rests on.")
    expected_deficit_j: float | None = None
    deficit_bounds_j: dict[str, float | None] = Field(description="Quantiles, by confidence.")
    deficit_probability: float | None = Field(default=None, description="The chance of any deficit.")
    reserve_j: float | None = Field(
        default=None, description="The whole charge, not an addition, that keeps that chance to `risk`."
    )
    caveats: list[OutlookCaveat] = Field(description="The assumptions that fail now.")


def outlook_of(runtime: Runtime, horizon_s: float | None = None, risk: float | None = None) -> Outlook:
    horizon_s, risk = horizon_s or runtime.file.site.outlook_horizon_s, risk or runtime.file.site.outlook_risk
    ledger, now = runtime.site.ledger, runtime.site.now or 0.0
    by_days = look_ahead_by_days(ledger, now, horizon_s, _waiting(runtime.site, now))
    seen, battery = by_days or look_ahead(ledger, now, horizon_s), ledger.settings.battery
    # The closed form has no charge below the reserve, which a surplus must first make good.
    usable_j = seen.battery_j - battery.reserve_j if by_days else battery.usable_j(seen.battery_j)
    ahead = seen.forecast
    return Outlook(
        horizon_s=horizon_s,
        risk=risk,
        method=seen.method,
        battery_j=seen.battery_j,
        observed_s=seen.observed_s,
        expected_deficit_j=ahead.mean_j(usable_j) if ahead else None,
        deficit_bounds_j={
            str(each): ahead.bound_j(each, usable_j) if ahead else None for each in _CONFIDENCES
        },
        deficit_probability=ahead.chance(usable_j) if ahead else None,
        reserve_j=battery.reserve_j + ahead.reserve_j(risk) if ahead else None,
        caveats=[OutlookCaveat(code=code, detail=detail) for code, detail in seen.caveats.items()],
    )


def _waiting(site: Site, now: float) -> Iterator[Work]:
    """The queue, with each task run when it falls due. An even sample stands for a long one."""
    queue, sample = site.tasks.queue, []
    for model, backlog in site.tasks.backlogs.items():
        if backlog.count:
            stride = ceil(backlog.count / _SAMPLED_TASKS)
            records = list(islice(queue.on_model(model), (stride - 1) // 2, None, stride))
            sample += [(record, backlog.count / len(records)) for record in records]
    sampled_j = sum(record.offer.option.energy_j * tasks for record, tasks in sample)
    scale = site.ledger.overhead * queue.energy_j / sampled_j if sampled_j else 0.0
    for record, tasks in sample:
        due_at = record.start_by if record.due_at is None else record.due_at
        yield Work(due_at - now, record.offer.run.duration_s, record.offer.option.energy_j * tasks * scale)
