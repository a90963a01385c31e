"""One model's servers, and which of them a task should join."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import accumulate, chain
from math import ceil, inf, sqrt

from thinkwatt.dispatch.queue import GOLDEN
from thinkwatt.dispatch.record import Batched
from thinkwatt.dispatch.servers.server import Server, ServerState
from thinkwatt.dispatch.servers.settings import ServerSettings
from thinkwatt.dispatch.urgent import UrgentLoad, headroom


class Pool:
    """Two kinds of headroom keep flexible work out of the way of urgent work.

    The pool keeps `urgent_share` of its places free, so that an urgent task is not refused. And a server
    that runs urgent tasks keeps a few of its own, so that the next one does not spill onto another server,
    which it would wake or hold to a smaller batch.
    """

    def __init__(
        self,
        settings: Sequence[ServerSettings],
        states: Mapping[str, ServerState],
        urgent_load: UrgentLoad,
        urgent_share: float,
        now: float,
    ) -> None:
        self.model, self.urgent_load, self._urgent_share = settings[0].model, urgent_load, urgent_share
        self.largest_batch = max(each.max_concurrent for each in settings)
        self.switchable = any(each.off_w is not None for each in settings)
        self.urgent = 0
        # A batch cannot shrink in time for the first tight task, so several servers keep one small enough.
        is_cautious = len(settings) > 1 and settings[0].seconds_per_token_per_task > 0.0
        self._presumed_bearable = ceil(self.largest_batch * (2 / 3 if is_cautious else 1))
        # Of the idle servers, the one whose full batch costs least for a token is woken first.
        self.servers: list[Server] = []
        unreserved = headroom(sum(each.max_concurrent for each in settings), urgent_share)
        for each in sorted(settings, key=ServerSettings.full_batch_j_per_token):
            kept = min(unreserved, each.max_concurrent)
            unreserved -= kept
            self.servers.append(Server(each, states[each.name], each.max_concurrent - kept, now))
        self._reservable = list(accumulate(server.reservable for server in self.servers))

    def server_for(self, batched: Batched, limit: int, now: float, flexible: bool) -> Server | None:
        """For a task that starts now, and bears a batch of `limit`. Busy servers come before idle ones."""
        servers = [s for s in self.servers if 0 < s.batch < s.limit and s.batch < limit]
        if len(servers) > 1:
            servers.sort(key=_for_tight if limit < self.largest_batch else _for_loose, reverse=True)
        spare = self.spare_places(now) if flexible else 0
        for server in chain(servers, (each for each in self.servers if not each.batch)):
            if self.takes(server, batched, limit, now) and (
                not flexible or self.flexible_room(server, spare, now)
            ):
                return server
        return None

    def takes(self, server: Server, batched: Batched, limit: int, now: float) -> bool:
        if not (server.is_ready(now) and server.batch < server.limit and server.batch < limit):
            return False
        return (
            not server.reserved
            or server.room(limit, now, batched.hold_s(min(limit, server.settings.max_concurrent))) > 0
        )

    def reserve(self, serial: int, now: float, latest_s: float, hold_s: float) -> tuple[Server, float] | None:
        """Where and when a waiting task starts if nothing starts it sooner. Servers take turns, by size."""
        first = bisect_right(self._reservable, serial * GOLDEN % 1.0 * self._reservable[-1])
        for server in chain(self.servers[first:], self.servers[:first]):
            if not server.has_failed(now) and (start_s := server.latest_start(now, latest_s, hold_s)):
                return server, start_s
        return None

    def spare_places(self, now: float) -> int:
        """The places that an urgent task could take now, beyond the pool's headroom.

        A place is of use to such a task only in a batch that it bears. A small one gets less headroom.
        """
        bearable, places, usable, free = self._bearable(now), 0, 0, 0
        for server in self.servers:
            if server.is_ready(now):
                places += server.settings.max_concurrent
                usable += min(server.settings.max_concurrent, bearable)
                free += max(min(server.limit, bearable) - server.batch, 0)
        most = max(headroom(usable, self._urgent_share), ceil(bearable / 2))
        return free - min(headroom(places, self._urgent_share), most)

    def urgent_room(self, server: Server, now: float) -> int:
        return max(min(server.limit, self._bearable(now)) - server.batch, 0)

    def flexible_room(self, server: Server, spare_places: int, now: float) -> int:
        """How many tasks that could wait may join the server, reservations aside.

        If the pool can spare all of this server's urgent room, the server fills past what urgent tasks bear.
        """
        room = ceiling(server) - server.batch
        return max(room if spare_places >= self.urgent_room(server, now) else min(room, spare_places), 0)

    def flexible_places(self, now: float) -> int:
        """What is left for flexible work when urgent work is as heavy as it has lately been."""
        usable = [s.settings.max_concurrent for s in self.servers if s.is_up or not s.state.wanted]
        needed = self.urgent_load.places(now) + headroom(sum(usable), self._urgent_share)
        bearable, places = self._bearable(now), 0
        for size in usable:
            size = min(size, bearable) if needed > 0 else size
            places += max(size - needed, 0)
            needed = max(needed - size, 0)
        return places

    def wait_s(self, now: float) -> float:
        """A guess at how long until a place is free."""
        waits = [s.state.awake_at - now for s in self.servers if s.state.wanted and s.state.awake_at > now]
        busy = (s for s in self.servers if s.running and s.is_ready(now))
        waits += [max(s.state.expected_until - now, 0.0) / s.running for s in busy]
        return max(min(waits, default=inf), 1.0) if waits else 30.0

    def _bearable(self, now: float) -> int:
        return min(
            self.urgent_load.batch_to_keep(now, self.largest_batch) or self._presumed_bearable,
            self.largest_batch,
        )


def ceiling(server: Server) -> int:
    """The batch up to which flexible work fills a server. Urgent arrivals vary by about a square root."""
    limit = server.limit
    return limit - min(ceil(sqrt(limit)), limit // 4) if server.urgent else limit


def _for_tight(server: Server) -> tuple[int, ...]:
    """Tight deadlines keep together, since one is enough to hold a server to a smaller batch."""
    return server.tight, server.urgent, server.batch


def _for_loose(server: Server) -> tuple[int, ...]:
    return not server.tight or server.batch < ceiling(server), server.urgent, server.batch
