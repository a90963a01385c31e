"""The tasks that a site remembers, and the indexes over them."""

from collections import OrderedDict, defaultdict
from collections.abc import Iterable
from heapq import heappop, heappush
from itertools import islice
from math import inf

from sortedcontainers import SortedDict

from thinkwatt.dispatch.backlog import Backlog
from thinkwatt.dispatch.occupancy import Occupancy
from thinkwatt.dispatch.queue import Queue
from thinkwatt.dispatch.record import ANY_BATCH, Offer, Record
from thinkwatt.dispatch.urgent import headroom


class Tasks:
    """Every index follows from the records in the order of their last change, which `records` keeps.

    So a replica restored from a snapshot expires and forgets the same tasks as one that never stopped.
    """

    def __init__(
        self,
        records: Iterable[Record],
        caps: dict[str, int],
        retained: int,
        now: float,
        urgent_share: float = 0.0,
    ) -> None:
        self.records: dict[str, Record] = {}
        self.queue = Queue()
        self.backlogs = defaultdict[str, Backlog](Backlog)
        self.headroom = {model: headroom(cap, urgent_share) for model, cap in caps.items()}
        self.occupancy = {model: Occupancy(cap - self.headroom[model], now) for model, cap in caps.items()}
        self._urgent = {model: Occupancy(cap, now) for model, cap in caps.items()}
        self.unsettled = 0
        self._retained = retained
        self._expiring: dict[float, OrderedDict[str, None]] = {}
        self._expiry_times: list[float] = []
        self._finished: OrderedDict[str, None] = OrderedDict()
        self._releases: SortedDict[int, str] = SortedDict()
        for record in records:
            self.put(record)

    @property
    def next_expiry_at(self) -> float:
        return self._expiry_times[0] if self._expiry_times else inf

    def put(self, record: Record) -> Record | None:
        """Add a task, or replace it with its next state and return the last."""
        if (old := self.records.pop(record.id, None)) is not None:
            self._unindex(old)
        self.records[record.id] = record
        if record.state == "released":
            self.unsettled += 1
            if (expiring := self._expiring.get(record.expires_at)) is None:
                expiring = self._expiring[record.expires_at] = OrderedDict()
                heappush(self._expiry_times, record.expires_at)
            expiring[record.id] = None
        elif record.state == "waiting":
            self.queue.add(record)
            self.backlogs[record.offer.option.model].add(record, 1)
        else:
            self._finished[record.id] = None
            if len(self._finished) > self._retained:
                self._releases.pop(
                    self.records.pop(self._finished.popitem(last=False)[0]).release_number, None
                )
        if record.release_number and not (old and old.release_number):
            self._releases[record.release_number] = record.id
        if self.occupancy:
            self.hold(record, 1)
        return old

    def hold(self, record: Record, count: int) -> None:
        """Count an open task into or out of its model's occupancy."""
        occupancy = self.occupancy.get(record.offer.option.model)
        if occupancy is not None and record.state in ("waiting", "released"):
            start_s = record.booking.start_s if record.booking else record.start_by
            occupancy.add(start_s, record.offer.hold_s, count)
            if record.offer.is_urgent:
                self._urgent[record.offer.option.model].add(start_s, record.offer.hold_s, count)

    def advance(self, now: float) -> None:
        for occupancy in (*self.occupancy.values(), *self._urgent.values()):
            occupancy.advance(now)

    def room(self, offer: Offer, now: float) -> int:
        """How many such tasks could start now under the model's cap. Only urgent ones use the headroom."""
        model = offer.option.model
        if (occupancy := self.occupancy.get(model)) is None:
            return ANY_BATCH
        return occupancy.room(now, offer.hold_s) + self.headroom[model] * offer.is_urgent

    def wait_s(self, offer: Offer, now: float) -> float:
        model = offer.option.model
        return self.occupancy[model].wait_s(now, offer.hold_s, self.headroom[model] * offer.is_urgent)

    def urgent_running(self, model: str, now: float) -> int:
        return self._urgent[model].peak(now, 1.0)

    def next_to_expire(self) -> Record:
        return self.records[next(iter(self._expiring[self._expiry_times[0]]))]

    def released_after(self, number: int, limit: int) -> list[Record]:
        numbers = self._releases.irange(minimum=number + 1)
        return [self.records[self._releases[each]] for each in islice(numbers, limit)]

    def finished_after(self, number: int) -> list[Record]:
        found = []
        for task_id in reversed(self._finished):
            if (record := self.records[task_id]).finish_number <= number:
                break
            found.append(record)
        return found[::-1]

    def _unindex(self, record: Record) -> None:
        if self.occupancy:
            self.hold(record, -1)
        if record.state == "released":
            self.unsettled -= 1
            del self._expiring[record.expires_at][record.id]
            while self._expiry_times and not self._expiring[self._expiry_times[0]]:
                del self._expiring[heappop(self._expiry_times)]
        elif record.state == "waiting":
            self.queue.remove(record)
            self.backlogs[record.offer.option.model].add(record, -1)
        else:
            del self._finished[record.id]
