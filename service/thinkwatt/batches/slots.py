"""The bound on requests in flight, shared fairly among batches."""

import asyncio
from collections import Counter


class Slots:
    """A free slot goes first to a batch that has none, then to one that is due, then to the one with fewest.

    Among equals, it goes to the one that has waited longest. Each batch asks for one slot at a time.
    """

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.in_use = 0
        self._held: Counter[str] = Counter()
        self._asking: dict[str, tuple[bool, asyncio.Future[None]]] = {}

    def held_by(self, batch_id: str) -> int:
        return self._held[batch_id]

    def resize(self, limit: int) -> None:
        self.limit = limit
        self._grant()

    async def acquire(self, batch_id: str, due: bool) -> None:
        granted = asyncio.get_running_loop().create_future()
        self._asking[batch_id] = due, granted
        self._grant()
        try:
            await granted
        except asyncio.CancelledError:
            self._asking.pop(batch_id, None)
            if not granted.cancelled():
                self.release(batch_id)
            raise

    def release(self, batch_id: str) -> None:
        self.in_use -= 1
        self._held[batch_id] -= 1
        if not self._held[batch_id]:
            del self._held[batch_id]
        self._grant()

    def _grant(self) -> None:
        while self._asking and self.in_use < self.limit:
            batch_id = min(self._asking, key=self._rank)
            _, granted = self._asking.pop(batch_id)
            if not granted.cancelled():
                self.in_use += 1
                self._held[batch_id] += 1
                granted.set_result(None)

    def _rank(self, batch_id: str) -> tuple[bool, bool, int]:
        held = self._held[batch_id]
        return held > 0, not self._asking[batch_id][0], held
