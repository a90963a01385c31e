"""What all batches share."""

import sys
from collections.abc import Iterable

import aiohttp

from thinkwatt.batches.books import Books
from thinkwatt.batches.engines import Engines
from thinkwatt.batches.files import Files
from thinkwatt.batches.records import Energy
from thinkwatt.batches.settings import Settings
from thinkwatt.batches.site import Site
from thinkwatt.batches.slots import Slots
from thinkwatt.batches.store import Store
from thinkwatt.batches.transport import SiteClient


class Counters:
    """What this process has done since it started."""

    def __init__(self) -> None:
        self.lines = dict.fromkeys(("completed", "failed", "cancelled", "expired"), 0)
        self.requests = dict.fromkeys(("answered", "error", "no_answer"), 0)
        self.energy_j = dict.fromkeys(("renewable", "bought", "unknown"), 0.0)

    def add_energy(self, energy: Energy) -> None:
        if energy.renewable_share is None:
            self.energy_j["unknown"] += energy.joules
        else:
            self.energy_j["renewable"] += energy.joules * energy.renewable_share
            self.energy_j["bought"] += energy.joules * (1.0 - energy.renewable_share)


class Context:
    def __init__(self, settings: Settings, store: Store, session: aiohttp.ClientSession) -> None:
        self.settings, self.store = settings, store
        self.files = Files(settings.state, store)
        self.site = Site(SiteClient(session, settings.url, settings.api_key), store)
        self.books = Books(self.site, store)
        self.engines = Engines(session, settings)
        self.pools: dict[str, Slots] = {}
        self.counters = Counters()

    def lanes(self, model: str) -> int:
        return self.site.catalog.lanes(model, self.settings.concurrency)

    def places(self, model: str) -> int:
        """How many lines can run on a model at once, if nothing else does."""
        return min(
            self.site.catalog.places(model) or self.lanes(model), self.settings.concurrency or sys.maxsize
        )

    def slots(self, model: str) -> Slots:
        """With --concurrency, all models share that many. Without, each model has its own places."""
        key = "" if self.settings.concurrency else model
        if key not in self.pools:
            self.pools[key] = Slots(self.settings.concurrency or self.places(model))
        return self.pools[key]

    def concurrency(self, models: Iterable[str]) -> int:
        return self.settings.concurrency or sum(self.slots(model).limit for model in models)

    def resize_slots(self) -> None:
        for model, slots in self.pools.items():
            slots.resize(self.settings.concurrency or self.places(model))
