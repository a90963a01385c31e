"""A meter's running total, with its dips, dropouts, spikes and resets."""

from msgspec import Struct

from thinkwatt.energy.readings import Segment

_J_PER_WH = 3600.0
# A fall to this share of the total or more is rounding, never a reset.
_DIP = 0.9
# Multiples of the highest power yet seen: a rise that is no climb, and one that needs confirming.
_LEAP, _SPIKE = 10.0, 1000.0


class Point(Struct, frozen=True, gc=False, array_like=True):
    at: float
    wh: float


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

    def precede(self, point: Point, limit_w: float) -> Segment | None:
        """The segment that a reading older than all others proves, if any."""
        first = self.first
        if point.at >= first.at or not 0.0 <= _power_w(point, first) <= limit_w or self._spikes(point, first):
            return None
        self.first = point
        return self._rise(point, first)

    def follow(self, point: Point, limit_w: float, step_wh: float) -> list[Segment] | None:
        """The segments that a newer reading proves; None if it rose faster than `limit_w` allows.

        `step_wh` is the rise that a coarse counter may show however short the interval.
        """

        def plausible(since: Point) -> bool:
            return 0.0 <= point.wh - since.wh <= step_wh + limit_w * (point.at - since.at) / _J_PER_WH

        top, doubted = self.top, self.doubted
        if doubted and not doubted.at < point.at:
            doubted = None
        if self.before_reset and point.wh >= _DIP * self.before_reset and self._leaps(top, point):
            top = Point(top.at, self.before_reset + top.wh)
        if plausible(top):
            if self._spikes(top, point) and not (doubted and top.wh < doubted.wh <= point.wh):
                return self._doubt(point)
            segments = [self._rise(top, point)]
        elif _DIP * top.wh <= point.wh < top.wh:
            point = Point(point.at, top.wh)
            segments = [self._rise(top, point)]
        elif doubted and point.wh > doubted.wh and plausible(doubted) and not self._spikes(doubted, point):
            segments = [self._restart(top, doubted), self._rise(doubted, point)]
        elif point.wh > top.wh:
            self.doubted = point
            return None
        else:
            return self._doubt(point)
        if self.before_reset and point.wh >= _DIP * self.before_reset:
            self.before_reset = None
        self.top, self.doubted, self.latest_at = point, None, point.at
        return [segment for segment in segments if segment.end_s > segment.start_s]

    def _doubt(self, point: Point) -> list[Segment]:
        top, earlier = self.top, self.doubted
        self.doubted, self.latest_at = point, point.at
        if earlier is None or not top.at < earlier.at < point.at or earlier.wh > top.wh or point.wh > top.wh:
            return []
        # A meter that rests at zero after a reset must not hold the ledger back.
        self.top = Point(earlier.at, top.wh)
        return [Segment(top.at, earlier.at, 0.0)]

    def _leaps(self, since: Point, point: Point, times: float = _LEAP) -> bool:
        return _DIP * point.wh > since.wh and _power_w(since, point) > times * self.peak_w

    def _spikes(self, since: Point, point: Point) -> bool:
        return self.peak_w > 0.0 and self._leaps(since, point, _SPIKE)

    def _rise(self, since: Point, point: Point) -> Segment:
        self.peak_w = max(self.peak_w, _power_w(since, point))
        return Segment(since.at, point.at, (point.wh - since.wh) * _J_PER_WH)

    def _restart(self, top: Point, base: Point) -> Segment:
        """A counter restarted from zero has harvested its first value; a replaced meter has not."""
        self.before_reset = top.wh if base.wh < top.wh else None
        energy_j = base.wh * _J_PER_WH
        from_zero = base.wh < top.wh and energy_j <= 2.0 * self.peak_w * (base.at - top.at)
        return Segment(top.at, base.at, energy_j if from_zero else 0.0)


def _power_w(since: Point, point: Point) -> float:
    return (point.wh - since.wh) * _J_PER_WH / (point.at - since.at)
