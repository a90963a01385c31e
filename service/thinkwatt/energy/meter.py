"""One source's readings, turned into segments that never count a moment twice."""

from bisect import bisect_left, bisect_right
from math import inf

from msgspec import Struct
from msgspec.structs import replace

from thinkwatt.energy.counter import FIRST_SPIKE_W, LEAST_SPIKE_W, Counter, Limit, Point
from thinkwatt.energy.readings import Fault, Measures, Reading, Segment, Verdict
from thinkwatt.errors import Refusal

UNRATED_POWER_W = 1e11
# Arrays exceed their rating for minutes at the edge of a cloud.
_HEADROOM = 1.5
# Gaps and overlaps within this share of an interval are the jitter of timestamps.
_JITTER = 0.1
_HISTORY = 1024
# After a longer silence a meter was dead, and its last power says nothing.
_DEAD_S = 172_800.0
# An idle inverter draws less than both of these: watts, and a share of its size.
_STANDBY_W, _STANDBY = 100.0, 0.05
_REVERSED_S = 300.0
# With no rating, a power is doubted if it is over both a multiple of the highest yet, and a least power.
# The energy of an interval is far more uneven than a power, and is seldom a register's error code.
_SPIKE = {"power_w": (10.0, LEAST_SPIKE_W), "energy_j": (1000.0, FIRST_SPIKE_W)}
# No number of readings bears out a leap to this power.
_ABSURD_W = 1e9
# Nor does the very same number again, if it is over `FIRST_SPIKE_W` and this multiple of the highest yet.
_STUCK = 1000.0


