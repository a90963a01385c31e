"""Counts of what this process has served. Unlike the site's metrics, they add up across replicas."""

from bisect import bisect_left
from collections import Counter, defaultdict

LATENCY_BOUNDS_S = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0)


class Traffic:
    """Plain counts, since the event loop needs none of the locks that prometheus_client's would take."""

    def __init__(self) -> None:
        self.requests: Counter[tuple[str, int]] = Counter()
        self.refusals: Counter[str] = Counter()
        self.prompts = self.unfamiliar_prompts = 0
        self.collection_failures: dict[str, dict[str, int]] = {}
        self.latencies: defaultdict[str, list[int]] = defaultdict(lambda: [0] * (len(LATENCY_BOUNDS_S) + 1))
        self.latency_sums_s: defaultdict[str, float] = defaultdict(float)

    def served(self, route: str, status: int, duration_s: float) -> None:
        self.requests[route, status] += 1
        self.latencies[route][bisect_left(LATENCY_BOUNDS_S, duration_s)] += 1
        self.latency_sums_s[route] += duration_s

    def refused(self, code: str) -> None:
        self.refusals[code] += 1
