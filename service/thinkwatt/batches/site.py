"""The link to the dispatcher: whether it answers, what it offers, and which tasks it has released."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable
from contextlib import aclosing, suppress
from dataclasses import dataclass, field
from math import inf

import msgspec

from thinkwatt.batches.catalog import Catalog, Model, Server
from thinkwatt.batches.hours import Hours, buys_everything
from thinkwatt.batches.records import Line
from thinkwatt.batches.store import Store
from thinkwatt.batches.supply import Supply
from thinkwatt.batches.transport import SiteClient
from thinkwatt.errors import Unavailable
from thinkwatt_client import ClientError, Decision, Refused, Status

_SAMPLE_S, _LEAST_SAMPLE_S, _CATALOG_S, _HOURS_S = 2.0, 0.2, 5.0, 60.0
# After a failure this soon after an outage, the site is left alone for twice as long as the last time.
_RELAPSE_S, _LONGEST_HOLD_S = 15.0, 30.0

logger = logging.getLogger(__name__)


@dataclass(slots=True, eq=False)
class Ticket:
    """One try of a line, as the task `id`.

    `heard` is told how its wait ended: with the decision as it then stood, or None if the site has lost it.
    A line that runs `unaided` does so without the site's release, and perhaps without its decision.
    """

    id: str
    batch_id: str
    line: Line
    heard: Callable[["Ticket", Decision | None], None]
    decision: Decision | None = None
    unaided: bool = False
    released_at: float | None = None
    since: float = field(default_factory=time.monotonic)


class Site:
    """`waiting` holds the tickets of all batches that await a release, oldest first.

    `running` counts the tasks on each model's servers. `hours` is set at a site that buys all its energy,
    while it is `minimizing` carbon or cost.
    """

    def __init__(self, client: SiteClient, store: Store) -> None:
        self.client, self._store = client, store
        self.catalog = msgspec.json.decode(store.catalog() or b"{}", type=Catalog)
        self.supply = Supply()
        self.waiting: dict[str, Ticket] = {}
        self.down_since: float | None = None
        self.running: Counter[str] = Counter()
        self.minimizing = "energy"
        self.hours: Hours | None = None
        self._hours_read: tuple[object, ...] = ()
        self._refreshed_at = self._held_s = self._held_until = 0.0
        self._last_outage = -inf, -inf
        self._recovered = asyncio.Event()

    @property
    def up(self) -> bool:
        return self.down_since is None

    def failed(self, error: Exception) -> None:
        """A site that answers questions but takes no task is one long outage, not many short ones."""
        if not self.up:
            return
        now, (began_at, ended_at) = time.monotonic(), self._last_outage
        if now - ended_at < _RELAPSE_S:
            self.down_since, self._held_s = began_at, min(2.0 * self._held_s, _LONGEST_HOLD_S)
        else:
            self.down_since, self._held_s = now, _LEAST_SAMPLE_S
        self._held_until = now + self._held_s
        self.supply.wanted.set()
        logger.warning("the dispatcher fails; batches still end within their windows: %s", error)

    async def refresh(self) -> None:
        """Read the catalog, and keep it for a start during an outage."""
        models = msgspec.convert((await self.client.models())["models"], list[Model])
        servers = (await self.client.servers())["servers"]
        by_model, self.running = dict[str, list[Server]](), Counter()
        for server in servers:
            by_model.setdefault(server["model"], []).append(msgspec.convert(server, Server))
            self.running[server["model"]] += server["running"]
        status = await self.client.status()
        await self._read_hours(status)
        self.catalog = Catalog({each.name: each for each in models}, by_model, status["site"])
        self._refreshed_at = time.monotonic()
        if (record := msgspec.json.encode(self.catalog)) != self._store.catalog():
            with suppress(Unavailable):
                self._store.save_catalog(record)

    async def watch(self) -> None:
        """Sample the supply. Only this loop finds that the site is up again."""
        while True:
            try:
                if not self.up or time.monotonic() - self._refreshed_at > _CATALOG_S:
                    await self.refresh()
                self.supply.sample(status := await self.client.status())
                await self._read_hours(status)
                if self.down_since is not None and time.monotonic() >= self._held_until:
                    self._recovered.set()
                    self._last_outage, self.down_since = (self.down_since, time.monotonic()), None
                    logger.info("the dispatcher answers again")
            except ClientError as error:
                self.failed(error)
                self.supply.sample(None)
            await asyncio.sleep(_LEAST_SAMPLE_S)
            with suppress(TimeoutError):
                async with asyncio.timeout(_SAMPLE_S - _LEAST_SAMPLE_S):
                    await self.supply.wanted.wait()

    async def follow(self) -> None:
        """Follow the feed, from its start again if the site's state is not the one that gave the cursor."""
        while True:
            try:
                async with aclosing(self.client.releases()) as pages:  # type: ignore[type-var]
                    async for page in pages:
                        if page.error:
                            self.failed(page.error)
                        for decision in page.decisions:
                            self._stopped_waiting(decision.id, decision)
            except Refused as error:
                self.failed(error)
                await asyncio.sleep(_SAMPLE_S)

    async def reconcile(self) -> None:
        """After an outage, the site may be without some of its tasks, or the feed without their releases."""
        while await self._recovered.wait():
            self._recovered.clear()
            for ticket in list(self.waiting.values()):
                if self.up and ticket.decision and ticket.id in self.waiting:
                    await self._look_up(ticket.id)

    async def _read_hours(self, status: Status) -> None:
        """The points are read again each minute, and sooner if the status shows that they have changed."""
        self.minimizing = status["grid"]["minimizing"]
        if self.minimizing == "energy" or not buys_everything(status):
            self.hours, self._hours_read = None, ()
            return
        shown = [(each["value"], each["known_until"]) for each in status["grid"]["signals"].values()]
        if (read := (self.minimizing, shown, time.monotonic() // _HOURS_S)) != self._hours_read:
            self.hours, self._hours_read = Hours.ahead(await self.client.grid(), time.time()), read

    async def _look_up(self, task_id: str) -> None:
        try:
            if (decision := await self.client.task(task_id)).state != "waiting":
                self._stopped_waiting(task_id, decision)
        except ClientError as error:
            if isinstance(error, Refused) and error.code == "unknown_task":
                self._stopped_waiting(task_id, None)
            else:
                self.failed(error)

    def _stopped_waiting(self, task_id: str, decision: Decision | None) -> None:
        if (ticket := self.waiting.pop(task_id, None)) is not None:
            ticket.heard(ticket, decision)
