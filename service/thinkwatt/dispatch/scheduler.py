"""When the policy is asked. A scheduling pass asks it once, and starts the waiting work that it allows."""

from math import floor

from thinkwatt.dispatch.buying import Buyer
from thinkwatt.dispatch.events import ClockAdvanced, Event
from thinkwatt.dispatch.pacing import Pacer
from thinkwatt.dispatch.policies import POLICIES
from thinkwatt.dispatch.policies.policy import View
from thinkwatt.dispatch.record import Offer, Record
from thinkwatt.dispatch.servers.packing import Packer
from thinkwatt.dispatch.servers.switching import switches
from thinkwatt.dispatch.settings import Scheduling
from thinkwatt.dispatch.site import Site
from thinkwatt.dispatch.steps import Steps
from thinkwatt.routing.router import Router

_MOST_PASSES_PER_GAP = 256


class Scheduler:
    """There is one pass in each `release_interval_s`, and another after each new reading."""

    def __init__(self, site: Site, router: Router, scheduling: Scheduling) -> None:
        self._site, self._interval_s = site, scheduling.release_interval_s
        self._policy = POLICIES[scheduling.policy]
        self._buyer = Buyer(site)
        self._pacer = Pacer(site, router, scheduling)
        self._packer = Packer(site, router, scheduling)
        self._models = router.catalog.models
        self._passed_in: int | None = None

    @property
    def has_work(self) -> bool:
        """Whether passes are needed while nothing arrives."""
        return self._site.tasks.queue.count > 0 or self._site.fleet.switchable

    def is_due(self, at: float) -> bool:
        return self._interval(at) != self._passed_in

    def reconsider(self) -> Steps[None]:
        """Something has changed that the latest pass did not know."""
        self._passed_in = None
        if self.has_work and self._site.now is not None:
            yield from self.run_pass(self._site.now)

    def would_start(self, offer: Offer, at: float) -> bool:
        """As `admit`, with nothing changed."""
        model, grants = offer.option.model, self._packer.grants
        if self.is_due(at):
            plan = self._policy(view := View(self._site, at))
            if offer.batched is None:
                return self._pacer.would_admit(offer, plan, at)
            grants, _ = self._packer.plan(plan, self._other_load_w(view), self._buyer.orders, at)
        if offer.batched is None:
            return self._pacer.allowance.admits(offer.slack_s)
        return model in grants and grants[model].open_places >= 1

    def admit(self, offer: Offer) -> bool:
        """Whether an arriving task that could wait may start on what the latest pass left."""
        return self._packer.admit(offer.option.model) if offer.batched else self._pacer.admit(offer)

    def catch_up(self, at: float, now: float | None, inclusive: bool = True) -> Steps[None]:
        """In a replay, run the passes that a wall clock would have run before `at`."""
        site, interval_s = self._site, self._interval_s
        if now is not None or site.now is None or not self.has_work:
            return
        first, last = self._interval(site.now) + 1, self._interval(at)
        stride = 1 + max(last - first, 0) // _MOST_PASSES_PER_GAP
        for interval in range(last - (last - first) // stride * stride, last + 1, stride):
            if self.has_work and (inclusive or interval * interval_s < at):
                yield from self.run_pass(min(interval * interval_s, at), stride)

    def run_pass(self, at: float, intervals: int = 1) -> Steps[None]:
        # Set before the first yield, so that requests in flight together do not each run a pass.
        self._passed_in = self._interval(at)
        if self._site.now is None or at > self._site.now:
            yield [ClockAdvanced(at)]
        plan = self._policy(view := View(self._site, at))
        self._pacer.allowance = self._pacer.renewed(plan, at, intervals * self._interval_s)
        self._buyer.plan(view, intervals * self._interval_s)
        releases = self._pacer.releases(at, plan.hurry, self._buyer.owed(at))
        if self._site.fleet.pools:
            other_w, orders = self._other_load_w(view), self._buyer.orders
            self._packer.grants, packed = self._packer.plan(plan, other_w, orders, at)
            releases += packed
        if releases:
            yield releases
        if self._site.fleet.switchable and (changes := self._switches(at)):
            yield changes

    def refill(self, finished: Record, at: float) -> Steps[None]:
        """Give the place that a task has left to a waiting one."""
        tasks, releases = self._site.tasks, []
        if server := self._site.fleet.server_of(finished):
            releases = self._packer.refill(server, at)
        elif tasks.queue.count and finished.offer.option.model in tasks.occupancy:
            releases = self._pacer.releases(at, hurry=False, bought=self._buyer.owed(at))
        if releases:
            yield releases

    def _switches(self, at: float) -> list[Event]:
        fleet, grants = self._site.fleet, self._packer.grants
        pools = (pool for pool in fleet.pools.values() if pool.switchable and pool.model in grants)
        return [change for pool in pools for change in switches(pool, grants[pool.model].to_wake, at)]

    def _other_load_w(self, view: View) -> float:
        """What models with no servers draw."""
        fleet = self._site.fleet
        if self._models.keys() <= fleet.pools.keys():
            return 0.0
        return max((view.estimate.load_w - view.base_w) / view.overhead - fleet.load_w(), 0.0)

    def _interval(self, at: float) -> int:
        return floor(at / self._interval_s + 1e-9)
