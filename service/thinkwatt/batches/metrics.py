"""Prometheus metrics. No label holds anything that a caller wrote."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from thinkwatt.batches.progress import REASONS, waiting_for
from thinkwatt.batches.runner import Runner

_PREFIX = "thinkwatt_batches_"
_Family = type[GaugeMetricFamily | CounterMetricFamily]
_OPEN = ("validating", "in_progress", "finalizing", "cancelling")


def render(runner: Runner) -> bytes:
    return generate_latest(_Collector(runner))


@dataclass(frozen=True, slots=True)
class _Collector:
    runner: Runner

    def collect(self) -> Iterator[Metric]:
        context, jobs = self.runner.context, self.runner.jobs.values()
        statuses = Counter[str](dict.fromkeys(_OPEN, 0))
        statuses.update(job.batch.status for job in jobs)
        reasons = Counter(dict.fromkeys(REASONS, 0))
        reasons.update(found[0] for job in jobs if (found := waiting_for(context, job)))
        yield self._by(GaugeMetricFamily, "open", "Batches that have not ended.", "status", statuses)
        yield self._by(
            GaugeMetricFamily, "waiting", "Batches with no line running, by cause.", "reason", reasons
        )
        gauges = {
            "at_risk": (
                "Batches that may not fit their windows.",
                sum(job.plan.earliest_end > job.batch.expires_at for job in jobs),
            ),
            "lines_left": ("Lines of open batches without a result.", sum(job.lines_left for job in jobs)),
            "lines_running": ("Requests in flight.", sum(each.in_use for each in context.pools.values())),
            "dispatcher_up": ("Whether the dispatcher answers.", context.site.up),
            "disk_free_bytes": ("Free space in the state folder.", context.files.free_bytes()),
        }
        for name, (text, value) in gauges.items():
            gauge = GaugeMetricFamily(_PREFIX + name, text, labels=["site"])
            gauge.add_metric([context.site.catalog.site], value)
            yield gauge
        counters = context.counters
        yield self._by(CounterMetricFamily, "lines", "Lines that have ended.", "outcome", counters.lines)
        yield self._by(
            CounterMetricFamily, "requests", "Requests sent to engines.", "outcome", counters.requests
        )
        yield self._by(
            CounterMetricFamily, "energy_joules", "The energy of lines.", "source", counters.energy_j
        )

    def _by(self, kind: _Family, name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
        family = kind(_PREFIX + name, text, labels=["site", label])
        for key, value in values.items():
            family.add_metric([self.runner.context.site.catalog.site, key], value)
        return family
