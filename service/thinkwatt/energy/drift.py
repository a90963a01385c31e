"""Running estimates of the paper's drift μ and variance σ², from the settled ledger."""

from math import ceil, isqrt, log2, sqrt
from typing import Literal

import numpy as np
from msgspec import Struct
from scipy.special import stdtrit

from thinkwatt.energy.profile import Floats

Regime = Literal["surplus", "critical", "deficit", "unknown"]

# A smaller power is rounding, which must not decide anything about a perfectly steady site.
ROUNDING_W = 1e-6
_MOST_BLOCKS = 4096
_LEAST_S, _LEAST_BLOCKS = 300.0, 30
# Batches must outlast a task, or they hide the variance of arrivals, and must not outlast the weather.
_SHORT_BATCH_LIMITS_S = 60.0, 900.0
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
        from_slots_ago = max(from_slots_ago, to_slots_ago + 1e-3)
        per_slot = energy_j / (from_slots_ago - to_slots_ago)
        self.open_j += per_slot * max(0.0, min(from_slots_ago, self.open_slots) - to_slots_ago)
        first = max(0, int((to_slots_ago - self.open_slots) // self.block_slots))
        for back in range(first, len(self.blocks_j)):
            near = self.open_slots + back * self.block_slots
            if near >= from_slots_ago:
                break
            overlap = min(from_slots_ago, near + self.block_slots) - max(to_slots_ago, near)
            self.blocks_j[-1 - back] += per_slot * overlap

    def estimate(self, slot_s: float) -> Drift:
        """The regime is `critical` unless the drift differs from zero with 99 % confidence."""
        observed_s = len(self.blocks_j) * self.block_slots * slot_s
        if not self.blocks_j:
            return Drift(observed_s)
        drift_w, batches = sum(self.blocks_j) / observed_s, self._batches(slot_s)
        if not batches:
            return Drift(observed_s, drift_w=drift_w)
        short, long = self._variances([batches[0], batches[-1]], slot_s)
        error_w = sqrt(long.j2_per_s / observed_s)
        margin_w = float(stdtrit(long.freedom, 0.995)) * error_w + ROUNDING_W
        regime: Regime = "surplus" if drift_w > margin_w else "deficit" if drift_w < -margin_w else "critical"
        variance_error = short.j2_per_s * sqrt(2.0 / short.freedom)
        return Drift(observed_s, regime, drift_w, error_w, short.j2_per_s, variance_error, long.j2_per_s)

    def ladder(self, slot_s: float) -> list[Variance]:
        """The variance from the shortest batches to the longest; empty with too little data."""
        return self._variances(self._batches(slot_s), slot_s)

    def _batches(self, slot_s: float) -> list[int]:
        """Lengths in blocks, each about twice the last."""
        count, block_s = len(self.blocks_j), self.block_slots * slot_s
        if count * block_s < least_history_s(slot_s) or count < _LEAST_BLOCKS:
            return []
        longest = count // _LONG_BATCHES
        least_s, most_s = _SHORT_BATCH_LIMITS_S
        shortest = round(min(max(isqrt(count * self.block_slots) * slot_s, least_s), most_s) / block_s)
        shortest = min(max(shortest, 1), longest)
        steps = max(1, ceil(log2(longest / shortest)))
        return sorted({round(shortest * (longest / shortest) ** (step / steps)) for step in range(steps + 1)})

    def _variances(self, batches: list[int], slot_s: float) -> list[Variance]:
        """Overlapping batch means (Meketon and Schmeiser), with 1.5 times the freedom of disjoint ones."""
        if not batches:
            return []
        blocks, count, block_s = np.array(self.blocks_j), len(self.blocks_j), self.block_slots * slot_s
        path = np.concatenate([[0.0], np.cumsum(blocks - blocks.mean())])
        variances = []
        for batch in batches:
            sums = path[batch:] - path[:-batch]
            per_block = float(np.mean(sums * sums)) * count / (batch * (count - batch))
            # Batches of one block cannot overlap, and those of a few hardly do.
            freedom = (count / batch - 1.0) * 3.0 * batch**2 / (2.0 * batch**2 + 1.0)
            variances.append(Variance(batch * block_s, per_block / block_s, freedom))
        return variances


def least_history_s(slot_s: float) -> float:
    """How much settled time a variance needs."""
    return max(_LEAST_S, _LEAST_BLOCKS * slot_s)
