"""All of a site's sources: how far their readings reach, and the paper's R_t."""

from math import inf

import numpy as np
from msgspec import Struct

from thinkwatt.energy.meter import Meter
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.readings import Reading, Segment, Verdict
from thinkwatt.errors import Refusal

MAX_SOURCES = 256


class Sources(Struct, frozen=True):
    """The declared sources, each with its rated power if known, and how long any source may be silent."""

    rated_power_w: dict[str, float | None] = {}
    stale_after_s: float = 3600.0


class SourceReport(Struct, frozen=True):
    """A declared source that has never reported is stale, and has no figures."""

    name: str
    latest_at: float | None = None
    age_s: float | None = None
    stale: bool = True
    power_w: float | None = None


class Harvest(Struct):
    """`unsettled` holds the segments that the ledger has not passed yet; `charges`, battery readings."""

    meters: dict[str, Meter] = {}
    charges: dict[str, Reading] = {}
    unsettled: list[Segment] = []

    def read(self, reading: Reading, sources: Sources, now: float) -> tuple[Verdict, list[Segment]]:
        meter = self.meters.get(reading.source) or Meter()
        self._make_room(reading.source, sources, now)
        result = meter.read(reading, sources.rated_power_w.get(reading.source), sources.stale_after_s)
        self.meters[reading.source] = meter
        return result

    def measured_charge_j(self, reading: Reading, sources: Sources, now: float) -> float:
        """The site's charge by this reading, with the latest of its other batteries that are not stale."""
        self._make_room(reading.source, sources, now)
        return reading.value + sum(
            other.value
            for other in self.charges.values()
            if other.source != reading.source and reading.at - other.at <= sources.stale_after_s
        )

    def _make_room(self, source: str, sources: Sources, now: float) -> None:
        if source in self.meters or source in self.charges or source in sources.rated_power_w:
            return
        latest = self.latest_at()
        if len(latest) >= MAX_SOURCES:
            oldest = min(latest, key=latest.__getitem__)
            if now - latest[oldest] <= sources.stale_after_s:
                raise Refusal("too_many_sources", f"source: a site has at most {MAX_SOURCES} live sources")
            self.meters.pop(oldest, None)
            self.charges.pop(oldest, None)

    def latest_at(self) -> dict[str, float]:
        latest = {name: reading.at for name, reading in self.charges.items()}
        for name, meter in self.meters.items():
            latest[name] = max(meter.latest_at, latest.get(name, -inf))
        return latest

    def report(self, sources: Sources, now: float) -> list[SourceReport]:
        reports = {name: SourceReport(name) for name in sources.rated_power_w}
        for name, at in self.latest_at().items():
            meter = self.meters.get(name)
            stale = now - at > sources.stale_after_s
            reports[name] = SourceReport(
                name, at, max(now - at, 0.0), stale, meter.power_w if meter else None
            )
        return list(reports.values())

    def known_until(self, settled_s: float, origin_s: float, sources: Sources, now: float) -> float:
        """How far every source that is not stale has reported; nothing stays unknown past the limit."""
        overdue_s = now - sources.stale_after_s
        since_s = max(settled_s, overdue_s)
        if origin_s >= overdue_s and sources.rated_power_w.keys() - self.meters.keys() - self.charges.keys():
            return since_s
        live = [meter.known_until(since_s) for meter in self.meters.values() if meter.latest_at >= overdue_s]
        if live:
            return min(now, *live)
        return min(now, max([since_s, *(reading.at for reading in self.charges.values())]))

    def guessed(self, since_s: float, sources: Sources, now: float) -> list[Segment]:
        """Each live meter's latest power, over the time that its readings have not covered."""
        guesses = []
        for meter in self.meters.values():
            if now - meter.latest_at <= sources.stale_after_s:
                bounds = [meter.begins_s, *meter.edges, inf]
                for start_s, end_s in zip(bounds[-2::-2], bounds[::-2], strict=True):
                    if end_s <= since_s:
                        break
                    start_s, end_s = max(start_s, since_s), min(end_s, now)
                    if end_s > start_s:
                        guesses.append(Segment(start_s, end_s, meter.power_w * (end_s - start_s)))
        return guesses

    def power_w(self, sources: Sources, now: float) -> float:
        return sum(
            each.power_w for each in self.meters.values() if now - each.latest_at <= sources.stale_after_s
        )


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
