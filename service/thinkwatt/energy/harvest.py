"""All of a site's sources: what they measure, how far their readings reach, and the paper's R_t."""

from math import inf

import numpy as np
from msgspec import Struct

from thinkwatt.energy.meter import Meter
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.readings import Fault, Measures, Reading, Segment, Verdict
from thinkwatt.errors import Refusal

MAX_SOURCES = 256
MAX_SERIES = 256
# A series that has been silent for this long is no longer part of its source.
_SERIES_KEPT_S = 86_400.0
# A meter's power is acted on for two of its own periods and this much more.
_GRACE_S = 120.0


class Sources(Struct, frozen=True):
    """The declared sources, each with its rated power if known, and how long a source may be silent.

    A source that is not in `measures` measures supply.
    """

    rated_power_w: dict[str, float | None] = {}
    stale_after_s: float = 3600.0
    measures: dict[str, Measures] = {}
    own_stale_after_s: dict[str, float] = {}

    def stale_s(self, source: str) -> float:
        return self.own_stale_after_s.get(source, self.stale_after_s)

    def is_fresh(self, source: str, meter: Meter, now: float) -> bool:
        """Whether the meter's power is recent enough to act on. One with its own limit may be slow."""
        usual_s = min(2.0 * meter.period_s + _GRACE_S, self.stale_after_s)
        return now - meter.latest_at <= self.own_stale_after_s.get(source, usual_s)


class SourceReport(Struct, frozen=True):
    """A declared source that has never reported is stale, and has no figures."""

    name: str
    latest_at: float | None = None
    age_s: float | None = None
    stale: bool = True
    power_w: float | None = None
    measures: Measures = "supply"
    fault: Fault | None = None


