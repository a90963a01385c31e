"""A meter's running total, with its dips, dropouts and resets."""

from msgspec import Struct

from thinkwatt.energy.readings import Segment

_J_PER_WH = 3600.0
# A fall to this share of the total or more is rounding, never a reset.
_DIP = 0.9


class Point(Struct, frozen=True, gc=False, array_like=True):
    at: float
    wh: float


class Counter(Struct):
    """Only a rise over the highest total so far is energy.

    A fall is believed once the next reading climbs from it without getting back. `first` lets a
    reading that arrives out of order extend the record backwards; `before_reset` lets a fall that was
    believed wrongly be taken back.
    """

    first: Point
    top: Point
    latest_at: float
    doubted: Point | None = None
    before_reset: float | None = None
    peak_w: float = 0.0

    def precede(self, point: Point, limit_w: float) -> Segment | None:
        rise_j = (self.first.wh - point.wh) * _J_PER_WH
        # A zero this far below the first total is a dropout, not a history.
        if point.wh == 0.0 and rise_j > 10.0 * self.peak_w * (self.first.at - point.at) > 0.0:
            return None
        if point.at >= self.first.at or not 0.0 <= rise_j <= limit_w * (self.first.at - point.at):
            return None
        segment, self.first = Segment(point.at, self.first.at, rise_j), point
        return segment

    def follow(self, point: Point, limit_w: float, step_wh: float) -> list[Segment] | None:
        """The segments that a newer reading proves; None if it rose faster than `limit_w` allows.

        `step_wh` is the rise that a coarse counter may show however short the interval.
        """

        def plausible(since: Point) -> bool:
            return 0.0 <= point.wh - since.wh <= step_wh + limit_w * (point.at - since.at) / _J_PER_WH

        top, doubted = self.top, self.doubted
        if self._has_returned(point):
            top, self.before_reset = Point(top.at, min(point.wh, (self.before_reset or 0.0) + top.wh)), None
        if plausible(top):
            segments = [self._rise(top, point)]
        elif doubted and point.wh > doubted.wh and plausible(doubted):
            segments = [self._restart(top, doubted), self._rise(doubted, point)]
        elif point.wh > top.wh:
            self.doubted = point
            return None
        elif point.wh >= _DIP * top.wh:
            segments, point = [self._rise(top, Point(point.at, top.wh))], Point(point.at, top.wh)
        else:
            self.doubted, self.latest_at = point, point.at
            if doubted is None or doubted.at <= top.at:
                return []
            # A meter that rests at zero after a reset must not hold the ledger back.
            self.top = Point(doubted.at, top.wh)
            return [Segment(top.at, doubted.at, 0.0)]
        self.top, self.doubted, self.latest_at = point, None, point.at
        return [segment for segment in segments if segment.end_s > segment.start_s]

    def _has_returned(self, point: Point) -> bool:
        """Whether the total has leapt, not climbed, back to where it stood before a supposed reset."""
        before = self.before_reset
        return before is not None and point.wh >= before and self.top.wh < 0.1 * before and self._leaps(point)

    def _leaps(self, point: Point) -> bool:
        return (point.wh - self.top.wh) * _J_PER_WH > 10.0 * self.peak_w * (point.at - self.top.at)

    def _rise(self, since: Point, point: Point) -> Segment:
        energy_j = (point.wh - since.wh) * _J_PER_WH
        self.peak_w = max(self.peak_w, energy_j / (point.at - since.at))
        return Segment(since.at, point.at, energy_j)

    def _restart(self, top: Point, base: Point) -> Segment:
        """A counter restarted from zero has harvested its first value; a replaced meter has not."""
        self.before_reset = top.wh if base.wh < top.wh else None
        energy_j = base.wh * _J_PER_WH
        from_zero = base.wh < top.wh and energy_j <= 2.0 * self.peak_w * (base.at - top.at)
        return Segment(top.at, base.at, energy_j if from_zero else 0.0)
