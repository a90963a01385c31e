"""An offer on one server: its time, its fair share of energy, and what it adds to the site's."""

from dataclasses import dataclass
from math import ceil

from msgspec.structs import replace

from thinkwatt.dispatch.record import Batched, Offer, Seat
from thinkwatt.dispatch.servers.server import Server
from thinkwatt.energy.ledger import Ledger
from thinkwatt.routing.catalog import SLOT_ROUNDING
from thinkwatt.routing.task import Option


def marginal_j(batched: Batched, server: Server, now: float) -> float:
    """The task's tokens, and the time for which it keeps the server from idling.

    In a batch that outlasts it, that is only the time by which it slows the others.
    """
    busy_s = batched.expected_s(server.batch + 1)
    if server.batch:
        beyond_s = 0.0 if server.state.foreign else min(now + busy_s - server.state.expected_until, busy_s)
        busy_s = max(beyond_s, batched.expected_per_task_s)
    return batched.token_j + server.settings.extra_w * busy_s


@dataclass(frozen=True, slots=True)
class Seating:
    """What a task is told is corrected by the ledger's load meters. What is booked must not be."""

    ledger: Ledger

    def seated(self, offer: Offer, server: Server, limit: int, now: float) -> tuple[Offer, Seat]:
        """The offer in the batch that it joins now. Its run books the tokens; the server books the rest."""
        batched, batch = offer.batched, server.batch + 1
        assert batched is not None
        placed = replace(
            offer,
            option=self._in_batch(offer.option, batched, server, batch),
            run=replace(offer.run, energy_j=batched.token_j, duration_s=batched.expected_s(batch)),
            hold_s=batched.hold_s(min(limit, server.settings.max_concurrent)),
            server=server.name,
        )
        return placed, Seat(limit, *server.clocks(now))

    def reserved(self, offer: Offer, server: Server) -> Offer:
        """The offer of a task that waits, and expects a full batch."""
        assert offer.batched is not None
        option = self._in_batch(offer.option, offer.batched, server, server.settings.max_concurrent)
        return replace(offer, option=option, server=server.name)

    def _in_batch(self, option: Option, batched: Batched, server: Server, batch: int) -> Option:
        time_s = batched.time_s(batch)
        share_j = batched.token_j + server.settings.busy_w * batched.expected_s(batch) / batch
        return replace(
            option,
            thinking_time_s=time_s,
            tau_slots=ceil(time_s / self.ledger.settings.slot_s - SLOT_ROUNDING) or 1,
            energy_j=share_j * self.ledger.load_factor,
        )
