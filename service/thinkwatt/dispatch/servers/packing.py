"""Which waiting tasks to start on servers.

A busy server draws most of its power for any batch. So flexible work rides on a server that urgent work
keeps busy anyway, and otherwise gets whole servers, as many as the policy's power pays for.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from math import inf

from thinkwatt.dispatch.events import Event, TaskReleased
from thinkwatt.dispatch.offers import offer_of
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
    """The plan's two powers, less what is already drawn."""

    soon_w: float
    later_w: float

    def spend(self, power_w: float) -> None:
        self.soon_w -= power_w
        self.later_w -= power_w


class Packer:
    def __init__(self, site: Site, router: Router, scheduling: Scheduling) -> None:
        self._site, self._router, self._scheduling = site, router, scheduling
        self.grants: dict[str, Grant] = {}

    def plan(self, plan: Plan, other_load_w: float, at: float) -> tuple[dict[str, Grant], list[Event]]:
        """Share out the plan's power, to the pool with the earliest work first. Nothing is changed."""
        fleet, queue = self._site.fleet, self._site.tasks.queue
        budget = _Budget(plan.soon_w, plan.soon_w if plan.soon_s == inf else min(plan.soon_w, plan.later_w))
        budget.spend(other_load_w + fleet.power.draw_w)
        for server in fleet.servers.values():
            if server.batch:
                # A server that only flexible work keeps busy has to earn its power again in each pass.
                settings = server.settings
                budget.spend(settings.token_w(server.batch) if _is_busy_anyway(server) else -settings.extra_w)
        grants, releases = {}, []
        for pool in sorted(fleet.pools.values(), key=lambda pool: queue.next_due_on(pool.model)):
            grants[pool.model], shares = self._share_out(pool, budget, plan.soon_s, at)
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
        if grant is None or (due := grant.quotas.get(server.name, 0) - grant.taken) <= 0:
            return []
        if not waiting:
            grant.open_places += due == inf
            return []
        if not server.is_ready(at):
            return []
        count = int(min(pool.flexible_room(server, pool.spare_places(at), at), due, waiting))
        grant.taken += count
        return self._releases(pool, [(server, count)], at)

    def _share_out(
        self, pool: Pool, budget: _Budget, soon_s: float, at: float
    ) -> tuple[Grant, list[tuple[Server, int]]]:
        backlog, places = self._site.tasks.backlogs[pool.model], pool.flexible_places(at)
        by = at + 2.0 * self._scheduling.release_interval_s
        riders = backlog.pressing(by + _RIDE_S, places)
        pressing = riders and backlog.pressing(by, places)
        soon = backlog.pressing(by + soon_s, places) if budget.soon_w > max(budget.later_w, 0.0) else 0
        grant, shares, spare = Grant(), [], pool.spare_places(at)
        taken = 0
        for server in _in_order(pool, at):
            settings, ready = server.settings, server.is_ready(at)
            room = pool.flexible_room(server, spare, at) if ready else settings.max_concurrent
            if not ready and riders:
                pressing = backlog.pressing(by + settings.wake_s, places)
            cost_w = 0.0 if _is_busy_anyway(server) else settings.extra_w + settings.token_w(server.limit)
            quota = inf if budget.later_w > cost_w else max(riders, soon if budget.soon_w > cost_w else 0)
            count = int(max(min(room, min(quota, backlog.count) - taken), 0))
            is_ample = budget.later_w > _AMPLE * cost_w
            # Waking a server needs power or pressing work. Keeping it busy needs a batch that is worth it.
            is_paid = server.batch > 0 or budget.soon_w > cost_w
            is_worth_it = (
                not cost_w or is_ample or (is_paid and server.batch + count >= _FULL * ceiling(server))
            )
            if not (is_worth_it or taken < pressing):
                quota = count = 0
            if server.batch or count:
                budget.spend(cost_w)
            taken += count
            if not ready:
                grant.to_wake += count > 0
                continue
            if is_ample and quota == inf and (taken >= backlog.count):
                grant.open_places += room - count
                if not (server.batch or count):
                    budget.spend(cost_w)
            grant.quotas[server.name], grant.taken = quota, taken
            spare -= min(count, pool.urgent_room(server, at))
            shares.append((server, count))
        if budget.later_w == inf and grant.taken >= backlog.count:
            grant.open_places = inf
        return grant, shares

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


def _is_busy_anyway(server: Server) -> bool:
    return server.urgent > 0 or server.state.foreign > 0


def _in_order(pool: Pool, at: float) -> Iterator[Server]:
    """Those that are busy anyway, the other busy ones from the fullest, the idle, and then the sleeping."""
    ready = [server for server in pool.servers if server.is_ready(at)]
    yield from sorted(ready, key=lambda server: (-server.urgent - server.state.foreign, -server.batch))
    yield from (server for server in pool.servers if not server.state.wanted or at < server.state.awake_at)
