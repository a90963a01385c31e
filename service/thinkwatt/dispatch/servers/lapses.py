"""Seated tasks, by the time at which their seats lapse."""

from heapq import heapify, heappop, heappush
from math import inf

from thinkwatt.dispatch.record import Record


class Lapses:
    """Most tasks are settled long before, so their entries are left in the heap and skipped later."""

    def __init__(self) -> None:
        self.next_at = inf
        self._heap: list[tuple[float, int]] = []
        self._seated: dict[int, Record] = {}

    def add(self, at: float, record: Record) -> None:
        self._seated[record.serial] = record
        heappush(self._heap, (at, record.serial))
        self.next_at = self._heap[0][0]

    def remove(self, record: Record) -> None:
        heap, seated = self._heap, self._seated
        del seated[record.serial]
        if len(heap) > 2 * len(seated):
            heap[:] = [entry for entry in heap if entry[1] in seated]
            heapify(heap)
        while heap and heap[0][1] not in seated:
            heappop(heap)
        self.next_at = heap[0][0] if heap else inf

    def earliest_start_s(self) -> float:
        return min((each.booking.start_s for each in self._seated.values() if each.booking), default=inf)

    def first(self) -> Record:
        return self._seated[self._heap[0][1]]
