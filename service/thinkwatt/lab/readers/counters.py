"""Tell a meter's running total from energy per interval, and difference it without phantom energy."""

import re
from dataclasses import dataclass, field

import numpy as np

from thinkwatt.energy.counter import is_slight_fall, may_be_restart, takes_back_rise
from thinkwatt.energy.profile import Floats
from thinkwatt.lab.readers.common import DAY_S, HOUR_S, Ints, Notes, words

_LIFETIME = re.compile(
    r"\b(e?total\w*|tot|cumul\w*|accum\w*|lifetime|counter|meter\w*|reading|sum|state)\b|zahler|stand\b"
)
_DAILY = re.compile(r"\b(e?today|e?day|daily|tages\w*)\b")
_CONVINCING_RISES = 12
_LOOK_AHEAD = 100


def energy_kind(at_s: Floats, values: Floats, name: str, notes: Notes) -> str | None:
    """`counter`, `energy`, or None where the readings fit both."""
    phrase = " ".join(words(name))
    within_days = len(at_s) > 1 and np.diff(at_s).min() < DAY_S / 2
    named = bool(_LIFETIME.search(phrase) or (within_days and _DAILY.search(phrase)))
    kind = _by_shape(at_s, values, named)
    few = np.count_nonzero(np.diff(values) > 0) < _CONVINCING_RISES
    if kind == "counter" and few:
        notes.assume("the few readings look like a running total; if they are not, pass --kind energy")
    elif kind == "energy" and values.any() and (named or np.ptp(values) == 0):
        notes.assume(
            "the readings do not climb, so each is one interval's energy; if not, pass --kind counter"
        )
    return kind


def _by_shape(at_s: Floats, values: Floats, named: bool) -> str | None:
    """Energy per interval falls about as often and as far as it rises.

    A counter falls only by a small dip, or sharply to near zero after a long climb.
    """
    steps = np.diff(values)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if not rises:
        return None if named and not falls and values.any() else "energy"
    # However often a meter reads zero, its other readings climb by steps far smaller than themselves.
    between = np.diff(values[values > 0])
    climbs = between[between > 0]
    far_from_zero = bool(climbs.size and np.median(values[values > 0]) > 20 * np.median(climbs))
    if far_from_zero and len(climbs) >= (2 if named else 6) and between.min() >= 0:
        return "counter"
    gentle = 2 * np.minimum(values[1:], values[:-1]) >= np.maximum(values[1:], values[:-1])
    up, down = steps[gentle & (steps > 0)], -steps[gentle & (steps < 0)]
    drops = falls - len(down)
    steady = down.sum() <= 0.1 * up.sum() or len(down) <= 0.1 * len(up)
    if steady and (3 * drops <= rises or (drops <= rises / 2 and (named or far_from_zero))):
        # A few rising readings, or one morning's, may as well be the sun coming up.
        rests = np.count_nonzero((steps == 0) & (values[1:] > 0)) >= 3
        long = at_s[-1] - at_s[0] >= 18 * HOUR_S and rises >= (4 if rests else _CONVINCING_RISES)
        return "counter" if named or long or far_from_zero or rises >= 100 else None
    if falls <= rises / 2 and (named or np.median(values) > 200 * np.median(np.abs(steps[steps != 0]))):
        return "counter" if named and far_from_zero else None
    return "energy" if falls >= rises / 4 else None


@dataclass(slots=True)
class _Meter:
    """Readings, what an ordinary rise is among them, and the readings at which each kind of fault showed."""

    at_s: list[float]
    values: list[float]
    rise: float
    rate: float
    faults: dict[str, list[int]] = field(default_factory=dict)

    def note(self, fault: str, index: int) -> None:
        self.faults.setdefault(fault, []).append(index)

    def could_gain(self, amount: float, seconds: float, margin: float) -> bool:
        return amount <= margin * max(self.rise, self.rate * seconds)

    def is_dip(self, index: int, level: float, floor: float) -> bool:
        """Whether a reading is a little below `level`, and not the start of a climb from a lower total."""
        value = self.values[index]
        if not is_slight_fall(level, value) or not self.could_gain(level - value, DAY_S / 10, 10):
            return False
        if takes_back_rise(min(floor, level - self.rise), level, value):
            return True
        following = next(
            (each for each in self.values[index + 1 : index + _LOOK_AHEAD] if each != value), level
        )
        return not value < following < level

    def return_from(self, start: int, level: float) -> int | None:
        """The reading that jumps back to about `level`, if those from `start` are only an excursion."""
        away = self.values[start] - level
        for index in range(start + 1, len(self.values)):
            value = self.values[index]
            if abs(value - self.values[start]) > abs(away) / 2 or (
                away < 0 and value < self.values[index - 1] / 2
            ):
                jumped = abs(value - self.values[index - 1]) > abs(away) / 2
                back = value >= level - min(self.rise, 0.01 * level) and (
                    away < 0 or value < self.values[start]
                )
                brief = self.at_s[index] - self.at_s[start] <= 3 * HOUR_S and value - level < abs(away)
                return index if jumped and back and (brief or abs(away) > 3 * self.rise) else None
        return None


