"""An offer on one server: its time, its fair share of energy, and what it adds to the site's."""

from math import ceil

from msgspec.structs import replace

from thinkwatt.dispatch.record import Batched, Offer, Seat
from thinkwatt.dispatch.servers.server import Server
from thinkwatt.routing.catalog import SLOT_ROUNDING


def marginal_j(batched: Batched, server: Server, now: float) -> float:
    """The task's tokens, and the time for which it keeps the server from idling.

    In a batch that outlasts it, that is only the time by which it slows the others.
    """
    busy_s = batched.expected_s(server.batch + 1)
    if server.batch:
        beyond_s = 0.0 if server.state.foreign else min(now + busy_s - server.state.expected_until, busy_s)
        busy_s = max(beyond_s, batched.expected_per_task_s)
    return batched.token_j + server.settings.extra_w * busy_s


def seated(offer: Offer, server: Server, limit: int, now: float, slot_s: float) -> tuple[Offer, Seat]:
    """The offer in the batch that it joins now. Its run books the tokens alone; the server books the rest."""
    batched = offer.batched
    assert batched is not None
    batch = server.batch + 1
    run = replace(offer.run, energy_j=batched.token_j, duration_s=batched.expected_s(batch))
    hold_s = batched.hold_s(min(limit, server.settings.max_concurrent))
    return replace(_in_batch(offer, server, batch, slot_s), run=run, hold_s=hold_s), Seat(
        limit, *server.clocks(now)
    )


def reserved(offer: Offer, server: Server, slot_s: float) -> Offer:
    """The offer of a task that waits, and expects a full batch."""
    return _in_batch(offer, server, server.settings.max_concurrent, slot_s)


def _in_batch(offer: Offer, server: Server, batch: int, slot_s: float) -> Offer:
    batched = offer.batched
    assert batched is not None
    time_s = batched.time_s(batch)
    option = replace(
        offer.option,
        thinking_time_s=time_s,
        tau_slots=ceil(time_s / slot_s - SLOT_ROUNDING) or 1,
        energy_j=batched.token_j + server.settings.busy_w * batched.expected_s(batch) / batch,
    )
    return replace(offer, option=option, server=server.name)
