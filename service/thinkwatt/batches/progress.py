"""What an open batch is waiting for, and when it should start and end."""

import time

from thinkwatt.batches.context import Context
from thinkwatt.batches.job import Job
from thinkwatt.batches.views import span

REASONS = ("supply", "grid", "capacity", "server", "engine", "dispatcher", "disk")
_BEST = {"carbon": "cleanest", "cost": "cheapest"}


def progress(context: Context, job: Job) -> dict[str, object]:
    now, batch = time.time(), job.batch
    reason, detail = waiting_for(context, job) or (None, None)
    found: dict[str, object] = {
        "running": sum(slots.held_by(batch.id) for slots in context.pools.values()),
        "waiting_for": reason,
        "waiting_detail": detail,
    }
    if job.working and job.planned.is_set():
        decisions = [each.decision for each in job.feeder.waiting.values() if each.decision]
        start_by = min(job.plan.start_by, job.unaided_at(now), *(each.start_by for each in decisions))
        found["start_by"] = int(max(start_by, now))
        if job.plan.earliest_end > batch.expires_at:
            found["warning"] = (
                f"it may not fit its window: with the work that is due before it, it needs up to "
                f"{span(job.plan.earliest_end - now)}, and has {span(batch.expires_at - now)}"
            )
    return found


def waiting_for(context: Context, job: Job) -> tuple[str, str] | None:
    """One of REASONS, and the same in words. None while its lines run."""
    site, models = context.site, job.work.total_s
    if context.store.failure:
        return "disk", context.store.failure
    if job.running or not (job.working or job.batch.status == "validating"):
        return None
    if job.sender.trouble and not job.feeder.waiting:
        return "engine", f"the engine is tried again shortly: {job.sender.trouble}"
    if not site.up:
        return "dispatcher", "the dispatcher does not answer; without it, lines start at start_by"
    for model in models:
        if (servers := site.catalog.servers.get(model)) and not any(server.up for server in servers):
            return "server", f"no server of {model} is up"
    if not (job.feeder.started or job.feeder.waiting or job.feeder.paused_until > time.monotonic()):
        return ("capacity", "other batches have their turn") if job.feeder.yielding else None
    if not job.feeder.waiting or any(site.running[model] >= context.lanes(model) for model in models):
        return "capacity", "other work fills the places that it can use"
    if site.hours is not None:
        return "grid", f"the site spreads the work over the {_BEST[site.minimizing]} hours of its window"
    return "supply", f"the site has no renewable power to spare; its supply is {site.supply.supply_w:,.0f} W"
