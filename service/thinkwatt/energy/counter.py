"""A meter's running total, with its dips, dropouts, spikes and resets."""

from msgspec import Struct

from thinkwatt.energy.readings import Segment

_J_PER_WH = 3600.0
# A fall to this share of the total or more is rounding, never a reset.
_DIP = 0.9
# Multiples of the highest power yet seen: a rise that is no climb, and one that needs confirming.
_LEAP, _SPIKE = 10.0, 1000.0
_FIRST_SPIKE_W = 5e6
# A counter may save up this long at full power and show it in one step.
_COARSE_S = 60.0


class Point(Struct, frozen=True, gc=False, array_like=True):
    at: float
    wh: float


class Limit(Struct, frozen=True):
    """The most power that a source may show, and whether that comes from its own rating."""

    power_w: float
    rated: bool

    def allows(self, since: Point, point: Point) -> bool:
        span_s = point.at - since.at + (_COARSE_S if self.rated else 0.0)
        return 0.0 <= (point.wh - since.wh) * _J_PER_WH <= self.power_w * span_s


class Counter(Struct):
    """Only a rise over `top`, the highest total so far, is energy.

    A fall or a spike is `doubted` until the next reading carries on from it. `first` lets a reading
    that arrives out of order extend the record backwards; `before_reset` lets a fall that was believed
    wrongly be taken back.
    """

    first: Point
    top: Point
    latest_at: float
    doubted: Point | None = None
    before_reset: float | None = None
    peak_w: float = 0.0

    def precede(self, point: Point, limit: Limit) -> Segment | None:
        """The segment that a reading older than all others proves, if any."""
        first = self.first
        if point.at >= first.at or not limit.allows(point, first) or self._spikes(point, first, limit):
            return None
        self.first = point
        return self._rise(point, first)

    def follow(self, point: Point, limit: Limit) -> list[Segment] | None:
        """The segments that a newer reading proves; None if it rose faster than the limit allows."""
        top = self.top
        doubted = self.doubted if self.doubted and self.doubted.at < point.at else None
        if self._has_returned(point):
            top = Point(top.at, (self.before_reset or 0.0) + top.wh)
        if limit.allows(top, point) and not self._spikes(top, point, limit):
            segments = [self._rise(top, point)]
        elif _DIP * top.wh <= point.wh < top.wh:
            point = Point(point.at, top.wh)
            segments = [self._rise(top, point)]
        elif doubted and point.wh > doubted.wh and limit.allows(doubted, point):
            if doubted.wh < top.wh and self._spikes(doubted, point, limit):
                return self._doubt(point)
            segments = [self._jump(top, doubted, point, limit), self._rise(doubted, point)]
        elif point.wh > top.wh and not limit.allows(top, point):
            self.doubted = point
            return None
        else:
            return self._doubt(point)
        if self.before_reset and point.wh >= _DIP * self.before_reset:
            self.before_reset = None
        self.top, self.doubted, self.latest_at = point, None, point.at
        return segments

    def _doubt(self, point: Point) -> list[Segment]:
        self.doubted, self.latest_at = point, point.at
        return []

    def _has_returned(self, point: Point) -> bool:
        """Whether the total has leapt, not climbed, back to where it stood before a supposed reset."""
        back = self.before_reset is not None and _DIP * self.before_reset <= point.wh
        return back and _DIP * point.wh > self.top.wh and _power_w(self.top, point) > _LEAP * self.peak_w

    def _spikes(self, since: Point, point: Point, limit: Limit) -> bool:
        return not limit.rated and _power_w(since, point) > (_SPIKE * self.peak_w or _FIRST_SPIKE_W)

    def _rise(self, since: Point, point: Point) -> Segment:
        self.peak_w = max(self.peak_w, _power_w(since, point))
        return Segment(since.at, point.at, (point.wh - since.wh) * _J_PER_WH)

    def _jump(self, top: Point, base: Point, point: Point, limit: Limit) -> Segment:
        """The energy up to a doubted reading that `point` has borne out.

        A surge goes on at a like power, and a counter restarted from zero has harvested its first value.
        Anything else is another meter's total.
        """
        if base.wh > top.wh:
            surged = limit.allows(top, base) and _power_w(top, base) < _SPIKE * _power_w(base, point)
            return self._rise(top, base) if surged else Segment(top.at, base.at, 0.0)
        self.before_reset, energy_j = top.wh, base.wh * _J_PER_WH
        return Segment(
            top.at, base.at, energy_j if energy_j <= 2.0 * self.peak_w * (base.at - top.at) else 0.0
        )


def _power_w(since: Point, point: Point) -> float:
    return (point.wh - since.wh) * _J_PER_WH / (point.at - since.at)
