"""Which servers are wanted. Something outside the service switches the others off."""

from thinkwatt.dispatch.events import Event, ServerChanged
from thinkwatt.dispatch.servers.pool import Pool
from thinkwatt.dispatch.servers.server import Server

# A server is let go only after it has been needless for this long, and for this many times its wake_s.
_LEAST_IDLE_S, _IDLE_WAKES = 600.0, 5.0
# One that is still down this long after it should have woken is no longer counted on.
_WAKE_GRACE_S = 60.0
_SPARES = 1


def switches(pool: Pool, to_wake: int, at: float) -> list[Event]:
    """Keep the busy servers, `to_wake` more for work that waits for them, and a spare for urgent work."""
    needed = to_wake + _SPARES
    idle = [server for server in pool.servers if server.state.wanted and not server.batch]
    counted = [s for s in idle if s.is_up or at < s.state.awake_at + _WAKE_GRACE_S]
    # One that was taken out may only have been reported as off, so it is tried, but last.
    asleep = [server for server in pool.servers if not server.state.wanted]
    asleep.sort(key=lambda server: (not server.state.up, server.state.failed_at))
    awaited = [server for server in asleep if _is_awaited(server, at)]
    if awaited or len(counted) < needed:
        others = [server for server in asleep if server not in awaited]
        woken = awaited + others[: max(needed - len(counted) - len(awaited), 0)]
        return [ServerChanged(at, server.name, wanted=True) for server in woken]
    rested = [server for server in idle if _has_rested(server, at)]
    failed = [server for server in rested if server not in counted]
    # A server that has only just gone idle does not yet take the spare's place, or the two would take turns.
    surplus = sorted((s for s in rested if s in counted), key=lambda s: s.settings.off_w is not None)[needed:]
    return [
        ServerChanged(at, server.name, wanted=False)
        for server in failed + surplus
        if server.settings.off_w is not None and not _is_awaited(server, at)
    ]


def _is_awaited(server: Server, at: float) -> bool:
    """Whether a waiting task is about to start there, as it will even if the service stops."""
    return server.reserved > 0 and server.occupancy.peak(at, server.settings.wake_s + _WAKE_GRACE_S) > 0


def _has_rested(server: Server, at: float) -> bool:
    since = max(server.state.idle_from, server.state.awake_at)
    return at - since >= max(_LEAST_IDLE_S, _IDLE_WAKES * server.settings.wake_s)
