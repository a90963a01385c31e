"""The wall clock, made safe to keep accounts by.

Site time cannot go back, and what a leap forward releases, expires and charges cannot be undone. So a
large step of the wall clock is doubted at first, and site time goes on by the machine's steady clock.
"""

import logging
import time
from collections.abc import Callable
from functools import partial

from thinkwatt.dispatch.times import MAX_LEAP_S
from thinkwatt.errors import InputError

SMALL_STEP_S = 60.0
DOUBT_S = 600.0
MAX_DOWNTIME_S = 366 * 86_400.0
# After a step back, site time runs at this speed until the wall clock has caught up with it.
_SLOW = 0.9

# Linux's monotonic clock stops while the machine is suspended.
_steady = partial(time.clock_gettime, getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))

logger = logging.getLogger(__name__)


class WallClock:
    """`offset_s` is how far the wall clock was ahead of the latest answer."""

    def __init__(self, wall: Callable[[], float] = time.time, steady: Callable[[], float] = _steady) -> None:
        self.offset_s = 0.0
        self._wall, self._steady = wall, steady
        self._latest, self._ticks = wall(), steady()
        self._doubted: tuple[float, float] | None = None

    def now(self, not_before: float | None) -> float:
        """Never earlier than the last answer or than `not_before`, and never standing still."""
        wall, ticks = self._wall(), self._steady()
        passed_s, floor = ticks - self._ticks, not_before or 0.0
        expected = max(self._latest + passed_s, floor)
        if abs(wall - expected) <= SMALL_STEP_S:
            if self._doubted is not None:
                logger.warning("the wall clock and the site's agree again")
                self._doubted = None
        elif self._doubt(wall - expected, ticks):
            self._latest, self._ticks, self.offset_s = expected, ticks, wall - expected
            return expected
        self._latest, self._ticks = max(wall, self._latest + _SLOW * passed_s, floor), ticks
        self.offset_s = wall - self._latest
        return self._latest

    def _doubt(self, step_s: float, ticks: float) -> bool:
        since, before_s = self._doubted or (ticks, 0.0)
        if self._doubted is None or abs(step_s - before_s) > SMALL_STEP_S:
            since = ticks
            logger.error(
                "the wall clock is %.0f s %s the site's, which keeps its own pace %s",
                abs(step_s),
                "ahead of" if step_s > 0 else "behind",
                f"unless that lasts {DOUBT_S:g} s" if abs(step_s) <= MAX_LEAP_S else "until a restart",
            )
        self._doubted = since, step_s
        return ticks - since < DOUBT_S or abs(step_s) > MAX_LEAP_S


def check_start(wall: float, site_now: float | None, store_now: float | None) -> None:
    """Refuse to start on a clock that is more likely wrong than right."""
    advice = "set the clock, or pass --trust-clock if it is right, since site time can never go back"
    if store_now is not None and wall > store_now + SMALL_STEP_S:
        raise InputError(f"this machine's clock is {wall - store_now:.0f} s ahead of Redis's; {advice}")
    if site_now is not None and wall > site_now + MAX_DOWNTIME_S:
        days = (wall - site_now) / 86_400
        raise InputError(f"this machine's clock is {days:.0f} days past the site's last event; {advice}")
