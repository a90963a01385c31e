"""The wall clock, made safe to keep accounts by."""

import time

# After a step back, site time runs at this speed until the wall clock has caught up with it.
_SLOW = 0.9


class WallClock:
    def __init__(self) -> None:
        self._latest = time.time()
        self._ticks = time.monotonic()

    def now(self, not_before: float | None) -> float:
        """Never earlier than the last answer or than `not_before`, and never standing still."""
        ticks = time.monotonic()
        self._latest = max(time.time(), self._latest + _SLOW * (ticks - self._ticks), not_before or 0.0)
        self._ticks = ticks
        return self._latest
