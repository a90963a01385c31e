"""The paper's Q(t): waiting tasks, by model, earliest due first."""

from collections import Counter
from collections.abc import Iterator
from heapq import merge
from itertools import takewhile
from math import inf

from sortedcontainers import SortedList

from thinkwatt.dispatch.record import Record

_CROWD_S = 60.0
_SPREAD = 0.25
# Multiples of it, less their whole parts, spread evenly over [0, 1) however many are taken.
GOLDEN = 0.6180339887498949


class Queue:
    def __init__(self) -> None:
        self._by_model: dict[str, SortedList[tuple[float, int, Record]]] = {}
        self._crowds: Counter[int] = Counter()
        self.count = 0
        self.energy_j = 0.0
        self.next_due_at = inf

    def spread(self, start_by: float, now: float) -> float:
        """When a new task should fall due, so that tasks with one deadline do not start as one.

        A crowd is spread evenly over a quarter of its share of the time left. So it runs at about four
        times the queue's average rate at most, and a task in no crowd keeps all of its slack.
        """
        crowd = self._crowds[int(start_by // _CROWD_S)]
        share = crowd / self.count if crowd else 0.0
        return start_by - (crowd * GOLDEN % 1.0) * _SPREAD * share * (start_by - now)

    def add(self, record: Record) -> None:
        entry = _entry(record)
        model = record.offer.option.model
        if model not in self._by_model:
            self._by_model[model] = SortedList()
        self._by_model[model].add(entry)
        self._crowds[int(record.start_by // _CROWD_S)] += 1
        self.count += 1
        self.energy_j += record.offer.option.energy_j
        self.next_due_at = min(self.next_due_at, entry[0])

    def remove(self, record: Record) -> None:
        entry = _entry(record)
        entries = self._by_model[record.offer.option.model]
        entries.remove(entry)
        if not entries:
            del self._by_model[record.offer.option.model]
        crowd = int(record.start_by // _CROWD_S)
        self._crowds[crowd] -= 1
        if not self._crowds[crowd]:
            del self._crowds[crowd]
        self.count -= 1
        self.energy_j = self.energy_j - record.offer.option.energy_j if self.count else 0.0
        if entry[0] <= self.next_due_at:
            self.next_due_at = min((each[0][0] for each in self._by_model.values()), default=inf)

    def first(self) -> Record:
        return min(entries[0] for entries in self._by_model.values())[2]

    def next_due_on(self, model: str) -> float:
        entries = self._by_model.get(model)
        return entries[0][0] if entries else inf

    def on_model(self, model: str) -> Iterator[Record]:
        return (entry[2] for entry in self._by_model.get(model, ()))

    def in_order(self, skipped: set[str]) -> Iterator[Record]:
        """The caller may add models to `skipped` as it goes, and must not change the queue meanwhile."""
        streams = [
            takewhile(lambda entry: entry[2].offer.option.model not in skipped, entries)
            for entries in self._by_model.values()
        ]
        return (entry[2] for entry in merge(*streams))


def _entry(record: Record) -> tuple[float, int, Record]:
    return record.start_by if record.due_at is None else record.due_at, record.serial, record
