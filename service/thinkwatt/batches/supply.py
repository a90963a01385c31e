"""How much of the site's power is renewable, sampled while lines run."""

import asyncio
from typing import NamedTuple

from thinkwatt_client import Status


class Mark(NamedTuple):
    samples: int = 0
    total: float = 0.0


class Supply:
    """`share` is the latest sample, or None while the site cannot be asked. `wanted` asks for the next."""

    def __init__(self) -> None:
        self.share: float | None = None
        self.supply_w = 0.0
        self.mark = Mark()
        self.wanted = asyncio.Event()
        self._sampled = asyncio.Event()
        self._deficit_j: float | None = None

    def sample(self, status: Status | None) -> None:
        """A site that is not buying runs on its supply and its battery. One that is has only its supply."""
        if status is None:
            self.share = self._deficit_j = None
        else:
            estimate = status["estimate"]
            self.supply_w, load_w = max(estimate["supply_w"], 0.0), estimate["load_w"]
            buying = self._deficit_j is not None and estimate["deficit_j"] > self._deficit_j + 1e-6
            self._deficit_j = estimate["deficit_j"]
            if estimate["battery_j"] > status.get("battery_reserve_j", 0.0) and not buying:
                self.share = 1.0
            else:
                self.share = self.supply_w and self.supply_w / max(load_w, self.supply_w)
            self.mark = Mark(self.mark.samples + 1, self.mark.total + self.share)
        self.wanted.clear()
        self._sampled.set()
        self._sampled = asyncio.Event()

    async def mean_since(self, start: Mark) -> float | None:
        """If the run fell between two samples, the next one stands for it."""
        if self.mark == start and self.share is not None:
            self.wanted.set()
            await self._sampled.wait()
        samples = self.mark.samples - start.samples
        return min((self.mark.total - start.total) / samples, 1.0) if samples else None
