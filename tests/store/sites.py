"""Small sites on the replay clock, kept in a log."""

import asyncio

from msgspec.structs import astuple

from thinkwatt.config.build import dispatcher_for, site_settings
from thinkwatt.config.load import parse_site_file
from thinkwatt.dispatch.dispatcher import Submission
from thinkwatt.dispatch.events import Configured
from thinkwatt.dispatch.record import Report
from thinkwatt.energy.readings import Reading
from thinkwatt.routing.catalog import Theta
from thinkwatt.routing.task import Task
from thinkwatt.store.journal import Journal


class Replica:
    @classmethod
    async def on(cls, log, site="", **options):
        self = cls()
        self.journal, self._file = Journal(log, **options), parse_site_file(site, "site", {})
        self._dispatcher = None
        await self.journal.load()
        if not self.journal.position:
            await self.journal.commit([Configured(site_settings(self._file, replay_clock=True))])
        return self

    @property
    def site(self):
        return self.journal.site

    @property
    def dispatcher(self):
        if self._dispatcher is None or self._dispatcher.site is not self.site:
            self._dispatcher = dispatcher_for(self.site, self._file)
        return self._dispatcher

    async def admit(self, task_id, at=None, deadline_s=60.0, defer=False):
        task = Task(Theta(1.9, 50), deadline_s, 0.1, defer=defer)
        (result,) = await self.journal.run(self.dispatcher.admit([Submission(task_id, task, at)], None))
        return result

    async def settle(self, task_id, energy_j=100.0):
        return await self.journal.run(self.dispatcher.settle(task_id, Report(1000, energy_j), None, None))

    async def read(self, at, energy_j):
        reading = Reading("roof", at, "energy_j", energy_j, 1.0)
        return await self.journal.run(self.dispatcher.read([reading], None))

    async def work(self, steps):
        """Some of every kind of event."""
        for step in steps:
            await self.read(float(step), 700.0 * (step % 3))
            await self.admit(f"t{step}", float(step), 600.0, defer=step % 2 == 1)
            if step % 4 == 0:
                await self.settle(f"t{step}")
            elif step % 5 == 0:
                await self.journal.run(self.dispatcher.cancel(f"t{step}", None))

    async def recovered(self):
        await until(lambda: self.journal.failure is None)

    async def crash(self):
        await self.journal.close(snapshot=False)


def contents(site):
    """The ledger's figures are rounded: their last digits depend on when a process estimated from it."""
    state, records = site.snapshot()
    totals = [round(each, 6) for each in astuple(site.ledger.totals)]
    unsettled = round(site.ledger.estimate(site.now or 0.0).deficit_j, 6), site.ledger.harvest
    return state.settings, state.now, state.tally, state.lessons, records, totals, unsettled


async def until(check):
    async with asyncio.timeout(60):
        while not check():  # noqa: ASYNC110
            await asyncio.sleep(0.01)
