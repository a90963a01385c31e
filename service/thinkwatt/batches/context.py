"""What all batches share."""

import sys

import aiohttp

from thinkwatt.batches.books import Books
from thinkwatt.batches.engines import Engines
from thinkwatt.batches.files import Files
from thinkwatt.batches.records import Energy
from thinkwatt.batches.settings import Settings
from thinkwatt.batches.site import Site
from thinkwatt.batches.slots import Slots
from thinkwatt.batches.store import Store
from thinkwatt.batches.transport import Transport
from thinkwatt_client import AsyncClient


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
        self.site = Site(
            AsyncClient(settings.url, settings.api_key, retries=1, transport=Transport(session)), store
        )
        self.books = Books(self.site, store)
        self.engines = Engines(session, settings)
        self.slots = Slots(settings.concurrency or self.site.catalog.concurrency())
        self.counters = Counters()

    def lanes(self, model: str) -> int:
        return self.site.catalog.lanes(model, self.settings.concurrency)

    def places(self, model: str) -> int:
        """How many lines can run on a model at once, if nothing else does."""
        return min(
            self.site.catalog.places(model) or self.lanes(model), self.settings.concurrency or sys.maxsize
        )
