"""Prometheus metric families, each labelled with the site."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import TypeVar

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

Labels = TypeVar("Labels", bound=tuple[str, ...])
Values = float | None | Mapping[str, float | None] | Mapping[tuple[str, str], float]


@dataclass(frozen=True, slots=True)
class Families:
    site: str

    def __call__(self, name: str, text: str, values: Values, *labels: str) -> Metric:
        """A counter if the name says so, else a gauge. An unknown value has no sample."""
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"thinkwatt_{name}", text, labels=["site", *labels])
        for key, value in values.items() if isinstance(values, Mapping) else [((), values)]:
            if value is not None:
                family.add_metric([self.site, *([key] if isinstance(key, str) else key)], float(value))
        return family

    def histogram(
        self,
        name: str,
        text: str,
        bounds: Sequence[float],
        series: Mapping[Labels, tuple[Sequence[int], float]],
        *labels: str,
    ) -> Metric:
        """Each of `series` is a count for every bucket, and the sum of the observations."""
        family = HistogramMetricFamily(f"thinkwatt_{name}", text, labels=["site", *labels])
        for key, (counts, total) in series.items():
            buckets = list(zip([*map(str, bounds), "+Inf"], accumulate(counts), strict=True))
            family.add_metric([self.site, *key], buckets, total)
        return family
