"""A site kept in step with its log. An event is applied only once it is stored."""

import asyncio
import logging
from collections.abc import Callable
from typing import TypeVar, cast

from thinkwatt.dispatch.dispatcher import Steps
from thinkwatt.dispatch.events import Event
from thinkwatt.dispatch.site import Outcome, Site
from thinkwatt.errors import Refusal, StateError, Unavailable
from thinkwatt.store.codec import decode_entry, decode_snapshot, encode_entry, encode_snapshot
from thinkwatt.store.log import Log, Trimmed

T = TypeVar("T")

SNAPSHOT_EVERY = 50_000

logger = logging.getLogger(__name__)


class Journal:
    """Events that come in one turn of the event loop, or during one write, share one log entry.

    `site` is replaced when it has to be loaded again. `on_change` is called after each change to it.
    `failure` says why the latest write failed, or is None.
    """

    def __init__(self, log: Log, snapshot_every: int = SNAPSHOT_EVERY) -> None:
        self.log = log
        self.site = Site()
        self.position = 0
        self.failure: str | None = None
        self.on_change: Callable[[], None] = lambda: None
        self._snapshot_every = snapshot_every
        self._since_snapshot = 0
        self._pending: list[tuple[list[Event], asyncio.Future[list[Outcome]]]] = []
        self._writer: asyncio.Task[None] | None = None
        self._compactor: asyncio.Task[None] | None = None

    async def load(self) -> None:
        try:
            position, parts = await self.log.snapshot()
            self.site, self.position = decode_snapshot(parts) if parts else Site(), position
            self._since_snapshot = 0
            await self._catch_up()
        except StateError as error:
            raise StateError(f"cannot open {self.log.name}, and left it untouched: {error}") from None
        self.on_change()

    async def run(self, steps: Steps[T]) -> T:
        """Carry out one of the dispatcher's operations."""
        try:
            events = next(steps)
            while True:
                events = steps.send(await self.commit(events))
        except StopIteration as stop:
            return cast(T, stop.value)

    def commit(self, events: list[Event]) -> asyncio.Future[list[Outcome]]:
        loop = asyncio.get_running_loop()
        outcomes: asyncio.Future[list[Outcome]] = loop.create_future()
        self._pending.append((events, outcomes))
        if self._writer is None:
            self._writer = loop.create_task(self._write())
        return outcomes

    async def refresh(self) -> None:
        """Apply all that other replicas have stored so far."""
        if self.log.shared:
            await self.commit([])

    async def close(self) -> None:
        """Leaves a snapshot of everything, so that the next start has no events to apply."""
        for task in (self._writer, self._compactor):
            if task is not None:
                await task
        if self._since_snapshot and self.failure is None:
            await self._compact()
        await self.log.close()

    async def _write(self) -> None:
        try:
            while self._pending:
                group, self._pending = self._pending, []
                try:
                    outcomes = await self._store([event for events, _ in group for event in events])
                except Exception as error:
                    self._fail(error, [future for _, future in group])
                    continue
                start = 0
                for events, future in group:
                    if not future.done():
                        future.set_result(outcomes[start : start + len(events)])
                    start += len(events)
                self.on_change()
        finally:
            self._writer = None

    async def _store(self, events: list[Event]) -> list[Outcome]:
        try:
            if not events:
                await self._catch_up()
                return []
            for entry in await self.log.append(encode_entry(events), self.position):
                self._apply(decode_entry(entry))
        except Trimmed:
            await self.load()
            raise Unavailable("this replica had fallen behind the log, and has just caught up") from None
        if self.failure is not None:
            logger.warning("%s takes writes again", self.log.name)
            self.failure = None
        outcomes = self._apply(events)
        # Waiting for as many events as there are tasks to write keeps the cost per event constant.
        due = self._since_snapshot >= max(self._snapshot_every, len(self.site.tasks.records))
        if due and (self._compactor is None or self._compactor.done()):
            self._compactor = asyncio.create_task(self._compact())
        return outcomes

    def _fail(self, error: Exception, futures: list[asyncio.Future[list[Outcome]]]) -> None:
        if self.failure is None:
            logger.error("%s: %s", self.log.name, error, exc_info=not isinstance(error, Unavailable))
        self.failure = str(error)
        for future in futures:
            if not future.done():
                future.set_exception(Unavailable(self.failure))

    async def _catch_up(self) -> None:
        while entries := await self.log.read(self.position):
            for entry in entries:
                self._apply(decode_entry(entry))

    def _apply(self, events: list[Event]) -> list[Outcome]:
        outcomes: list[Outcome] = []
        for event in events:
            try:
                outcomes.append(self.site.apply(event))
            except Exception:
                # The event is stored: if a defect in applying it were fatal, no restart could get past it.
                logger.exception("cannot apply an event at position %d", self.position + 1)
                outcomes.append(
                    Refusal("internal_error", "the site could not apply this; see the service's log")
                )
        self.position += 1
        self._since_snapshot += len(events)
        return outcomes

    async def _compact(self) -> None:
        self._since_snapshot = 0
        try:
            await self.log.compact(self.position, encode_snapshot(*self.site.snapshot()))
        except Unavailable as error:
            logger.warning("no snapshot was written, so the log is kept: %s", error)
