"""How much room the tasks that cannot wait need on a model."""

from math import ceil, floor, inf

from msgspec import Struct, field

from thinkwatt.dispatch.record import ANY_BATCH

_MEMORY_S = 3 * 3600.0


def headroom(places: int, urgent_share: float) -> int:
    """The places that flexible work leaves free. It always gets at least one."""
    return min(floor(places * urgent_share), max(places - 1, 0))


class Extreme(Struct):
    """A figure that is remembered for some hours after it was last seen."""

    value: int = 0
    at: float = -inf

    def recall(self, now: float, otherwise: int) -> int:
        return self.value if now - self.at <= _MEMORY_S else otherwise


class UrgentLoad(Struct):
    """The most urgent tasks that lately ran at once, and the two smallest batches that any could bear."""

    peak: Extreme = field(default_factory=Extreme)
    tightest: Extreme = field(default_factory=Extreme)
    next_tightest: Extreme = field(default_factory=Extreme)

    def note(self, running: int, limit: int, now: float) -> None:
        if running >= self.places(now):
            self.peak = Extreme(running, now)
        if limit <= self.tightest.recall(now, ANY_BATCH):
            self.tightest, self.next_tightest = Extreme(limit, now), self.tightest
        elif limit <= self.next_tightest.recall(now, ANY_BATCH):
            self.next_tightest = Extreme(limit, now)

    def places(self, now: float) -> int:
        return self.peak.recall(now, 0)

    def batch_to_keep(self, now: float, full_batch: int) -> int | None:
        """The batch that the next urgent task is expected to bear, if there has been any to go by.

        One very tight task must not idle a site for hours, so less than half a batch takes two.
        """
        if not (tightest := self.tightest.recall(now, 0)):
            return None
        return max(tightest, min(self.next_tightest.recall(now, ANY_BATCH), ceil(full_batch / 2)))
