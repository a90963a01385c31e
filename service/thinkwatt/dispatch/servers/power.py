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
        if now > since:
            self._book(since, now, self.draw_w)
        self._state.booked_until = max(since, now)

    def follow(self, server: Server, was_busy: bool, now: float) -> None:
        """Call it after any change to a server."""
        if (draw_w := server.draw_w()) != self._draws_w[server.name]:
            self.book_until(now)
            self._draws_w[server.name] = draw_w
            self.draw_w = fsum(self._draws_w.values())
        state, extra_w = server.state, server.settings.extra_w
        if server.batch and not was_busy:
            if state.idle_from > now:
                self._book(state.idle_from, now, extra_w)
            state.idle_from, state.idle_until = min(state.idle_from, now), now
            state.ran_until = max(state.ran_until, now)
        elif was_busy and not server.batch:
            self._book(now, state.ran_until, extra_w)
            state.idle_from, state.idle_until, state.expected_until = state.ran_until, inf, -inf

    def ran_unseated(self, server: Server, start_s: float, end_s: float) -> None:
        """A run that held no place on the server, or no longer, was there. Book what was taken for idle."""
        state = server.state
        state.ran_until = max(state.ran_until, end_s)
        since, until = max(start_s, state.idle_from), min(end_s, state.idle_until)
        if until > since:
            self._book(since, until, server.settings.extra_w)
            state.idle_from = until

    def stopped_early(self, server: Server, booked_end_s: float, end_s: float) -> None:
        """A run that had the server to itself, and was booked to its expected end, ended sooner."""
        self._book(booked_end_s, end_s, server.settings.extra_w)

    def _book(self, since: float, until: float, power_w: float) -> None:
        """From a later time to an earlier one, it takes the energy back."""
        if power_w and since != until and self.ledger.settled_until is not None:
            self._state.serial -= 1
            run = Run(power_w * (until - since), abs(until - since))
            self.ledger.book(Booking(self._state.serial, min(since, until), run))
