"""A predictive distribution from a handful of values, which may be skewed or tied."""

from collections.abc import Iterable
from math import exp, log, sqrt

import numpy as np

# With fewer, Student's prediction has no variance.
LEAST_VALUES = 4


class NextDraw:
    """The distribution of one more value like those seen.

    It is as likely to fall into any of the n + 1 gaps that n values leave, whatever their distribution.
    It is taken as uniform within a gap, and as exponential beyond the ends, where its scale is the standard
    deviation of Student's prediction. `widening` first stretches the values about their mean.
    """

    def __init__(self, values: Iterable[float], widening: float = 1.0) -> None:
        seen = np.sort(list(values))
        self._values = seen + (widening - 1.0) * (seen - seen.mean())
        count = len(seen)
        self._scale = sqrt(self._values.var() * (count + 1) / (count - 3))
        self._gap = 1.0 / (count + 1)
        self._ranks = self._gap * np.arange(1, count + 1)

    def quantile(self, probability: float) -> float:
        above, below = (log(max(self._gap / each, 1.0)) for each in (1.0 - probability, probability))
        return float(np.interp(probability, self._ranks, self._values)) + self._scale * (above - below)

    def chance_positive(self) -> float:
        least, most = self._values[[0, -1]].tolist()
        if not self._scale:
            return float(most > 0.0)
        if most <= 0.0:
            return self._gap * exp(most / self._scale)
        if least > 0.0:
            return 1.0 - self._gap * exp(-least / self._scale)
        return 1.0 - float(np.interp(0.0, self._values, self._ranks))

    def mean_positive(self) -> float:
        """E[X⁺]."""
        least, most = self._values[[0, -1]].tolist()
        if not self._scale:
            return float(max(most, 0.0))
        scale, low, high = self._scale, self._values[:-1], self._values[1:]
        crossing = np.maximum(high, 0.0) ** 2 / np.where(high > low, high - low, 1.0)
        within = np.where(low >= 0.0, low + high, crossing).sum() / 2.0
        above = max(most, 0.0) + scale * exp(min(most, 0.0) / scale)
        below = least + scale * (exp(-least / scale) - 1.0) if least > 0.0 else 0.0
        return float(self._gap * (below + within + above))
