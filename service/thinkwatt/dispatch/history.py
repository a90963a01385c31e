"""The queue and the busy servers at each whole minute. The ledger's timetable has the energy."""

from math import inf

from msgspec import Struct, field

from thinkwatt.dispatch.servers.fleet import Fleet
from thinkwatt.energy.series import Levels
from thinkwatt.energy.timetable import MINUTE_S


class Activity(Struct):
    """`next_at` is the first whole minute that has not been noted."""

    next_at: float = -inf
    waiting: Levels = field(default_factory=Levels)
    busy: Levels = field(default_factory=Levels)

    def note(self, until_s: float, waiting: int, fleet: Fleet) -> float:
        """Note what has held since `next_at`, up to `until_s`. Returns the time that was noted."""
        minute_s = until_s // MINUTE_S * MINUTE_S
        at, self.next_at = minute_s if self.next_at == -inf else self.next_at, minute_s + MINUTE_S
        self.waiting.note(at, waiting)
        self.busy.note(at, sum(server.batch > 0 for server in fleet.servers.values()))
        return at

    def forget(self, before_s: float) -> None:
        self.waiting.forget(before_s)
        self.busy.forget(before_s)
