"""A meter's running total, with its steps, dips, dropouts, spikes, rollbacks and resets.

A reading is judged against what the counter has shown so far: its resolution and its recent rate.
"""

from math import inf

from msgspec import Struct

from thinkwatt.energy.readings import Segment

# With no rating, no power under the first is doubted, and any over the second is until one has been seen.
LEAST_SPIKE_W, FIRST_SPIKE_W = 3e4, 5e6
_J_PER_WH = 3600.0
# Multiples of the highest power yet seen: a rise that is no climb, one that the next reading must bear
# out, and one that counts only if the next goes on at a like power.
_LEAP, _STEEP, _SPIKE = 3.0, 10.0, 1000.0
# A rise is too small to doubt if the highest power would make it in this time.
_HARMLESS_S = 900.0
# Any counter may save up for the first time at full power, and one that has stood still for the second.
_COARSE_S, _SAVED_S = 60.0, 3600.0
# The first step of a coarse counter may come at once. It is at most a kWh, or this long at full power,
# or `_SAVED_S` at full power if the counter has stood still before it.
_FIRST_STEP_WH, _FIRST_STEP_S = 1000.0, 600.0
# The next step is awaited for this many times as long as the last one took.
_PATIENCE = 10.0
# A step is too fine to wait for if it is at most this, and the highest power makes it in this time.
_FINE_WH, _FINE_S = 5.0, 5.0
# The weight of the latest step in the pace of a steady counter.
_SMOOTHING = 0.3
# That of a total kept in single precision.
_ROUNDING = 1e-6


def is_slight_fall(level: float, value: float) -> bool:
    """Whether `value` is so near below `level` that it must be the same meter's, and no reset."""
    return 0.9 * level <= value < level


def takes_back_rise(floor: float, level: float, value: float) -> bool:
    """Whether a fall from `level` only undoes the rise from `floor`, or is rounding. That is a dip."""
    return value >= min(floor, level) * (1.0 - _ROUNDING) and is_slight_fall(level, value)


def may_be_restart(level: float, value: float) -> bool:
    """Whether `value` is so far below `level` that the counter may have begun again from zero."""
    return value < level / 2.0


class Point(Struct, frozen=True, gc=False, array_like=True):
    at: float
    wh: float


class Surge(Struct, frozen=True, gc=False, array_like=True):
    """A rise from `from_wh` that was `excess_wh` more than the recent rate would have made."""

    at: float
    from_wh: float
    excess_wh: float


class Limit(Struct, frozen=True):
    """The most power that a source may show, whether that is by its own rating, and how long to await it."""

    power_w: float
    rated: bool
    wait_s: float = 3600.0

    def allows(self, since: Point, point: Point) -> bool:
        span_s = point.at - since.at + (_COARSE_S if self.rated else 0.0)
        return 0.0 <= (point.wh - since.wh) * _J_PER_WH <= self.power_w * span_s


