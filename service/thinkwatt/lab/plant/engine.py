"""One simulated inference server. It follows measured points, and knows nothing of the dispatcher's law."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from heapq import heappop, heappush
from math import inf

import numpy as np

from thinkwatt.config.servers import ServerTable
from thinkwatt.energy.profile import Floats
from thinkwatt.lab.calibration.batch_law import BatchMeasurements


@dataclass(frozen=True, slots=True)
class Measured:
    """A server's seconds between two tokens of a task, and its whole draw, at several batch sizes."""

    batch: Sequence[float]
    seconds_per_token: Sequence[float]
    power_w: Sequence[float]

    @classmethod
    def of(cls, logged: BatchMeasurements) -> "Measured":
        watts = logged.joules * logged.batch / logged.seconds
        return cls(logged.batch.tolist(), logged.seconds.tolist(), watts.tolist())

    def up_to(self, largest: int) -> tuple[Floats, Floats]:
        """Both at each batch from 1, on straight lines between the points, which go on beyond the ends."""
        sizes, group = np.unique(np.round(self.batch), return_inverse=True)
        wanted, found = np.arange(1.0, largest + 1.0), []
        for column in (self.batch, self.seconds_per_token, self.power_w):
            found.append(np.bincount(group, np.asarray(column, float)) / np.bincount(group))
        batch, seconds, watts = found
        left = np.clip(np.searchsorted(batch, wanted) - 1, 0, len(sizes) - 2)
        along = (wanted - batch[left]) / (batch[left + 1] - batch[left])

        def line(values: Floats) -> Floats:
            # Two noisy points must not lead to a server that takes no time or power.
            on_line: Floats = values[left] + along * (values[left + 1] - values[left])
            return on_line.clip(min=values.min() / 2.0)

        return line(seconds), line(watts)


class Engine:
    """Every task of the batch gets a token at each step. Requests queue while it is full or not yet awake."""

    def __init__(self, table: ServerTable, measured: Measured, now: float) -> None:
        self.table = table
        seconds, watts = measured.up_to(table.max_concurrent)
        self._seconds: list[float] = seconds.tolist()
        self._watts: list[float] = watts.tolist()
        self._running: list[tuple[float, str]] = []
        self._queued: deque[tuple[int, str]] = deque()
        self._now, self._tokens, self._awake_at = now, 0.0, -inf
        self.is_on = True
        self.energy_j = self.busy_s = self.task_s = 0.0
        self.wakes = 0

    @property
    def load(self) -> int:
        return len(self._running) + len(self._queued)

    @property
    def next_event_at(self) -> float:
        if self._running:
            return (
                self._now
                + max(self._running[0][0] - self._tokens, 0.0) * self._seconds[len(self._running) - 1]
            )
        return max(self._awake_at, self._now) if self._queued and self.is_on else inf

    def run_until(self, now: float) -> None:
        """Not past `next_event_at`."""
        passed_s, batch, self._now = now - self._now, len(self._running), now
        if batch:
            self._tokens += passed_s / self._seconds[batch - 1]
            self.energy_j += passed_s * self._watts[batch - 1]
            self.busy_s += passed_s
            self.task_s += passed_s * batch
        else:
            self.energy_j += passed_s * (self.table.idle_w if self.is_on else self.table.off_w or 0.0)

    def submit(self, task_id: str, tokens: int) -> None:
        self._queued.append((tokens, task_id))
        self._fill()

    def take_event(self) -> str | None:
        """At `next_event_at`: the task that has ended, or None if the server has only woken."""
        ended = heappop(self._running)[1] if self._running else None
        self._fill()
        return ended

    def switch(self, on: bool) -> None:
        """It wakes at its idle power, and is not switched off under its tasks."""
        if on and not self.is_on:
            self.is_on, self._awake_at = True, self._now + (self.table.wake_s or 0.0)
            self.wakes += 1
        elif not on and not self.load:
            self.is_on = False

    def _fill(self) -> None:
        if self.is_on and self._now >= self._awake_at:
            while self._queued and len(self._running) < self.table.max_concurrent:
                tokens, task_id = self._queued.popleft()
                heappush(self._running, (self._tokens + tokens, task_id))
