"""The core's objects, from a site file."""

from hashlib import sha256

import msgspec

from thinkwatt.config.site_file import SiteFile
from thinkwatt.dispatch.dispatcher import Dispatcher
from thinkwatt.dispatch.events import Configured
from thinkwatt.dispatch.settings import Scheduling, SiteSettings
from thinkwatt.dispatch.site import Site
from thinkwatt.routing.catalog import Model


def site_settings(file: SiteFile, replay_clock: bool) -> SiteSettings:
    site, catalog = file.site, file.catalog()
    ledger = site.ledger_settings(file.sources)
    by_law = {model.name: (model.loss, catalog.laws) for model in catalog.models.values()}
    curve_digests = {"": {model: _digest(law) for model, law in by_law.items()}}
    for each in catalog.classes.values():
        bases = each.curves or by_law
        curve_digests[each.name] = {model: _digest((each.theta, basis)) for model, basis in bases.items()}
    batchings = {model.name: model.batching for model in catalog.models.values() if model.batching}
    servers = tuple(server.build(batchings[server.model]) for server in file.servers)
    return SiteSettings(
        ledger=ledger,
        max_concurrent={m.name: m.max_concurrent for m in catalog.models.values() if m.max_concurrent},
        max_waiting=site.max_waiting,
        max_unsettled=site.max_unsettled,
        settle_within_s=site.settle_within_s,
        retained_tasks=site.retained_tasks,
        learn=site.learn,
        distrust_s=site.distrust_s,
        replay_clock=replay_clock,
        # Keys and the ways to reach meters and servers may differ between replicas, and change no decision.
        digest=_digest((site.model_dump(), catalog, ledger, servers)),
        cost_digests={model.name: _cost_digest(model) for model in catalog.models.values()},
        curve_digests=curve_digests,
        servers=servers,
        urgent_share=site.urgent_share,
        minimize=site.minimize,
    )


def dispatcher_for(site: Site, file: SiteFile) -> Dispatcher:
    table = file.site
    scheduling = Scheduling(table.policy, table.release_interval_s, table.start_margin, table.start_margin_s)
    return Dispatcher(site, file.catalog(), scheduling)


def offline_dispatcher(file: SiteFile) -> Dispatcher:
    """A new site on the replay clock, with no store: drive it with `dispatcher.run`."""
    site = Site()
    site.apply(Configured(site_settings(file, replay_clock=True)))
    return dispatcher_for(site, file)


def _cost_digest(model: Model) -> str:
    """Adding or removing a server keeps what was learned of the model."""
    batching = model.batching
    return _digest((batching.cost, batching.seconds_per_token_per_task) if batching else model.cost)


def _digest(value: object) -> str:
    return sha256(msgspec.msgpack.encode(value, order="sorted")).hexdigest()[:16]
