"""Which waiting tasks to start on servers.

A busy server draws most of its power for any batch. So flexible work rides on a server that urgent work
keeps busy anyway, and otherwise gets whole servers, as many as the policy's power pays for, or as
the buyer has ordered.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from math import inf

from thinkwatt.dispatch.buying import Order
from thinkwatt.dispatch.events import Event, TaskReleased
from thinkwatt.dispatch.offers import offer_of
from thinkwatt.dispatch.pacing import MOST_RELEASES_PER_PASS
from thinkwatt.dispatch.policies.policy import Plan
from thinkwatt.dispatch.record import Record
from thinkwatt.dispatch.servers.pool import Pool, ceiling
from thinkwatt.dispatch.servers.server import Server
from thinkwatt.dispatch.settings import Scheduling
from thinkwatt.dispatch.site import Site
from thinkwatt.routing.router import Router

# Work that must begin within this time is unlikely to meet a surplus, and rides on bought energy.
_RIDE_S = 3600.0
# A batch of this share of a server's limit counts as full.
_FULL = 0.75
# A batch that is not full starts only on this many times the power that a full one takes.
_AMPLE = 2.0


@dataclass(slots=True)
class Grant:
    """What the latest pass gave one pool.

    A server may take waiting tasks until `taken` reaches its entry in `quotas`, both counted from the head of
    the queue. `open_places` are for arrivals. `to_wake` servers would be filled if they were awake.
    """

    quotas: dict[str, float] = field(default_factory=dict)
    taken: int = 0
    open_places: float = 0.0
    to_wake: int = 0


@dataclass(slots=True)
class _Budget:
    """The plan's two powers, less what is already drawn, and what is left of the pool's order."""

    soon_w: float
    later_w: float
    order: Order = field(default_factory=Order)

    def give(self, server: Server) -> None:
        """Count a server that has flexible work against the powers and the order."""
        self.spend(_cost_w(server))
        if self.order.servers and not _is_busy_anyway(server):
            self.order = replace(self.order, servers=self.order.servers - 1, any_batch=False)

    def spend(self, power_w: float) -> None:
        self.soon_w -= power_w
        self.later_w -= power_w


@dataclass(frozen=True, slots=True)
class _Demand:
    """Counts of waiting tasks, each from the head of the queue.

    The `pressing` must begin now, the `riders` within the hour, and the `soon` within the plan's `soon_s`.
    """

    waiting: int
    pressing: int
    riders: int
    soon: int


class Packer:
    def __init__(self, site: Site, router: Router, scheduling: Scheduling) -> None:
        self._site, self._router, self._scheduling = site, router, scheduling
        self.grants: dict[str, Grant] = {}

    def plan(
        self, plan: Plan, other_load_w: float, orders: Mapping[str, Order], at: float
    ) -> tuple[dict[str, Grant], list[Event]]:
        """Share out the plan's power, to the pool with the earliest work first. Nothing is changed."""
        fleet, queue = self._site.fleet, self._site.tasks.queue
        budget = _Budget(plan.soon_w, plan.soon_w if plan.soon_s == inf else min(plan.soon_w, plan.later_w))
        budget.spend(other_load_w + fleet.power.draw_w)
        for server in fleet.servers.values():
            if server.batch:
                # A server that only flexible work keeps busy has to earn its power again in each pass.
                budget.spend(server.own_token_w() if _is_busy_anyway(server) else -server.settings.extra_w)
        grants, releases = {}, []
        for pool in sorted(fleet.pools.values(), key=lambda pool: queue.next_due_on(pool.model)):
            budget.order = orders.get(pool.model) or Order()
            grant, shares = _fill_ready(pool, self._demand(pool, budget, plan.soon_s, at), budget, at)
            if sleeping := [
                each for each in pool.servers if not each.state.wanted or at < each.state.awake_at
            ]:
                awake_at = at + max(server.settings.wake_s for server in sleeping)
                demand = self._demand(pool, budget, plan.soon_s, awake_at)
                grant.to_wake = _worth_waking(sleeping, demand, budget, grant.taken)
            grants[pool.model] = grant
            releases += self._releases(pool, shares, at)
        return grants, releases

    def admit(self, model: str) -> bool:
        """Whether an arrival may start. If so, it is counted against the grant."""
        grant = self.grants.get(model)
        if grant is None or grant.open_places < 1:
            return False
        grant.open_places -= 1
        return True

    def refill(self, server: Server, at: float) -> list[Event]:
        """Between passes, a server that was granted work keeps its batch."""
        pool = self._site.fleet.pools[server.settings.model]
        grant, waiting = self.grants.get(pool.model), self._site.tasks.backlogs[pool.model].count
        if grant is None or (owed := grant.quotas.get(server.name, 0) - grant.taken) <= 0:
            return []
        if not waiting and owed == inf:
            grant.open_places += 1
        if not waiting or not server.is_ready(at):
            return []
        count = int(min(pool.flexible_room(server, pool.spare_places(at), at), owed, waiting))
        grant.taken += count
        return self._releases(pool, [(server, count)], at)

    def _demand(self, pool: Pool, budget: _Budget, soon_s: float, at: float) -> _Demand:
        backlog, places = self._site.tasks.backlogs[pool.model], pool.flexible_places(self._site.now or at)
        # What cannot wait for the pass after next is pressing now.
        by = at + 2.0 * self._scheduling.release_interval_s
        riders = backlog.pressing(by + _RIDE_S, places)
        return _Demand(
            waiting=min(backlog.count, MOST_RELEASES_PER_PASS),
            pressing=backlog.pressing(by, places) if riders else 0,
            riders=riders,
            soon=backlog.pressing(by + soon_s, places) if budget.soon_w > max(budget.later_w, 0.0) else 0,
        )

    def _releases(self, pool: Pool, shares: list[tuple[Server, int]], at: float) -> list[Event]:
        records = self._site.tasks.queue.on_model(pool.model)
        return [
            self._release(record, server, at) for server, count in shares for record in islice(records, count)
        ]

    def _release(self, record: Record, server: Server, at: float) -> TaskReleased:
        offer = None
        if record.offer.batched is None and server.settings.model in self._router.catalog.models:
            # It was admitted before its model had servers.
            offer = offer_of(record.offer.option, record.task, self._router, self._scheduling)
        return TaskReleased(at, record.id, offer, server.name)


