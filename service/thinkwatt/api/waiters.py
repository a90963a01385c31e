"""Long polls, woken by what the site has just applied."""

import asyncio
from contextlib import suppress

from thinkwatt.dispatch.site import Site
from thinkwatt.errors import Refusal

MAX_WAIT_S = 300.0
MAX_WAITERS = 10_000


class Waiters:
    """A waiter is keyed by its task's id, or by None for any release."""

    def __init__(self) -> None:
        self.closing = False
        self.count = 0
        self._futures: dict[str | None, set[asyncio.Future[None]]] = {}
        self._released = self._finished = 0

    async def wait(self, key: str | None, wait_s: float) -> None:
        if self.closing or wait_s <= 0.0:
            return
        if self.count >= MAX_WAITERS:
            detail = f"{MAX_WAITERS} long polls are open; follow GET /v1/releases, which needs only one"
            raise Refusal("too_many_waiters", detail, retry_after_s=5.0)
        future = asyncio.get_running_loop().create_future()
        futures = self._futures.setdefault(key, set())
        futures.add(future)
        self.count += 1
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(min(wait_s, MAX_WAIT_S)):
                    await future
        finally:
            self.count -= 1
            futures.discard(future)
            if not futures:
                del self._futures[key]

    def notify(self, site: Site) -> None:
        tally = site.tally
        if self._futures:
            if tally.released > self._released:
                self._wake(None)
                for record in site.tasks.released_after(self._released, tally.released - self._released):
                    self._wake(record.id)
            for record in site.tasks.finished_after(self._finished):
                self._wake(record.id)
        self._released, self._finished = tally.released, tally.finished

    def close(self) -> None:
        self.closing = True
        self.wake_all()

    def wake_all(self) -> None:
        """Answer every poll now, with the task as it stands."""
        for key in self._futures:
            self._wake(key)

    def _wake(self, key: str | None) -> None:
        for future in self._futures.get(key, ()):
            if not future.done():
                future.set_result(None)
