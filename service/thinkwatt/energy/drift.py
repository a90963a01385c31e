"""Running estimates of the paper's drift μ and variance σ², from the settled ledger."""

from math import ceil, isqrt, log2, sqrt
from typing import Literal

import numpy as np
from msgspec import Struct
from scipy.special import stdtrit

from thinkwatt.energy.profile import Floats

Regime = Literal["surplus", "critical", "deficit", "unknown"]

_MOST_BLOCKS = 4096
_LEAST_S, _LEAST_BLOCKS = 300.0, 30
# Batches must outlast a task, or they hide the variance of arrivals.
_SHORTEST_BATCH_S = 60.0
_LONG_BATCHES = 10


class Drift(Struct, frozen=True):
    """Harvest less consumption, before any battery loss. Errors are standard errors.

    `variance_j2_per_s` comes from batches of about √n slots and is the paper's σ² when its assumptions
    hold. The long-run variance comes from batches a tenth of the record long; it is far larger under
    sun or wind, and it is what the drift's error rests on.
    """

    observed_s: float
    regime: Regime = "unknown"
    drift_w: float | None = None
    drift_error_w: float | None = None
    variance_j2_per_s: float | None = None
    variance_error_j2_per_s: float | None = None
    long_run_variance_j2_per_s: float | None = None


class Variance(Struct, frozen=True):
    """The variance of net energy over spans of `batch_s`, per second, and its degrees of freedom."""

    batch_s: float
    j2_per_s: float
    freedom: float


class History(Struct):
    """Net energy by block. Blocks double in length until they span the window, then the window slides."""

    block_slots: int = 1
    blocks_j: list[float] = []
    open_j: float = 0.0
    open_slots: int = 0

    def extend(self, net_j: Floats, window_slots: float) -> None:
        while len(net_j):
            size = self.block_slots
            room = (_MOST_BLOCKS + 1 - len(self.blocks_j)) * size - self.open_slots
            taken, net_j = (
                (net_j, net_j[:0]) if _MOST_BLOCKS * size >= window_slots else np.split(net_j, [room])
            )
            self._append(taken)
            if _MOST_BLOCKS * size < window_slots and len(self.blocks_j) > _MOST_BLOCKS:
                self.open_j += self.blocks_j.pop()
                self.open_slots += size
                self.blocks_j = np.reshape(self.blocks_j, (-1, 2)).sum(axis=1).tolist()
                self.block_slots *= 2
        del self.blocks_j[: -max(min(_MOST_BLOCKS, round(window_slots / self.block_slots)), _LEAST_BLOCKS)]

    def _append(self, net_j: Floats) -> None:
        size = self.block_slots
        head = size - self.open_slots
        if len(net_j) >= head:
            whole = (len(net_j) - head) // size * size
            self.blocks_j.append(self.open_j + net_j[:head].sum().item())
            self.blocks_j += net_j[head : head + whole].reshape(-1, size).sum(axis=1).tolist()
            self.open_j, self.open_slots, net_j = 0.0, 0, net_j[head + whole :]
        self.open_j += net_j.sum().item()
        self.open_slots += len(net_j)

    def amend(self, energy_j: float, from_slots_ago: float, to_slots_ago: float) -> None:
        """Spread late energy over the blocks where it belongs; what is older than the window is dropped."""
        per_slot = energy_j / (from_slots_ago - to_slots_ago)
        self.open_j += per_slot * max(0.0, min(from_slots_ago, self.open_slots) - to_slots_ago)
        first = max(0, int((to_slots_ago - self.open_slots) // self.block_slots))
        for back in range(first, len(self.blocks_j)):
            near = self.open_slots + back * self.block_slots
            if near >= from_slots_ago:
                break
            overlap = min(from_slots_ago, near + self.block_slots) - max(to_slots_ago, near)
            self.blocks_j[-1 - back] += per_slot * overlap

    def ladder(self, slot_s: float) -> list[Variance]:
        """The variance at batch lengths from the shortest to the longest; empty with too little data."""
        count, block_s = len(self.blocks_j), self.block_slots * slot_s
        if count * block_s < _LEAST_S or count < _LEAST_BLOCKS:
            return []
        blocks, longest = np.array(self.blocks_j), count // _LONG_BATCHES
        batch = round(max(isqrt(count * self.block_slots) * slot_s, _SHORTEST_BATCH_S) / block_s)
        batch = min(max(batch, 1), longest)
        steps = ceil(log2(longest / batch))
        return [
            Variance(each * block_s, batch_variance(blocks, each) / block_s, 1.5 * (count / each - 1.0))
            for each in sorted({round(size) for size in np.geomspace(batch, longest, steps + 1)})
        ]

    def estimate(self, slot_s: float) -> Drift:
        """The regime is `critical` unless the drift differs from zero with 99 % confidence."""
        count, block_s = len(self.blocks_j), self.block_slots * slot_s
        observed_s = count * block_s
        if not count:
            return Drift(observed_s)
        blocks = np.array(self.blocks_j)
        drift_w = blocks.mean().item() / block_s
        if observed_s < _LEAST_S or count < _LEAST_BLOCKS:
            return Drift(observed_s, drift_w=drift_w)
        long_batch = count // _LONG_BATCHES
        batch = round(max(isqrt(count * self.block_slots) * slot_s, _SHORTEST_BATCH_S) / block_s)
        batch = min(max(batch, 1), long_batch)
        variance = batch_variance(blocks, batch) / block_s
        long_run = batch_variance(blocks, long_batch) / block_s
        error_w = sqrt(long_run / observed_s)
        # The second term keeps rounding from deciding the regime of a perfectly steady site.
        margin_w = float(stdtrit(1.5 * (_LONG_BATCHES - 1), 0.995)) * error_w + 1e-9
        regime: Regime = "surplus" if drift_w > margin_w else "deficit" if drift_w < -margin_w else "critical"
        variance_error = variance * sqrt(4.0 * batch / (3.0 * count))
        return Drift(observed_s, regime, drift_w, error_w, variance, variance_error, long_run)


def batch_variance(blocks: Floats, batch: int) -> float:
    """Variance per block of sums over `batch` blocks, by overlapping batch means (Meketon and Schmeiser)."""
    count = len(blocks)
    path = np.concatenate([[0.0], np.cumsum(blocks - blocks.mean())])
    sums = path[batch:] - path[:-batch]
    return float(np.mean(sums * sums)) * count / (batch * (count - batch))
