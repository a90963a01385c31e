"""How many tasks hold a capped model, or a server, in each second to come.

A waiting task holds its place from its `start_by`, since it starts then whether or not the service is
up. That is what keeps both the cap and the deadline.
"""

from math import ceil, floor

import numpy as np
from numpy.typing import NDArray

MAX_WAIT_S = 30 * 86_400.0
_MAX_HOLD_S = 86_400.0
_MOST_STRETCHES = 32


class Occupancy:
    """`limit` is the most places that waiting tasks may fill up to."""

    def __init__(self, limit: int, now: float) -> None:
        self.limit = limit
        self._first = floor(now)
        self._held = np.zeros(0, np.int32)
        # Stretches of seconds from which a hold of some length was found not to fit, by that length and
        # by the order of magnitude of the slack. They only spare searching a packed queue again.
        self._packed: dict[tuple[int, int], tuple[int, int]] = {}

    def advance(self, now: float) -> None:
        passed = floor(now) - self._first
        if passed > 0:
            self._first, self._held = self._first + passed, self._held[passed:]

    def add(self, start_s: float, hold_s: float, count: int = 1) -> None:
        missing = _end(start_s, hold_s) - self._first - len(self._held)
        if missing > 0:
            self._held = np.concatenate([self._held, np.zeros(missing + 4096, np.int32)])
        self._over(start_s, hold_s)[:] += count
        if count < 0:
            end = ceil(start_s + hold_s)
            for key, (first, last) in self._packed.items():
                if first < end and start_s - 1.0 < last + key[0]:
                    self._packed[key] = end, last

    def peak(self, start_s: float, hold_s: float) -> int:
        return int(self._over(start_s, hold_s).max(initial=0))

    def room(self, start_s: float, hold_s: float) -> int:
        return self.limit - self.peak(start_s, hold_s)

    def latest_start(self, now: float, latest_s: float, hold_s: float) -> float | None:
        """The latest time after `now`, up to `latest_s`, from which there is room for `hold_s`."""
        if self.room(latest_s, hold_s) > 0:
            return latest_s
        length = ceil(min(hold_s, _MAX_HOLD_S))
        earliest, latest = floor(now) + 1, floor(latest_s)
        last, reach, start = latest, 16 * length, None
        known = [stretch for key, stretch in self._packed.items() if key[0] <= length]
        while start is None:
            last = min([last, *(low - 1 for low, high in known if low <= last <= high)])
            if last < earliest:
                break
            first = max(earliest, last - reach, *(high + 1 for _, high in known if high < last))
            if (starts := self._starts(first, last, length)).size:
                start = last = int(starts[-1])
            else:
                last, reach = first - 1, reach * 4
        if len(self._packed) >= _MOST_STRETCHES:
            del self._packed[max(self._packed)]
        self._packed[length, (latest - earliest).bit_length()] = last + 1, latest
        return None if start is None else float(start)

    def wait_s(self, now: float, hold_s: float, headroom: int = 0) -> float:
        """How long until there is room for `hold_s`, if no task settles early; at most an hour."""
        starts = self._starts(floor(now) + 1, floor(now) + 3600, ceil(min(hold_s, _MAX_HOLD_S)) + 1, headroom)
        return float(starts[0]) - now if starts.size else 3600.0

    def _starts(self, first: int, last: int, length: int, headroom: int = 0) -> NDArray[np.int64]:
        """The earliest and the latest second, from `first` to `last`, that begins `length` with room."""
        full = np.flatnonzero(self._cells(first, last + length) >= self.limit + headroom)
        walls = np.concatenate([[-1], full, [last + length - first]])
        gaps = np.flatnonzero(np.diff(walls) > length)
        return np.concatenate([first + walls[gaps[:1]] + 1, first + walls[gaps[-1:] + 1] - length])

    def _over(self, start_s: float, hold_s: float) -> NDArray[np.int32]:
        return self._cells(floor(start_s), _end(start_s, hold_s))

    def _cells(self, first: int, end: int) -> NDArray[np.int32]:
        """Cut short where nothing is held from then on."""
        return self._held[max(first - self._first, 0) : max(end - self._first, 0)]


def _end(start_s: float, hold_s: float) -> int:
    return ceil(start_s + min(hold_s, _MAX_HOLD_S))