def _fill_ready(
    pool: Pool, demand: _Demand, budget: _Budget, at: float
) -> tuple[Grant, list[tuple[Server, int]]]:
    """Those that are busy anyway come first, then the other busy ones from the fullest, then the idle."""
    grant, shares, spare = Grant(), [], pool.spare_places(at)
    ready = [server for server in pool.servers if server.is_ready(at)]
    for server in sorted(ready, key=lambda server: (-server.urgent - server.state.foreign, -server.batch)):
        room, cost_w = pool.flexible_room(server, spare, at), _cost_w(server)
        quota, count = _share(server, room, demand, budget, grant.taken)
        grant.quotas[server.name] = quota
        grant.taken += count
        is_open = grant.taken == demand.waiting and budget.later_w > _AMPLE * cost_w
        if is_open:
            grant.open_places += inf if budget.later_w == inf else room - count
        if server.batch or count or is_open:
            budget.give(server)
        spare -= min(count, pool.urgent_room(server, at))
        shares.append((server, count))
    return grant, shares


def _worth_waking(sleeping: list[Server], demand: _Demand, budget: _Budget, taken: int) -> int:
    for woken, server in enumerate(sleeping):
        _, count = _share(server, server.settings.max_concurrent, demand, budget, taken)
        if not count:
            return woken
        taken += count
        budget.give(server)
    return len(sleeping)


def _share(server: Server, room: int, demand: _Demand, budget: _Budget, taken: int) -> tuple[float, int]:
    """How far down the queue the server may go, and how many tasks that gives it once `taken` have gone."""
    cost_w = _cost_w(server)
    quota: float = demand.riders
    if budget.later_w > cost_w:
        quota = inf
    elif budget.soon_w > cost_w:
        quota = max(demand.riders, demand.soon)
    order = budget.order
    ordered = order.riders if _is_busy_anyway(server) else order.tasks if order.servers else 0
    quota = max(quota, ordered)
    count = int(max(min(room, min(quota, demand.waiting) - taken), 0))
    is_full = server.batch + count >= _FULL * ceiling(server)
    is_worth_it = (
        _is_busy_anyway(server)
        or taken < demand.pressing
        or budget.later_w > _AMPLE * cost_w
        or (is_full and (server.batch > 0 or budget.soon_w > cost_w))
        or (taken < ordered and (is_full or order.any_batch))
    )
    return (quota, count) if is_worth_it else (0, 0)


def _cost_w(server: Server) -> float:
    """What a full batch of flexible work adds. On a server that is busy anyway, that is little."""
    return 0.0 if _is_busy_anyway(server) else server.settings.extra_w + server.settings.token_w(server.limit)


def _is_busy_anyway(server: Server) -> bool:
    return server.urgent > 0 or server.state.foreign > 0
