"""Why a source gave no reading, counted in full and logged sparingly."""

import logging
from collections.abc import Callable
from math import inf
from time import monotonic
from typing import Literal, get_args

Reason = Literal["unreachable", "denied", "no_value", "bad_value", "stale", "refused", "internal_error"]

_QUIET_S = 600.0

logger = logging.getLogger(__name__)


class Failure(Exception):
    """`detail` goes to the log, so it must hold no credential."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class Failures:
    """One source's failures. Each reason is logged at most once in ten minutes, even if it comes and goes."""

    def __init__(self, source: str, clock: Callable[[], float] = monotonic) -> None:
        self.counts: dict[str, int] = dict.fromkeys(get_args(Reason), 0)
        self._source, self._clock = source, clock
        self._logged_at: dict[str, float] = {}
        self._owes_recovery = False

    def add(self, failure: Failure) -> None:
        reason, now = failure.reason, self._clock()
        self.counts[reason] += 1
        if now - self._logged_at.get(reason, -inf) >= _QUIET_S:
            self._logged_at[reason], self._owes_recovery = now, True
            logger.warning(
                "source %r: %s (%s, %d so far)", self._source, failure, reason, self.counts[reason]
            )

    def recovered(self) -> None:
        if self._owes_recovery:
            self._owes_recovery = False
            logger.info("source %r gives readings again", self._source)


def quoted(value: object) -> str:
    """Outside text, made safe for one line of the log."""
    text = repr(value)
    return text if len(text) <= 200 else f"{text[:200]}…"
