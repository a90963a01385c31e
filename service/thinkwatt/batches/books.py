"""Ending every task at the site, through outages of the site and restarts of this process.

A task is written down before the site hears of it, and its report is written with its line's answer. So
whatever the table holds that no one has in hand is owed: a settlement, or without a report a cancellation.
"""

import asyncio
import logging
import sys
from contextlib import suppress

from thinkwatt.batches.records import Energy
from thinkwatt.batches.site import Site
from thinkwatt.batches.store import Store
from thinkwatt.errors import Unavailable
from thinkwatt_client import ClientError, Refused, Report, Unauthorized
from thinkwatt_client.exchange import is_passing

_EVERY_S, _PAGE = 0.5, 16
_ANY_DEADLINE_S = 30 * 86_400.0

logger = logging.getLogger(__name__)


class Books:
    """`caught_up` is set once what an earlier process left has been dealt with, or cannot be just now."""

    def __init__(self, site: Site, store: Store) -> None:
        self._site, self._store = site, store
        self._in_hand: set[str] = set()
        self._closed: dict[str, Energy | None] = {}
        self._owing = True
        self.caught_up = asyncio.Event()

    def open(self, batch: int, task_ids: list[str]) -> None:
        self._store.open_tasks(batch, task_ids)
        self._in_hand.update(task_ids)

    def abandon(self, task_id: str) -> None:
        """Leave a task to be ended in the background."""
        self._in_hand.discard(task_id)
        self._owing = True

    async def end(self, task_id: str, report: Report | None) -> Energy | None:
        """Settle or cancel now if the site answers, and otherwise later.

        A settlement returns its energy, which the caller then gives to `close`.
        """
        try:
            if self._site.up:
                if (energy := await self._tell(task_id, report)) is None:
                    self.close(task_id)
                return energy
        except ClientError as error:
            if not (isinstance(error, Refused) and error.status == 429):
                self._site.failed(error)
        self.abandon(task_id)
        return None

    def close(self, task_id: str, energy: Energy | None = None) -> None:
        """The site is owed nothing more about the task."""
        self._closed[task_id] = energy

    def flush(self) -> None:
        if self._closed:
            self._store.close_tasks(self._closed)
            self._in_hand.difference_update(self._closed)
            self._closed.clear()

    async def run(self) -> None:
        while True:
            if self._owing and self._site.up:
                await self.catch_up()
            with suppress(Unavailable):
                self.flush()
            self.caught_up.set()
            await asyncio.sleep(_EVERY_S)

    async def catch_up(self) -> None:
        self._owing, after = False, ""
        while self._site.up and (page := self._store.tasks(after, _PAGE)):
            after = page[-1][0]
            owed = {task_id: report for task_id, report in page if task_id not in self._in_hand}
            self._in_hand.update(owed)
            energies = await asyncio.gather(*(self.end(*each) for each in owed.items()))
            self._closed |= {task_id: each for task_id, each in zip(owed, energies, strict=True) if each}
            with suppress(Unavailable):
                self.flush()
        self._owing |= not self._site.up

    async def _tell(self, task_id: str, report: Report | None) -> Energy | None:
        try:
            if report is not None:
                return await self._settle(task_id, report)
            await self._site.client.cancel(task_id)
        except Refused as error:
            if is_passing(error) or isinstance(error, Unauthorized):
                raise
            if report is not None:
                logger.warning("the site did not take the settlement of %s: %s", task_id, error)
        return None

    async def _settle(self, task_id: str, report: Report) -> Energy | None:
        client = self._site.client
        try:
            decision = await client.settle(task_id, **report)
        except Refused as error:
            if error.code != "unknown_task":
                raise
            # The line ran during an outage. Booked late, it is at least in the site's totals.
            model = report.get("model") or ""
            tokens = min(max(report["tokens"], 1), self._site.catalog.context_tokens(model) or sys.maxsize)
            await client.dispatch(id=task_id, model=model, max_tokens=tokens, deadline_s=_ANY_DEADLINE_S)
            decision = await client.settle(task_id, **report)
        if (settlement := decision.settlement) is None:
            return None
        return Energy(
            joules=settlement["energy_j"],
            method="measured" if settlement["measured"] else "modelled",
            carbon_g=settlement.get("carbon_g"),
            carbon_basis=settlement.get("carbon_basis"),
            cost=settlement.get("cost"),
            currency=settlement.get("currency"),
        )
