"""The servers' idle and busy power, booked in the ledger once for each server, whatever its batch."""

from collections.abc import Iterable
from math import fsum, inf

from msgspec import Struct

from thinkwatt.dispatch.servers.server import Server
from thinkwatt.energy.ledger import Ledger
from thinkwatt.energy.load import Booking
from thinkwatt.energy.profile import Run


class PowerState(Struct):
    """`booked_until` is None until the ledger has begun. Serials are negative, unlike the tasks'."""

    booked_until: float | None = None
    serial: int = 0


class Power:
    """Books the draw in arrears, as time passes.

    A server counts as busy while any task holds a place on it. Reports come a little early or late, and
    some never come, so each busy spell is then corrected to end when its last task did.
    """

    def __init__(self, state: PowerState, ledger: Ledger, servers: Iterable[Server]) -> None:
        self.ledger, self._state = ledger, state
        self._draws_w = {server.name: server.draw_w() for server in servers}
        self.draw_w = fsum(self._draws_w.values())

    def book_until(self, now: float) -> None:
        since = self._state.booked_until
        if since is None and (since := self.ledger.settled_until) is None:
            return
        self._book(since, now, self.draw_w)
        self._state.booked_until = max(since, now)

    def follow(self, server: Server, was_busy: bool, now: float) -> None:
        """Call it after any change to a server."""
        if (draw_w := server.draw_w()) != self._draws_w[server.name]:
            self.book_until(now)
            self._draws_w[server.name] = draw_w
            self.draw_w = fsum(self._draws_w.values())
        state = server.state
        if server.batch and not was_busy:
            # A report that came early has booked the server as busy for this time already.
            self._take_back(server, now, state.idle_from)
            state.idle_from, state.idle_until = min(state.idle_from, now), now
            state.busy_from = now
            state.ran_until, state.lapsed, state.presumed_until = max(state.ran_until, now), 0, -inf
        elif was_busy and not server.batch:
            state.idle_from, state.idle_until, state.expected_until = now, inf, -inf
            self._end_spell(server)

    def ran_unseated(self, server: Server, start_s: float, end_s: float, had_lapsed: bool) -> None:
        """A run that held no place on the server, or no longer, was there. Book what was taken for idle."""
        state = server.state
        state.ran_until = max(state.ran_until, end_s)
        since, until = max(start_s, state.idle_from), min(end_s, state.idle_until)
        if until > since:
            self._book(since, until, server.settings.extra_w)
            state.idle_from = until
        if had_lapsed and state.lapsed and start_s >= state.busy_from:
            state.lapsed -= 1
            if not state.lapsed:
                state.presumed_until = -inf
                if not server.batch:
                    self._end_spell(server)

    def _end_spell(self, server: Server) -> None:
        """Move the start of an idle server's idle spell to where its last task ended."""
        state = server.state
        end_s = max(state.ran_until, state.presumed_until)
        self._book(state.idle_from, end_s, server.settings.extra_w)
        self._take_back(server, end_s, state.idle_from)
        state.idle_from = end_s

    def _take_back(self, server: Server, since: float, until: float) -> None:
        self._book(since, until, -server.settings.extra_w)

    def _book(self, since: float, until: float, power_w: float) -> None:
        if power_w and until > since and self.ledger.settled_until is not None:
            self._state.serial -= 1
            self.ledger.book(
                Booking(self._state.serial, since, Run(power_w * (until - since), until - since))
            )
