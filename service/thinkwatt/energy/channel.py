"""The load or the grid: what its meters measured, and where the model stood in for them."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from thinkwatt.energy.harvest import by_slot
from thinkwatt.energy.meter import cover
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.readings import Segment

_HISTORY, _STRETCH_S = 256, 300.0
# Covers the rounding of a Unix time, as a share of the shortest slot.
_ROUNDING = 1e-4


@dataclass(frozen=True, slots=True)
class Metered:
    """By slot: the measured energy, and the shares of the slot that `every` meter and `some` meter covers."""

    energy_j: Floats
    every: Floats
    some: Floats

    def weights(self) -> tuple[Floats, Floats, Floats]:
        """The measured energy as if for a whole slot, and the shares that no meter and only some cover."""
        rate_j = np.maximum(self.energy_j, 0.0) / np.maximum(self.some, _ROUNDING)
        return rate_j, 1.0 - self.some, self.some - self.every

    def stand_in_j(self, modelled_j: Floats) -> Floats:
        """What the model adds: all its energy where no meter reports, and its excess where only some do."""
        rate_j, unmetered, partly = self.weights()
        return modelled_j * unmetered + np.maximum(modelled_j - rate_j, 0.0) * partly


def shares(coverage: list[list[tuple[float, float]]], first: int, last: int, slot_s: float) -> Floats:
    """The share of each slot that each meter covers; meters that cover the same spans share a row."""
    rows = np.array(
        [
            by_slot(
                [Segment(start, end, (end - start) / slot_s) for start, end in spans], first, last, slot_s
            )
            for spans in set(map(tuple, coverage)) or [()]
        ]
    )
    return np.where(rows > 1.0 - _ROUNDING, 1.0, rows)


class Channel(Struct):
    """`metered` holds the start and end of each settled stretch that every meter covered.

    `stand_ins` is what the model booked in the others, so that a late reading can take its place.
    """

    unsettled: list[Segment] = []
    metered: list[float] = []
    stand_ins: list[Segment] = []

    def by_slot(
        self, coverage: list[list[tuple[float, float]]], first: int, last: int, slot_s: float
    ) -> Metered:
        rows = shares(coverage, first, last, slot_s)
        return Metered(by_slot(self.unsettled, first, last, slot_s), rows.min(axis=0), rows.max(axis=0))

    def settle(self, metered: Metered, stand_in_j: Floats, first: int, slot_s: float) -> None:
        for start, end, whole in runs(metered.every == 1.0):
            start_s, end_s = (first + start) * slot_s, (first + end) * slot_s
            if whole:
                cover(self.metered, start_s, end_s)
                continue
            energy_j = stand_in_j[start:end].sum().item()
            if (
                self.stand_ins
                and start_s == self.stand_ins[-1].end_s < self.stand_ins[-1].start_s + _STRETCH_S
            ):
                earlier = self.stand_ins.pop()
                start_s, energy_j = earlier.start_s, energy_j + earlier.energy_j
            self.stand_ins.append(Segment(start_s, end_s, energy_j))
        self._shorten()
        end_s = (first + len(stand_in_j)) * slot_s
        self.unsettled = [each for each in self.unsettled if each.end_s > end_s]

    def amend(self, at: float, change_j: float) -> None:
        """The model's energy has changed in the latest stretch that it stood in for by `at`."""
        for index in reversed(range(len(self.stand_ins))):
            each = self.stand_ins[index]
            if each.start_s <= at:
                self.stand_ins[index] = Segment(each.start_s, each.end_s, each.energy_j + change_j)
                return

    def replace_stand_in(self, late: Segment, complete: bool) -> float:
        """How much a late reading changes what was booked for its time.

        Until the time is `complete`, the model still stands in for other meters, and so keeps its excess.
        """
        parts = [each.within(late.start_s, late.end_s) for each in self.stand_ins]
        stood_j = sum(parts)
        replaced_j = stood_j if complete else min(stood_j, max(late.energy_j, 0.0))
        share, kept = replaced_j / stood_j if stood_j else 0.0, []
        for each, part_j in zip(self.stand_ins, parts, strict=True):
            if not part_j:
                kept.append(each)
                continue
            start_s, end_s = max(each.start_s, late.start_s), min(each.end_s, late.end_s)
            pieces = (
                Segment(each.start_s, start_s, each.within(each.start_s, start_s)),
                Segment(start_s, end_s, part_j * (1.0 - share)),
                Segment(end_s, each.end_s, each.within(end_s, each.end_s)),
            )
            kept += [piece for piece in pieces if piece.energy_j]
        self.stand_ins = kept
        self._shorten()
        if complete:
            cover(self.metered, late.start_s, late.end_s)
        return late.energy_j - replaced_j

    def _shorten(self) -> None:
        """The oldest stretches merge, so their energy is kept and only its timing blurs."""
        while len(self.stand_ins) > _HISTORY:
            one, other = self.stand_ins[:2]
            self.stand_ins[:2] = [Segment(one.start_s, other.end_s, one.energy_j + other.energy_j)]


def runs(mask: NDArray[np.bool_]) -> list[tuple[int, int, bool]]:
    """The start, the end and the value of each run of equal values."""
    edges = [0, *(np.flatnonzero(mask[1:] != mask[:-1]) + 1).tolist(), len(mask)]
    return [(start, end, bool(mask[start])) for start, end in pairwise(edges) if end > start]