_RESET = "carried the total over a counter reset"
_DIP = "held the counter through a dip"
_EXCURSION = "left out counter readings that jumped away and came back"
_JUMP = "credited nothing for a counter jump that no supply explains"


def difference(at_s: Floats, values: Floats, lines: Ints, notes: Notes) -> tuple[Floats, Floats]:
    """Interval edges, and the energy between them."""
    steps = np.diff(values)
    rising = steps > 0
    # Zeros are often faults, and the rise out of one says nothing about the supply.
    ordinary = rising & (values[:-1] > steps) if (rising & (values[:-1] > steps)).sum() >= 2 else rising
    rise, rate = (
        float(np.quantile(each[ordinary], 0.9, method="lower")) if ordinary.any() else 0.0
        for each in (steps, steps / np.diff(at_s))
    )
    meter = _Meter(at_s.tolist(), values.tolist(), rise, rate)
    kept, gains = _walk(meter, None)
    resets = np.array(meter.faults.get(_RESET, []), dtype=np.int64)
    if len(resets) >= 2 and np.quantile(np.diff(at_s[resets]), 0.5, method="lower") < 2.5 * DAY_S:
        sharpest = resets[np.argmin(at_s[resets] - at_s[resets - 1])]
        meter.faults.clear()
        kept, gains = _walk(meter, float(at_s[sharpest - 1 : sharpest + 1].mean()))
    for fault, indices in meter.faults.items():
        notes.repair(fault, lines[indices])
    return at_s[kept], np.array(gains, dtype=np.float64)


def _walk(meter: _Meter, reset_s: float | None) -> tuple[list[int], list[float]]:
    """The readings kept and the gain up to each. `reset_s` is one reset of a counter that resets daily."""
    kept, gains = [0], []
    level, moved_s = meter.values[0], meter.at_s[0]
    index, floor, rolled_back = 1, level, 0.0
    while index < len(meter.values):
        value, now_s = meter.values[index], meter.at_s[index]
        gain, silent_s = value - level, now_s - meter.at_s[kept[-1]]
        dip = meter.is_dip(index, level, floor)
        # A daily counter has reset during a long silence, even if it is higher than before.
        unseen_reset = (
            reset_s is not None and gain != 0 and silent_s >= max(6 * HOUR_S, (now_s - reset_s) % DAY_S)
        )
        fell, leapt = gain < 0 and not dip, not meter.could_gain(gain, now_s - moved_s, 100 if level else 10)
        steep = leapt or (level > 0 and not meter.could_gain(gain, silent_s, 5))
        if (fell or steep) and not unseen_reset and (back := meter.return_from(index, level)):
            meter.note(_EXCURSION, index)
            index = back
            continue
        if fell or leapt or unseen_reset:
            reset = unseen_reset or (may_be_restart(level, value) and meter.could_gain(value, silent_s, 3))
            meter.note(_RESET if reset else _JUMP, index)
            rolled_back = level - value if is_slight_fall(level, value) else 0.0
            gain, level = value if reset else 0.0, value
        elif gain >= rolled_back > 0 and not meter.could_gain(gain, silent_s, 2):
            # The total has leapt back by as much as it fell.
            gain, level, rolled_back = gain - rolled_back, value, 0.0
        elif dip and meter.values[index - 1] >= level:
            meter.note(_DIP, index)
        if gain > 0:
            floor, level, moved_s = value - gain, value, now_s
        kept.append(index)
        gains.append(max(gain, 0.0))
        index += 1
    return kept, gains
