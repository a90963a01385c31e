"""A circuit breaker, so that an outage costs a few requests a time-out and not every one."""

from dataclasses import dataclass
from math import inf


@dataclass(slots=True)
class Breaker:
    """Opens after `threshold` failures in a row. While open, one call goes through every `retry_s`."""

    threshold: int
    retry_s: float
    failures: int = 0
    next_try_at: float = -inf

    @property
    def is_open(self) -> bool:
        return self.failures >= self.threshold

    def allows(self, now: float) -> bool:
        if not self.is_open:
            return True
        if now < self.next_try_at:
            return False
        self.next_try_at = now + self.retry_s
        return True

    def succeeded(self) -> None:
        self.failures = 0

    def failed(self, now: float) -> None:
        self.failures += 1
        self.next_try_at = now + self.retry_s
