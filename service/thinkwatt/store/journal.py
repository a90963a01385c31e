"""A site kept in step with its log. An event is applied only once it is stored."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, cast

from thinkwatt.dispatch.dispatcher import Steps
from thinkwatt.dispatch.events import Event
from thinkwatt.dispatch.site import Outcome, Site
from thinkwatt.errors import Refusal, StateError, ThinkwattError, Unavailable
from thinkwatt.store.codec import decode_entry, decode_snapshot, encode_entry, encode_snapshot
from thinkwatt.store.log import Behind, Log, Replaced, Rewound, SharedLog, Trimmed

T = TypeVar("T")
_Commit = tuple[list[Event], asyncio.Future[list[Outcome]]]

SNAPSHOT_EVERY = 50_000

# One event can hold thousands of readings, so a large one counts as several towards a snapshot.
_BYTES_PER_EVENT = 512
_EVENTS_PER_ENTRY = 10_000
_RETRY_S = 0.25
_FOLLOW_S = 0.01

logger = logging.getLogger(__name__)


class Journal:
    """Events that come in one turn of the event loop, or during one write, share one log entry.

    `site` is replaced when it has to be loaded again. `on_change` is called after each change to it.
    While `failure` says why the store cannot be written, commits fail at once and the journal keeps
    trying the store by itself. `losses` counts the times that the store was found to have lost data.
    """

    def __init__(self, log: Log, snapshot_every: int = SNAPSHOT_EVERY) -> None:
        self.log = log
        self.shared = log if isinstance(log, SharedLog) else None
        self.site = Site()
        self.position = 0
        self.failure: str | None = None
        self.losses = 0
        self.on_change: Callable[[], None] = lambda: None
        self._snapshot_every = snapshot_every
        self._since_snapshot = 0
        self._loaded = False
        self._logged: set[type[Exception]] = set()
        self._pending: list[_Commit] = []
        self._writer: asyncio.Task[None] | None = None
        self._compactor: asyncio.Task[None] | None = None

    async def load(self) -> None:
        try:
            await self._load()
        except (StateError, Unavailable) as error:
            raise type(error)(f"cannot open {self.log.name}, and left it untouched: {error}") from None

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
        if self.failure is not None:
            outcomes.set_exception(Unavailable(self.failure))
            return outcomes
        self._pending.append((events, outcomes))
        if self._writer is None:
            self._writer = loop.create_task(self._write())
        return outcomes

    async def refresh(self) -> None:
        """Apply all that other replicas have stored so far."""
        if self.shared:
            await self.commit([])

    async def follow(self) -> None:
        """Apply other replicas' events as they come. A busy replica gets them with its own commits."""
        while self.shared:
            position = self.position
            await asyncio.sleep(_FOLLOW_S)
            if self._idle_at(position):
                with suppress(Unavailable):
                    await self.shared.wait(position)
            if self._idle_at(position):
                with suppress(Unavailable):
                    await self.refresh()

    async def close(self, snapshot: bool = True) -> None:
        """Leaves a snapshot of everything, so that the next start has no events to apply."""
        for task in (self._writer, self._compactor):
            while task is not None and not task.done():
                if self.failure is not None:
                    task.cancel()
                await asyncio.wait([task], timeout=_RETRY_S)
        if snapshot and self._loaded and self._since_snapshot and self.failure is None:
            await self._compact()
        await self.log.close()

    def _idle_at(self, position: int) -> bool:
        return self.position == position and self._writer is None

    async def _write(self) -> None:
        try:
            while self._pending:
                group = self._next_group()
                try:
                    await self._store(group)
                except Exception as error:
                    self._fail(error, group)
                    await self._recover(error)
                self.on_change()
        finally:
            self._writer = None

    def _next_group(self) -> list[_Commit]:
        count = 0
        for index, (events, _) in enumerate(self._pending):
            if count >= _EVENTS_PER_ENTRY:
                group, self._pending = self._pending[:index], self._pending[index:]
                return group
            count += len(events)
        group, self._pending = self._pending, []
        return group

    async def _store(self, group: list[_Commit]) -> None:
        events = [event for events, _ in group for event in events]
        try:
            entry = encode_entry(events)
        except Exception as error:
            # Only the commit that cannot be encoded fails; the store is not at fault.
            if len(group) > 1:
                for each in group:
                    await self._store([each])
            elif not group[0][1].done():
                group[0][1].set_exception(error)
            return
        outcomes, start = [], 0
        if events:
            await self._append(entry)
            outcomes = self._apply(events, entry)
        else:
            await self._catch_up()
        for events, future in group:
            if not future.done():
                future.set_result(outcomes[start : start + len(events)])
            start += len(events)
        # Waiting for as many events as there are tasks to write keeps the cost per event constant.
        due = self._since_snapshot >= max(self._snapshot_every, len(self.site.tasks.records))
        if due and (self._compactor is None or self._compactor.done()):
            self._compactor = asyncio.create_task(self._compact())

    async def _append(self, entry: bytes) -> None:
        while True:
            try:
                others = await self.log.append(entry, self.position)
                break
            except Behind:
                await self._catch_up()
        for other in others:
            self._apply(decode_entry(other), other)

    def _fail(self, error: Exception, group: list[_Commit]) -> None:
        expected = isinstance(error, ThinkwattError)
        if type(error) not in self._logged:
            self._logged.add(type(error))
            logger.error("%s: %s", self.log.name, error, exc_info=None if expected else error)
        self.failure = str(error) if expected else "the state cannot be stored; see the service's log"
        for _, future in group + self._pending:
            if not future.done():
                future.set_exception(Unavailable(self.failure))
        self._pending = []

    async def _recover(self, error: Exception) -> None:
        """Try until an empty entry is stored. That also brings in any write whose reply was lost."""
        while True:
            try:
                await self._mend(error)
                await self._catch_up()
                await self._append(entry := encode_entry([]))
                self._apply([], entry)
                break
            except Exception as again:
                self._fail(error := again, [])
            self.on_change()
            await asyncio.sleep(0 if isinstance(error, Trimmed | Rewound) else _RETRY_S)
        logger.warning("%s takes writes again", self.log.name)
        self.failure = None
        self._logged.clear()

    async def _mend(self, error: Exception) -> None:
        """The longest history wins: either the store takes this replica's, or the other way round."""
        if isinstance(error, Trimmed) or not self._loaded:
            if isinstance(error, Replaced):
                self.losses += 1
                logger.error("taking the store's history; what this replica alone knew, if anything, is lost")
            await self._load()
        elif isinstance(error, Rewound) and self.shared:
            await self.shared.restore(self.position, encode_snapshot(*self.site.snapshot()))
            self.losses += 1
            self._since_snapshot = 0
            logger.error("restored %s from this replica's memory, to entry %d", self.log.name, self.position)

    async def _load(self) -> None:
        self._loaded = False
        while not self._loaded:
            # Another replica may write a newer snapshot meanwhile.
            with suppress(Trimmed, Rewound):
                position, parts = await self.log.snapshot()
                self.site, self.position = decode_snapshot(parts) if parts else Site(), position
                self._since_snapshot = 0
                self.on_change()
                await self._catch_up()
                self._loaded = True
        self.on_change()

    async def _catch_up(self) -> None:
        """To where the log ended when asked, since other replicas may never stop writing."""
        entries, end = await self.log.read(self.position)
        while True:
            for entry in entries:
                self._apply(decode_entry(entry), entry)
            if self.position >= end:
                return
            entries, _ = await self.log.read(self.position)

    def _apply(self, events: list[Event], entry: bytes) -> list[Outcome]:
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
        self._since_snapshot += max(len(events), len(entry) // _BYTES_PER_EVENT)
        return outcomes

    async def _compact(self) -> None:
        self._since_snapshot = 0
        try:
            await self.log.compact(self.position, encode_snapshot(*self.site.snapshot()))
        except Exception as error:
            unexpected = not isinstance(error, ThinkwattError)
            logger.warning("no snapshot was written, so the log is kept: %s", error, exc_info=unexpected)
