"""What the generator counts while it sends."""

from collections import Counter
from dataclasses import dataclass, field
from math import ceil, log
from time import monotonic

_PERCENTILES = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "p99.9": 0.999, "max": 1.0}
_BUCKET = 1.01
_SHORTEST_S = 1e-6


class Latencies:
    """A histogram with buckets 1 % wide, so that a run of any length takes little memory."""

    def __init__(self) -> None:
        self._counts = Counter[int]()
        self._longest_s = 0.0

    def add(self, seconds: float) -> None:
        self._counts[ceil(log(max(seconds, _SHORTEST_S), _BUCKET))] += 1
        self._longest_s = max(self._longest_s, seconds)

    def percentiles(self) -> dict[str, float]:
        """By nearest rank, at most 1 % too high. Empty if nothing was added."""
        found: dict[str, float] = {}
        seen, total = 0, self._counts.total()
        for bucket, count in sorted(self._counts.items()):
            seen += count
            for name, share in _PERCENTILES.items():
                if seen >= share * total - 1e-9:
                    found.setdefault(name, min(_BUCKET**bucket, self._longest_s))
        return found


@dataclass(slots=True)
class Record:
    """`lags` is how late each task was sent in real time. `failures` are requests that got no answer."""

    began: float = field(default_factory=monotonic)
    tasks: int = 0
    task_requests: int = 0
    refusals: Counter[str] = field(default_factory=Counter)
    failures: Counter[str] = field(default_factory=Counter)
    latencies: Latencies = field(default_factory=Latencies)
    lags: Latencies = field(default_factory=Latencies)
