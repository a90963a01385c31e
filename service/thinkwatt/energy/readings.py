"""What a meter reports, and the energy that follows from it."""

from typing import Literal

from msgspec import Struct

Kind = Literal["energy_j", "power_w", "counter_wh", "battery_j"]
Measures = Literal["supply", "load", "grid"]
Fault = Literal["reversed_sign", "doubted_reading"]
Verdict = Literal["accepted", "duplicate", "late"]


class Reading(Struct, frozen=True, gc=False, array_like=True):
    """`value` is in the unit that `kind` names. `interval_s` goes with `energy_j`, and ends at `at`.

    `series` tells apart the meters that add up to one source, such as the GPUs behind one query.
    """

    source: str
    at: float
    kind: Kind
    value: float
    interval_s: float = 0.0
    series: str = ""


class Segment(Struct, frozen=True, gc=False, array_like=True):
    """Energy at steady power. It is negative for an export, and when it corrects an earlier segment."""

    start_s: float
    end_s: float
    energy_j: float

    def within(self, start_s: float, end_s: float) -> float:
        overlap_s = min(end_s, self.end_s) - max(start_s, self.start_s)
        return self.energy_j * overlap_s / (self.end_s - self.start_s) if overlap_s > 0.0 else 0.0