class Meter(Struct):
    """`edges` holds the start and end of each stretch of time that readings have covered.

    `source` is set where the meter is one series of several. `spike` is a reading that waits for the next
    to bear it out. `signed` is set once a grid meter has sent a reading that could show an export.
    """

    edges: list[float] = []
    begins_s: float = inf
    latest_at: float = -inf
    power_w: float = 0.0
    period_s: float = 0.0
    held_at: list[float] = []
    held_w: list[float] = []
    counter: Counter | None = None
    measures: Measures = "supply"
    source: str = ""
    peak_w: float = 0.0
    spike: Reading | None = None
    reversed_since: float = inf
    signed: bool = False

    @property
    def fault(self) -> Fault | None:
        if self.latest_at - self.reversed_since >= _REVERSED_S:
            return "reversed_sign"
        return "doubted_reading" if self.spike or (self.counter and self.counter.doubted) else None

    def read(
        self, reading: Reading, rated_power_w: float | None, hold_s: float
    ) -> tuple[Verdict, list[Segment]]:
        """A power is held until the next reading, for `hold_s` at most."""
        limit_w = UNRATED_POWER_W if rated_power_w is None else rated_power_w * _HEADROOM
        if reading.kind == "counter_wh":
            limit = Limit(limit_w, rated_power_w is not None, hold_s)
            result = self._count(Point(reading.at, reading.value), limit)
        elif abs(_power_w(reading)) > limit_w:
            result = None
        else:
            self._check_sign(reading, rated_power_w)
            result = self._take(reading, hold_s) if rated_power_w else self._screen(reading, hold_s)
        if result is None:
            raise Refusal(
                "implausible_reading",
                f"{reading.kind}: {reading.value:g} from source {reading.source!r} means more than "
                f"{limit_w:g} W; check the unit, or the source's rated_power_w",
            )
        self.begins_s = min(self.begins_s, reading.at - reading.interval_s)
        if reading.at > self.latest_at:
            self.period_s = reading.interval_s or min(reading.at - self.latest_at, hold_s)
            self.latest_at = reading.at
            if reading.kind == "counter_wh" and self.counter:
                self.power_w = self.counter.power_w
        return result

    def copy(self) -> "Meter":
        return replace(
            self,
            edges=self.edges[:],
            held_at=self.held_at[:],
            held_w=self.held_w[:],
            counter=self.counter and replace(self.counter),
        )

    def known_until(self, since_s: float) -> float:
        """The first moment from `since_s` on that a reading may still cover."""
        if self.held_at or self.counter or self.begins_s - since_s < (1.0 - _JITTER) * self.period_s:
            # Nothing will come for the time before the source began, unless a whole interval fits there.
            since_s = max(since_s, self.begins_s)
        index = bisect_right(self.edges, since_s)
        return self.edges[index] if index % 2 else since_s

    def covered(self, start_s: float, end_s: float) -> list[tuple[float, float]]:
        return spans_within(self.edges, start_s, end_s)

    def _check_sign(self, reading: Reading, rated_power_w: float | None) -> None:
        if self.measures == "grid":
            self.signed = True
            return
        standby_w = _STANDBY * rated_power_w if rated_power_w else max(_STANDBY_W, _STANDBY * self.peak_w)
        backwards = _power_w(reading) < -standby_w
        if backwards and self.measures == "load":
            # Counting it as zero would hide the site's consumption, where the model could stand in.
            raise Refusal(
                "implausible_reading",
                f"{reading.kind}: {reading.value:g} from source {reading.source!r} is a negative load; "
                "if the meter's sign is reversed, set scale = -1",
            )
        if reading.at > self.latest_at:
            since_s = min(self.reversed_since, reading.at - reading.interval_s)
            self.reversed_since = since_s if backwards else inf

    def _screen(self, reading: Reading, hold_s: float) -> tuple[Verdict, list[Segment]]:
        """A spike counts only if the next reading is of its size. Otherwise the power before it goes on."""
        spike, segments, size_w = self.spike, [], abs(self._flow_w(reading))
        if spike and reading.at == spike.at:
            return "duplicate", []
        if spike and reading.at > spike.at:
            self.spike, spike_w = None, abs(_power_w(spike))
            stuck = reading.value == spike.value and spike_w > max(_STUCK * self.peak_w, FIRST_SPIKE_W)
            alike = spike_w / 10.0 <= size_w <= spike_w * 10.0
            if spike_w >= _ABSURD_W or (stuck and self.peak_w) or not alike:
                spike = replace(spike, value=self.power_w * (spike.interval_s or 1.0))
            segments = self._take(spike, hold_s)[1]
        multiple, least_w = _SPIKE[reading.kind]
        peak_w = self.peak_w or max(self.held_w, default=0.0)
        first_w = FIRST_SPIKE_W if reading.kind == "power_w" else inf
        if size_w <= (max(multiple * peak_w, least_w) if peak_w else first_w):
            verdict, more = self._take(reading, hold_s)
            return verdict, segments + more
        if reading.at <= self.latest_at:
            return "late", segments
        self.spike = reading
        return "accepted", segments

    def _flow_w(self, reading: Reading) -> float:
        """Only the grid's power has two directions."""
        return _power_w(reading) if self.signed else max(_power_w(reading), 0.0)

    def _take(self, reading: Reading, hold_s: float) -> tuple[Verdict, list[Segment]]:
        power_w = self._flow_w(reading)
        if reading.kind == "energy_j":
            verdict, segments = self._interval(reading)
            if segments and reading.at > self.latest_at:
                last = segments[-1]
                self.power_w = last.energy_j / (last.end_s - last.start_s)
        else:
            verdict, segments = self._hold(reading.at, power_w, hold_s)
            if reading.at > self.latest_at:
                self.power_w = power_w
        self.peak_w = max(self.peak_w, abs(power_w))
        return verdict, segments

    def _interval(self, reading: Reading) -> tuple[Verdict, list[Segment]]:
        start_s, end_s, edges = reading.at - reading.interval_s, reading.at, self.edges
        slack_s = _JITTER * reading.interval_s
        index = bisect_left(edges, start_s - slack_s)
        if index % 2 and edges[index] <= start_s + slack_s:
            start_s = edges[index]
        energy_j = reading.value if self.signed else max(reading.value, 0.0)
        segments = self._uncovered(Segment(start_s, end_s, energy_j), slack_s)
        return "accepted" if segments else "duplicate", segments

    def _hold(self, at: float, power_w: float, hold_s: float) -> tuple[Verdict, list[Segment]]:
        times, powers = self.held_at, self.held_w
        index = bisect_left(times, at)
        if index < len(times) and times[index] == at:
            return "duplicate", []
        if index == 0 and len(times) >= _HISTORY:
            return "late", []
        before_s = times[index - 1] if index else -inf
        after_s = times[index] if index < len(times) else inf
        segments = []
        if (until_s := self._held_until(before_s, after_s, hold_s)) > at:
            segments.append(Segment(at, until_s, (power_w - powers[index - 1]) * (until_s - at)))
        if (until_s := self._held_until(before_s, at, hold_s)) > before_s:
            segments += self._uncovered(Segment(before_s, until_s, powers[index - 1] * (until_s - before_s)))
        if (until_s := self._held_until(at, after_s, hold_s)) > at:
            segments += self._uncovered(Segment(at, until_s, power_w * (until_s - at)))
        times.insert(index, at)
        powers.insert(index, power_w)
        del times[:-_HISTORY], powers[:-_HISTORY]
        return "accepted", segments

    def _held_until(self, at: float, next_at: float, hold_s: float) -> float:
        """Into a long silence only a supply is held. The others have the model to stand in for them."""
        if next_at - at <= hold_s:
            return next_at
        return at + hold_s if self.measures == "supply" and next_at - at <= _DEAD_S else at

    def _count(self, point: Point, limit: Limit) -> tuple[Verdict, list[Segment]] | None:
        counter = self.counter
        if counter is None:
            self.counter = Counter(point, point, point.at)
            return "accepted", []
        if point.at <= counter.latest_at:
            earlier = counter.precede(point, limit)
            return ("accepted", self._uncovered(earlier)) if earlier else ("duplicate", [])
        segments = counter.follow(point, limit)
        if segments is None:
            return None
        return "accepted", [part for segment in segments for part in self._uncovered(segment)]

    def _uncovered(self, segment: Segment, slack_s: float = 0.0) -> list[Segment]:
        """The parts of `segment` that are new, which then count as covered."""
        edges, start_s, end_s = self.edges, segment.start_s, segment.end_s
        index = bisect_left(edges, end_s - slack_s)
        if index < len(edges) and index % 2 == 0 and edges[index] <= end_s + slack_s:
            end_s = edges[index]
            segment = Segment(start_s, end_s, segment.energy_j)
        low, high = bisect_left(edges, start_s), bisect_right(edges, end_s)
        bounds = [start_s, *edges[low:high], end_s]
        gaps = zip(bounds[low % 2 :: 2], bounds[low % 2 + 1 :: 2], strict=False)
        parts = [Segment(start, end, segment.within(start, end)) for start, end in gaps if end > start]
        cover(edges, start_s, end_s)
        return parts


def cover(edges: list[float], start_s: float, end_s: float) -> None:
    """Add a span to a list of starts and ends. When the list grows too long, its oldest gap is closed."""
    low, high = bisect_left(edges, start_s), bisect_right(edges, end_s)
    edges[low:high] = [start_s] * (1 - low % 2) + [end_s] * (1 - high % 2)
    if len(edges) > _HISTORY:
        del edges[1:3]


def spans_within(edges: list[float], start_s: float, end_s: float) -> list[tuple[float, float]]:
    """The parts of a span that a list of starts and ends covers."""
    if end_s <= start_s:
        return []
    low, high = bisect_right(edges, start_s), bisect_left(edges, end_s)
    bounds = [start_s] * (low % 2) + edges[low:high] + [end_s] * (high % 2)
    return list(zip(bounds[::2], bounds[1::2], strict=True))


def _power_w(reading: Reading) -> float:
    return reading.value / (reading.interval_s if reading.kind == "energy_j" else 1.0)