class Harvest(Struct):
    """`unsettled` holds the supply's segments that the ledger has not passed yet.

    `charges` are the battery readings that are believed, and `doubted_charges` later ones that are not.
    """

    meters: dict[str, Meter] = {}
    charges: dict[str, Reading] = {}
    unsettled: list[Segment] = []
    doubted_charges: dict[str, Reading] = {}

    def read(self, reading: Reading, sources: Sources, now: float) -> tuple[Verdict, list[Segment]]:
        source, key = reading.source, meter_key(reading)
        if (meter := self.meters.get(key)) is None:
            self._make_room(source, sources, now)
            meter = Meter(measures=sources.measures.get(source, "supply"))
            if reading.series:
                self._make_room_for_series(source, sources, now)
                meter.source = source
        result = meter.read(reading, sources.rated_power_w.get(source), sources.stale_s(source))
        self.meters[key] = meter
        return result

    def configure(self, sources: Sources) -> None:
        """A source that now measures something else starts afresh."""
        self.meters = {
            key: meter
            for key, meter in self.meters.items()
            if meter.measures == sources.measures.get(meter.source or key, "supply")
        }

    def live(self, measures: Measures, sources: Sources, now: float) -> list[tuple[str, Meter]]:
        """The meters that are not stale, each with the name of its source."""
        return [
            (meter.source or key, meter)
            for key, meter in self.meters.items()
            if meter.measures == measures and now - meter.latest_at <= sources.stale_s(meter.source or key)
        ]

    def whole_power_w(self, measures: Measures, sources: Sources, now: float) -> float | None:
        """The latest power of the load or the grid, if every source that measures it is fresh.

        A counter that is in doubt shows no power, which is not to say that none flows.
        """
        fresh = [each for each in self.live(measures, sources, now) if sources.is_fresh(*each, now)]
        if any(meter.counter and meter.counter.doubted for _, meter in fresh):
            return None
        if not fresh or len({name for name, _ in fresh}) < list(sources.measures.values()).count(measures):
            return None
        return sum(meter.power_w for _, meter in fresh)

    def coverage(
        self, measures: Measures, sources: Sources, span_s: tuple[float, float]
    ) -> list[list[tuple[float, float]]]:
        """For each meter that should cover the span, the parts that it does."""
        start_s, end_s = span_s
        spans, unheard = [], {name for name, each in sources.measures.items() if each == measures}
        for key, meter in self.meters.items():
            if meter.measures != measures:
                continue
            own = meter.covered(start_s, end_s)
            if own or not meter.source or meter.begins_s < end_s < meter.latest_at + _SERIES_KEPT_S:
                spans.append(own)
                unheard.discard(meter.source or key)
        return spans + [[] for _ in unheard]

    def measured_charge_j(self, reading: Reading, sources: Sources, now: float) -> float:
        """The site's charge by this reading, with the latest of its other batteries that are not stale."""
        self._make_room(reading.source, sources, now)
        return reading.value + sum(
            other.value
            for other in self.charges.values()
            if other.source != reading.source and reading.at - other.at <= sources.stale_s(other.source)
        )

    def _make_room(self, source: str, sources: Sources, now: float) -> None:
        if source in self.meters or source in self.charges or source in sources.rated_power_w:
            return
        latest = self.latest_at()
        if len(latest) >= MAX_SOURCES:
            oldest = min(latest, key=latest.__getitem__)
            if now - latest[oldest] <= sources.stale_s(oldest):
                raise Refusal("too_many_sources", f"source: a site has at most {MAX_SOURCES} live sources")
            self.meters.pop(oldest, None)
            self.charges.pop(oldest, None)
            self.doubted_charges.pop(oldest, None)

    def _make_room_for_series(self, source: str, sources: Sources, now: float) -> None:
        latest = {key: meter.latest_at for key, meter in self.meters.items() if meter.source == source}
        if len(latest) >= MAX_SERIES:
            oldest = min(latest, key=latest.__getitem__)
            if now - latest[oldest] <= sources.stale_s(source):
                raise Refusal("too_many_sources", f"source {source!r} has over {MAX_SERIES} live series")
            del self.meters[oldest]

    def latest_at(self) -> dict[str, float]:
        latest = {name: reading.at for name, reading in (self.charges | self.doubted_charges).items()}
        for key, meter in self.meters.items():
            name = meter.source or key
            latest[name] = max(meter.latest_at, latest.get(name, -inf))
        return latest

    def report(self, sources: Sources, now: float) -> list[SourceReport]:
        meters: dict[str, list[Meter]] = {}
        for key, meter in self.meters.items():
            meters.setdefault(meter.source or key, []).append(meter)
        reports = {
            name: SourceReport(name, measures=sources.measures.get(name, "supply"))
            for name in sources.rated_power_w
        }
        for name, at in self.latest_at().items():
            own = [each for each in meters.get(name, []) if at - each.latest_at <= sources.stale_s(name)]
            faults: list[Fault] = [each.fault for each in own if each.fault]
            if name in self.doubted_charges:
                faults.append("doubted_reading")
            reports[name] = SourceReport(
                name,
                latest_at=at,
                age_s=max(now - at, 0.0),
                stale=now - at > sources.stale_s(name),
                power_w=sum(each.power_w for each in own) if own else None,
                measures=sources.measures.get(name, "supply"),
                fault=faults[0] if faults else None,
            )
        return list(reports.values())

    def known_until(self, settled_s: float, origin_s: float, sources: Sources, now: float) -> float:
        """How far every source that is not stale has reported; nothing stays unknown past its limit."""
        live, heard = [], set(self.charges)
        for key, meter in self.meters.items():
            heard.add(name := meter.source or key)
            if meter.latest_at >= (overdue_s := now - sources.stale_s(name)):
                live.append(meter.known_until(max(settled_s, overdue_s)))
        if any(origin_s >= now - sources.stale_s(name) for name in sources.rated_power_w.keys() - heard):
            return settled_s
        if live:
            return min(now, *live)
        wait_s = max(
            map(sources.stale_s, heard | sources.rated_power_w.keys()), default=sources.stale_after_s
        )
        return min(now, max([settled_s, now - wait_s, *(reading.at for reading in self.charges.values())]))

    def guessed(self, since_s: float, sources: Sources, now: float) -> list[Segment]:
        """Each live supply meter's latest power, over the time that its readings have not covered."""
        guesses = []
        for _, meter in self.live("supply", sources, now):
            bounds = [meter.begins_s, *meter.edges, inf]
            for start_s, end_s in zip(bounds[-2::-2], bounds[::-2], strict=True):
                if end_s <= since_s:
                    break
                start_s, end_s = max(start_s, since_s), min(end_s, now)
                if end_s > start_s:
                    guesses.append(Segment(start_s, end_s, meter.power_w * (end_s - start_s)))
        return guesses

    def power_w(self, sources: Sources, now: float) -> float:
        return sum(meter.power_w for _, meter in self.live("supply", sources, now))


def meter_key(reading: Reading) -> str:
    return f"{reading.source}\0{reading.series}" if reading.series else reading.source


def by_slot(segments: list[Segment], first: int, last: int, slot_s: float) -> Floats:
    """The energy of `segments` in each slot from `first` up to `last`."""
    energy_j = np.zeros(last - first)
    for segment in segments:
        low = max(int(segment.start_s // slot_s), first)
        high = min(int(segment.end_s // slot_s), last - 1)
        if high >= low:
            energy_j[low - first] += segment.within(low * slot_s, (low + 1) * slot_s)
        if high > low:
            energy_j[high - first] += segment.within(high * slot_s, (high + 1) * slot_s)
            energy_j[low + 1 - first : high - first] += (
                segment.energy_j * slot_s / (segment.end_s - segment.start_s)
            )
    return energy_j