class Counter(Struct):
    """Only a rise over `top`, the total that is believed, is energy.

    A fall or a spike is `doubted` until a later reading carries on from it; a fall that stays above
    `floor_wh` only takes back the latest rise, as does one that matches a recent `surge`. `before_reset`
    is how far the latest believed fall went, so that a return can undo it.
    `first` lets a reading that arrives out of order extend the record backwards.

    A counter that stands still and then moves has shown its resolution, `step_wh`. From then on, standing
    still proves nothing until the next step is overdue: the time since `open_s` waits for that step.
    `pace_s` is the time that a step takes, `moved_at` that of the latest, and `rate_w` its power.
    """

    first: Point
    top: Point
    latest_at: float
    doubted: Point | None = None
    before_reset: float | None = None
    peak_w: float = 0.0
    floor_wh: float = inf
    surge: Surge | None = None
    step_wh: float = 0.0
    pace_s: float = 0.0
    moved_at: float | None = None
    open_s: float | None = None
    rate_w: float = 0.0
    power_w: float = 0.0
    stood: bool = False

    def precede(self, point: Point, limit: Limit) -> Segment | None:
        """The segment that a reading older than all others proves, if any."""
        first = self.first
        if point.at >= first.at or not limit.allows(point, first) or self._spikes(point, first, limit):
            return None
        self.first, self.peak_w = point, max(self.peak_w, _power_w(point, first))
        return Segment(point.at, first.at, (first.wh - point.wh) * _J_PER_WH)

    def follow(self, point: Point, limit: Limit) -> list[Segment] | None:
        """The segments that a newer reading proves; None if it rose faster than the limit allows."""
        self._undo_fall_on_return(point)
        top, doubted = self.top, self.doubted if self.doubted and self.doubted.at < point.at else None
        if point.wh == top.wh or self._is_dip(point):
            segments = self._stand(point.at, limit)
        elif self._allows(point, limit) and not self._is_steep(point, limit):
            segments = self._climb(point, limit)
        elif doubted and self._bears_out(doubted, point, limit):
            segments = self._jump(doubted, point, limit)
            segments += self._climb(point, limit) if point.wh > doubted.wh else self._stand(point.at, limit)
        elif point.wh > top.wh and not self._allows(point, limit):
            self.doubted = point
            return None
        else:
            if not doubted or doubted.wh != point.wh:
                self.doubted = point
            self.latest_at, self.power_w = point.at, 0.0
            return []
        self.doubted, self.latest_at = None, point.at
        return segments

    def _is_dip(self, point: Point) -> bool:
        top, surge = self.top, self.surge
        if surge and surge.from_wh <= point.wh < top.wh:
            gained_wh = self.rate_w * (point.at - top.at) / _J_PER_WH
            margin_wh = 0.2 * surge.excess_wh + gained_wh + 2.0 * self.step_wh
            if abs(top.wh - point.wh - surge.excess_wh) <= margin_wh or point.wh >= self.floor_wh:
                self.floor_wh = min(self.floor_wh, point.wh)
                return True
        return takes_back_rise(self.floor_wh, top.wh, point.wh)

    def _note_surge(self, point: Point, since_s: float) -> None:
        """The largest of the last hour is kept."""
        expected_wh = self.rate_w * (point.at - since_s) / _J_PER_WH
        excess_wh, surge = point.wh - self.top.wh - expected_wh, self.surge
        if surge and point.at - surge.at > _SAVED_S:
            self.surge = surge = None
        if 0.0 < expected_wh < excess_wh > (surge.excess_wh if surge else 0.0):
            self.surge = Surge(point.at, self.top.wh, excess_wh)

    def _saved_since(self) -> Point:
        """The earliest point from which the counter may have saved up its next rise."""
        moved_at = self.first.at if self.moved_at is None else self.moved_at
        return Point(max(moved_at, self.top.at - _SAVED_S), self.top.wh)

    def _allows(self, point: Point, limit: Limit) -> bool:
        if limit.allows(self._saved_since(), point):
            return True
        rise_wh = point.wh - self.top.wh
        most_wh = limit.power_w * (_SAVED_S if self.stood else _FIRST_STEP_S) / _J_PER_WH
        if self.stood and 0.0 < rise_wh <= min(self.step_wh, _FIRST_STEP_WH):
            return True
        first_step = self.moved_at is None and 0.0 < rise_wh <= max(most_wh, _FIRST_STEP_WH)
        return first_step and _is_multiple(point.wh, rise_wh)

    def _spikes(self, since: Point, point: Point, limit: Limit) -> bool:
        return not limit.rated and _power_w(since, point) > (_SPIKE * self.peak_w or FIRST_SPIKE_W)

    def _is_steep(self, point: Point, limit: Limit) -> bool:
        rise_j = (point.wh - self.top.wh - 2.0 * self.step_wh) * _J_PER_WH
        if self._leaves_first_zero(point, limit):
            return True
        if not self.peak_w:
            return rise_j > 0.0 and self._spikes(self._saved_since(), point, limit)
        return rise_j > self.peak_w * max(_STEEP * (point.at - self.top.at), _HARMLESS_S)

    def _leaves_first_zero(self, point: Point, limit: Limit) -> bool:
        """A meter that is still starting up reads zero, and then leaps to its lifetime's total."""
        large = point.wh > _FIRST_STEP_WH and _power_w(self.top, point) > LEAST_SPIKE_W
        return large and not (limit.rated or self.top.wh or self.peak_w)

    def _bears_out(self, doubted: Point, point: Point, limit: Limit) -> bool:
        """A leap that could be true must last. After any other jump, the counter must climb on."""
        if point.wh == doubted.wh:
            return self._allows(doubted, limit)
        since = Point(max(doubted.at, min(self.latest_at, point.at) - _SAVED_S), doubted.wh)
        plausible = limit.allows(since, point) or 0.0 < point.wh - doubted.wh <= self.step_wh * 1.01
        if doubted.wh > self.top.wh:
            return plausible
        # What comes most of the way back in one leap has not climbed on.
        return plausible and not self._spikes(since, point, limit) and not self._leaps_back(doubted, point)

    def _leaps_back(self, low: Point, point: Point) -> bool:
        gain_j = (point.wh - low.wh - self.step_wh) * _J_PER_WH
        fast = gain_j > _LEAP * self.peak_w * (point.at - self.latest_at) > 0.0
        return fast and point.wh - low.wh > (self.top.wh - low.wh) / 2.0

    def _undo_fall_on_return(self, point: Point) -> None:
        """A total that leaps, not climbs, back by as much as it once fell had only dropped out."""
        top, fall_wh = self.top, self.before_reset
        reach_wh = self.step_wh + _LEAP * self.peak_w * (point.at - top.at) / _J_PER_WH
        if fall_wh and max(0.9 * fall_wh, reach_wh) < point.wh - top.wh <= 1.1 * fall_wh + reach_wh:
            self.top, self.before_reset = Point(top.at, top.wh + fall_wh), None
            self.floor_wh = top.wh + 0.9 * fall_wh

    def _stand(self, at: float, limit: Limit) -> list[Segment]:
        """The total has not moved: either nothing flows, or less than a step has."""
        open_s = self.top.at if self.open_s is None else self.open_s
        self.top, self.stood = Point(at, self.top.wh), True
        if self._awaits_step(at, limit):
            still_s = at - (self.moved_at or 0.0)
            self.open_s, self.power_w = open_s, min(self.rate_w, self.step_wh * _J_PER_WH / still_s)
            return []
        self.open_s, self.power_w = None, 0.0
        return [Segment(open_s, at, 0.0)]

    def _awaits_step(self, at: float, limit: Limit) -> bool:
        if self.step_wh <= min(_FINE_WH, self.peak_w * _FINE_S / _J_PER_WH) or self.moved_at is None:
            return False
        return at - self.moved_at < min(_PATIENCE * self.pace_s or inf, limit.wait_s)

    def _climb(self, point: Point, limit: Limit) -> list[Segment]:
        top, moved_at = self.top, self.moved_at
        rise_wh, since_s = point.wh - top.wh, self.first.at if moved_at is None else moved_at
        start_s, end_s = top.at if self.open_s is None else self.open_s, point.at
        self._note_surge(point, since_s)
        if not self.stood:
            self.step_wh *= _is_multiple(rise_wh, self.step_wh)
            took_s = end_s - start_s
        elif self.step_wh:
            end_s, took_s = self._date_step(point, since_s)
            self.step_wh = rise_wh
        else:
            # A counter that used to move at every reading has merely been at rest.
            self.step_wh, took_s = rise_wh, end_s - (start_s if self.pace_s else since_s)
        # Only the second move shows the pace, since the first step may have been all but complete.
        self.pace_s = 0.0 if moved_at is None else took_s
        self.power_w = min(rise_wh * _J_PER_WH / took_s, limit.power_w)
        self.rate_w, self.peak_w = self.power_w if self.pace_s else 0.0, max(self.peak_w, self.power_w)
        self.floor_wh = top.wh
        self.top, self.moved_at, self.open_s = point, end_s, end_s if end_s < point.at else None
        self.stood = False
        return [Segment(start_s, end_s, rise_wh * _J_PER_WH)]

    def _date_step(self, point: Point, since_s: float) -> tuple[float, float]:
        """When the step came, as near to the pace as its two readings allow, and the new pace."""
        due_s, period_s = since_s + self.pace_s, point.at - self.top.at
        steady = self.top.at - period_s < due_s < point.at + period_s
        if not (steady and abs((point.wh - self.top.wh) / self.step_wh - 1.0) < 0.02):
            return point.at, point.at - since_s
        at = min(max(float(round(due_s)), self.top.at + period_s / 100.0), point.at)
        return at, self.pace_s + _SMOOTHING * (at - due_s)

    def _jump(self, base: Point, point: Point, limit: Limit) -> list[Segment]:
        """Move to a doubted reading that `point` has borne out, and give the energy up to it.

        A leap counts if it could be true, and a counter restarted from zero has gained its first value.
        Across a rollback the power went on. Anything else is another meter's total.
        """
        top, start_s = self.top, self.top.at if self.open_s is None else self.open_s
        after_w, stood_until = _power_w(base, point), max(base.at, self.latest_at)
        if base.wh > top.wh:
            since = self._saved_since()
            most = _STEEP if self._leaves_first_zero(base, limit) else _SPIKE
            surged = _power_w(since, base) < most * max(after_w, self.peak_w)
            energy_j = (
                (base.wh - top.wh) * _J_PER_WH * (self._allows(base, limit) and (surged or limit.rated))
            )
            if energy_j:
                self._note_surge(base, since.at)
            self.floor_wh, self.before_reset = top.wh if energy_j else base.wh, None
        else:
            if may_be_restart(top.wh, base.wh):
                most_j = 2.0 * max(self.rate_w, after_w) * (base.at - top.at) + self.step_wh * _J_PER_WH
                energy_j = base.wh * _J_PER_WH * (base.wh * _J_PER_WH <= most_j)
            else:
                energy_j = min(self.rate_w, after_w) * (base.at - start_s) * is_slight_fall(top.wh, base.wh)
            self.before_reset = top.wh - base.wh + energy_j / _J_PER_WH
            self.floor_wh, self.surge = base.wh, None
        self.top, self.moved_at, self.open_s, self.stood = base, base.at, None, False
        segments = [Segment(start_s, base.at, energy_j)]
        return segments + (self._stand(stood_until, limit) if base.at < stood_until < point.at else [])


def _is_multiple(amount: float, unit: float) -> bool:
    return unit > 0.0 and amount > unit / 2.0 and abs(amount / unit - round(amount / unit)) < 0.02


def _power_w(since: Point, point: Point) -> float:
    return (point.wh - since.wh) * _J_PER_WH / (point.at - since.at)
