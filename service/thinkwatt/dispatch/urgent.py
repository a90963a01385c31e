"""How much room the tasks that cannot wait need on a model."""

from math import floor, inf

from msgspec import Struct

from thinkwatt.dispatch.record import ANY_BATCH

_MEMORY_S = 3 * 3600.0


def headroom(places: int, urgent_share: float) -> int:
    """The places that flexible work leaves free. It always gets at least one."""
    return min(floor(places * urgent_share), max(places - 1, 0))


class UrgentLoad(Struct):
    """The most urgent tasks that ran at once, and the smallest batch that one could bear, in recent hours."""

    peak: int = 0
    peak_at: float = -inf
    limit: int = ANY_BATCH
    limit_at: float = -inf

    def note(self, running: int, limit: int, now: float) -> None:
        if running >= self.places(now):
            self.peak, self.peak_at = running, now
        if limit <= self.batch_limit(now):
            self.limit, self.limit_at = limit, now

    def places(self, now: float) -> int:
        return self.peak if now - self.peak_at <= _MEMORY_S else 0

    def batch_limit(self, now: float) -> int:
        return self.limit if now - self.limit_at <= _MEMORY_S else ANY_BATCH
