"""One source's readings, turned into segments that never count a moment twice."""

from bisect import bisect_left, bisect_right
from math import inf

from msgspec import Struct
from msgspec.structs import replace

from thinkwatt.energy.counter import Counter, Limit, Point
from thinkwatt.energy.readings import Reading, Segment, Verdict
from thinkwatt.errors import Refusal

UNRATED_POWER_W = 1e11
# Arrays exceed their rating for minutes at the edge of a cloud.
_HEADROOM = 1.5
# Gaps and overlaps within this share of an interval are the jitter of timestamps.
_JITTER = 0.1
_HISTORY = 1024


class Meter(Struct):
    """`edges` holds the start and end of each stretch of time that readings have covered."""

    edges: list[float] = []
    begins_s: float = inf
    latest_at: float = -inf
    power_w: float = 0.0
    period_s: float = 0.0
    held_at: list[float] = []
    held_w: list[float] = []
    counter: Counter | None = None

    def read(
        self, reading: Reading, rated_power_w: float | None, hold_s: float
    ) -> tuple[Verdict, list[Segment]]:
        """A held power lasts until the next reading, if that comes within `hold_s`."""
        limit_w = UNRATED_POWER_W if rated_power_w is None else rated_power_w * _HEADROOM
        if reading.kind == "counter_wh":
            result = self._count(Point(reading.at, reading.value), Limit(limit_w, rated_power_w is not None))
        elif abs(reading.value) > limit_w * (reading.interval_s if reading.kind == "energy_j" else 1.0):
            result = None
        elif reading.kind == "energy_j":
            result = self._interval(reading)
        else:
            result = self._hold(reading.at, max(reading.value, 0.0), hold_s)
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
            if reading.kind == "power_w":
                self.power_w = max(reading.value, 0.0)
            elif result[1]:
                last = result[1][-1]
                self.power_w = last.energy_j / (last.end_s - last.start_s)
            elif self.counter and self.counter.doubted:
                self.power_w = 0.0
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

    def _interval(self, reading: Reading) -> tuple[Verdict, list[Segment]]:
        start_s, end_s, edges = reading.at - reading.interval_s, reading.at, self.edges
        slack_s = _JITTER * reading.interval_s
        index = bisect_left(edges, start_s - slack_s)
        if index % 2 and edges[index] <= start_s + slack_s:
            start_s = edges[index]
        segments = self._uncovered(Segment(start_s, end_s, max(reading.value, 0.0)), slack_s)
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
        if after_s - before_s <= hold_s:
            segments.append(Segment(at, after_s, (power_w - powers[index - 1]) * (after_s - at)))
        else:
            if at - before_s <= hold_s:
                segments += self._uncovered(Segment(before_s, at, powers[index - 1] * (at - before_s)))
            if after_s - at <= hold_s:
                segments += self._uncovered(Segment(at, after_s, power_w * (after_s - at)))
        times.insert(index, at)
        powers.insert(index, power_w)
        del times[:-_HISTORY], powers[:-_HISTORY]
        return "accepted", segments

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
        edges[low:high] = [start_s] * (1 - low % 2) + [end_s] * (1 - high % 2)
        if len(edges) > _HISTORY:
            del edges[1:3]
        return parts
