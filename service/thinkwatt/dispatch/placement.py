"""Which of its offers a task takes, on which server, and when it starts.

It is decided as the event is applied, so that tasks which arrive together see each other's places.
"""

from collections.abc import Callable, Iterable
from math import inf

from msgspec import Struct
from msgspec.structs import replace

from thinkwatt.dispatch.events import TaskAdmitted
from thinkwatt.dispatch.record import Offer, Record, Seat
from thinkwatt.dispatch.servers.fleet import Fleet
from thinkwatt.dispatch.servers.pool import Pool
from thinkwatt.dispatch.servers.seating import Seating, marginal_j
from thinkwatt.dispatch.tasks import Tasks
from thinkwatt.energy.ledger import Ledger
from thinkwatt.energy.signals import Curve
from thinkwatt.errors import Refusal

# A signal chooses the hour, so a crowd is then spread as if it had only this long left.
_LEFT_WITH_SIGNAL_S = 3 * 3600.0


class Placement(Struct, frozen=True, gc=False):
    """`due_at` is None for a task that starts at once."""

    offer: Offer
    start_by: float
    due_at: float | None = None
    seat: Seat | None = None


class Placer:
    """It changes nothing."""

    def __init__(
        self,
        tasks: Tasks,
        fleet: Fleet,
        ledger: Ledger,
        max_waiting: int,
        objective: Callable[[float], Curve | None],
    ) -> None:
        self._objective = objective
        self._tasks, self._fleet, self._pools = tasks, fleet, fleet.pools
        self._has_limits = bool(fleet.pools or tasks.occupancy)
        self._max_waiting, self._seating = max_waiting, Seating(ledger)

    def arrival(self, event: TaskAdmitted, serial: int, now: float) -> Placement:
        """A task that may start takes the least marginal energy. Otherwise the first offer with room wins."""
        if event.start_now and not self._has_limits:
            return Placement(event.offers[0], max(now, event.at + event.offers[0].slack_s))
        if event.start_now and self._pools and (placed := self._now(event.offers, event.at, now)):
            return placed
        for offer in event.offers:
            if placed := self._on(offer, event, serial, now):
                return placed
        retry_after_s = min(self._wait_s(offer, now) for offer in event.offers)
        raise Refusal("at_capacity", self._why_full(event, now), retry_after_s=retry_after_s)

    def _on(self, offer: Offer, event: TaskAdmitted, serial: int, now: float) -> Placement | None:
        """Now if the policy allows it, or else as late as possible, or else now after all."""
        latest, queue = event.at + offer.slack_s, self._tasks.queue
        if event.start_now and (placed := self._now([offer], event.at, now)):
            return placed
        if latest > now:
            if queue.count >= self._max_waiting:
                detail = (
                    f"{queue.count} tasks are waiting, which is max_waiting; retry later, or without defer"
                )
                raise Refusal("queue_full", detail, retry_after_s=min(queue.next_due_at - now, 60.0))
            if placed := self._later(offer, serial, latest, now):
                return placed
        # A task that cannot wait out even one other run is as good as urgent, and may use the headroom.
        if offer.slack_s < offer.hold_s:
            offer = replace(offer, slack_s=0.0)
        placed = self._now([offer], event.at, now)
        return placed and replace(placed, start_by=now)

    def release(self, record: Record, offer: Offer, server_name: str | None, now: float) -> Placement | None:
        """For a waiting task that a pass would start on this server, and whose own place is counted out."""
        if (pool := self._pool(offer)) is None or offer.batched is None:
            has_room = self._tasks.room(offer, now) > 0
            return Placement(_serverless(offer), record.start_by) if has_room else None
        limit, spare = offer.batched.largest_batch(now - record.arrived_at), pool.spare_places(now)
        # Other tasks' reservations may be in its way there, but not where it has its own.
        for server in (self._fleet.servers.get(server_name or ""), self._fleet.server_of(record)):
            if server not in pool.servers or server is None or not pool.flexible_room(server, spare, now):
                continue
            if pool.takes(server, offer.batched, limit, now):
                offer, seat = self._seating.seated(offer, server, limit, now)
                return Placement(offer, record.start_by, seat=seat)
        return None

    def last_moment(self, record: Record) -> Placement:
        """For a task that starts at its `start_by`, room or not, and whose own place is counted out.

        If its server is down and no other has room, it names none, and the gateway's own balancing decides.
        """
        offer, now = record.offer, record.start_by
        if (pool := self._pool(offer)) is None or offer.batched is None:
            return Placement(_serverless(offer), now)
        limit, server = offer.batched.largest_batch(now - record.arrived_at), self._fleet.server_of(record)
        if server is None or not pool.takes(server, offer.batched, limit, now):
            own = server if server and server.is_ready(now) else None
            server = pool.server_for(offer.batched, limit, now, flexible=False) or own
        if server is None:
            return Placement(_serverless(offer), now)
        offer, seat = self._seating.seated(offer, server, limit, now)
        return Placement(offer, now, seat=seat)

    def rescheduled(self, record: Record, now: float) -> Record:
        """A waiting task that holds no place, moved earlier if that finds it one."""
        placed = self._later(_serverless(record.offer), record.serial, record.start_by, now)
        if placed is None:
            return replace(record, offer=_serverless(record.offer), due_at=record.start_by)
        return replace(record, offer=placed.offer, start_by=placed.start_by, due_at=placed.due_at)

    def obstacles(self, offers: Iterable[Offer], now: float) -> dict[str, str]:
        found = {}
        for offer in offers:
            if pool := self._pool(offer):
                has_room = self._now([offer], now, now) is not None
                is_up = any(server.is_ready(now) for server in pool.servers)
                found[pool.model] = "" if has_room else "at_capacity" if is_up else "no_server"
        return found

    def _pool(self, offer: Offer) -> Pool | None:
        return self._pools.get(offer.option.model) if offer.batched else None

    def _now(self, offers: Iterable[Offer], arrived_at: float, now: float) -> Placement | None:
        """Of the offers that have room to start now, the one of least marginal energy."""
        best, best_j, best_server, best_limit = None, inf, None, 0
        for offer in offers:
            server, limit, batched = None, 0, offer.batched
            if batched is None or (pool := self._pools.get(offer.option.model)) is None:
                added_j = offer.option.energy_j if self._tasks.room(offer, now) > 0 else inf
            elif batched.token_j < best_j:
                limit = batched.largest_batch(now - arrived_at)
                server = pool.server_for(batched, limit, now, offer.slack_s > 0.0)
                added_j = marginal_j(batched, server, now) if server else inf
            else:
                continue
            if added_j < best_j:
                best, best_j, best_server, best_limit = offer, added_j, server, limit
        if best is None:
            return None
        start_by = max(now, arrived_at + best.slack_s)
        if best_server is None:
            return Placement(best, start_by)
        best, seat = self._seating.seated(best, best_server, best_limit, now)
        return Placement(best, start_by, None, seat)

    def _later(self, offer: Offer, serial: int, latest: float, now: float) -> Placement | None:
        if pool := self._pool(offer):
            if all(server.has_failed(now) for server in pool.servers):
                # An engine's restart must not turn away work that can outwait it.
                return Placement(offer, latest, latest)
            if (found := pool.reserve(serial, now, latest, offer.hold_s)) is None:
                return None
            server, start_s = found
            return Placement(self._seating.reserved(offer, server), start_s, start_s)
        if (occupancy := self._tasks.occupancy.get(offer.option.model)) is None:
            since = max(now, latest - _LEFT_WITH_SIGNAL_S) if self._objective(now) else now
            return Placement(offer, latest, self._tasks.queue.spread(latest, since))
        start_by = occupancy.latest_start(now, latest, offer.hold_s)
        return Placement(offer, start_by, start_by) if start_by else None

    def _wait_s(self, offer: Offer, now: float) -> float:
        pool = self._pool(offer)
        return pool.wait_s(now) if pool else self._tasks.wait_s(offer, now)

    def _why_full(self, event: TaskAdmitted, now: float) -> str:
        pools = [pool for offer in event.offers if (pool := self._pool(offer))]
        if not pools:
            return "every feasible model is at its max_concurrent for as long as this task can wait"
        if not any(server.is_ready(now) for pool in pools for server in pool.servers):
            return "no server of a feasible model is up and awake; see GET /v1/servers"
        return (
            "no server has room for as long as this task can wait: each is at its max_concurrent, "
            "or has only places kept for urgent work, or a larger batch would make some task late"
        )


def _serverless(offer: Offer) -> Offer:
    return offer if offer.server is None else replace(offer, server=None)
