"""Turning a batch's lines into released tasks.

The site holds only a few rounds of a batch at a time. Were it to hold all, a sunny moment would release
more than can run before dusk, and one batch could fill its queue.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import cast

from thinkwatt.batches.context import Context
from thinkwatt.batches.records import Batch, Line, new_id
from thinkwatt.batches.site import Ticket
from thinkwatt.batches.tasks import on_fallback
from thinkwatt.errors import Unavailable
from thinkwatt_client import ClientError, Decision, Refused, Task

_ROUNDS_AHEAD = 4
# Tasks that carry a prompt must together stay within the size of one request to the site.
_MOST_AT_ONCE = 128
_RECHECK_S, _BUSY_S = 1.0, 0.25
_LONGEST_YIELD_S = 300.0


class Feeder:
    """Fills `ready` with tickets that may run.

    The plan sets `concurrency`, and `due_at`, the deadline of lines that may wait. It also sets `lanes`
    once the batch is `due`, is `buying` in one of the grid's best hours, or has waited long enough for a site
    that is down. That many lines then run at a time, whatever the supply. `started` counts the tickets that
    have left `ready`, until the site has been told that their places are free. `wake` is set whenever there
    may be something to do, and by each new plan.
    """

    def __init__(self, context: Context, batch: Batch, refused: Callable[[Line, Refused], None]) -> None:
        self._context, self._site, self._batch, self._refused = context, context.site, batch, refused
        self.ready: asyncio.Queue[Ticket] = asyncio.Queue()
        self.waiting: dict[str, Ticket] = {}
        self.started = 0
        self.due_at = float(batch.expires_at)
        self.concurrency = self.lanes = 0
        self.due = self.buying = False
        self.paused_until = 0.0
        self.wake = asyncio.Event()
        self._lines: deque[Line] = deque()
        self._failed: deque[Line] = deque()
        self._read_to = 0
        self._turn_left, self._turn_ended_at = 0, 0.0
        self._released_at, self._quote_at = 0.0, 0.0

    @property
    def yielding(self) -> bool:
        """Whether it has had its turn, and other batches' lines were waiting before that ended."""
        others = (each.since for each in self._site.waiting.values() if each.batch_id != self._batch.id)
        return self._turn_left <= 0 and next(others, inf) < self._turn_ended_at

    @property
    def turn(self) -> int:
        return _ROUNDS_AHEAD * self.concurrency

    async def run(self) -> None:
        while True:
            self.wake.clear()
            paused_s = self.paused_until - time.monotonic()
            with suppress(Unavailable):
                if paused_s <= 0.0 and await self._step():
                    continue
            await (asyncio.sleep(paused_s) if paused_s > 0.0 else self.wake.wait())

    def take_back(self, line: Line, pause_s: float = 0.0, failed: bool = False) -> None:
        """After a failure it goes behind all others, so that bad lines do not hold up the good."""
        (self._failed if failed else self._lines).append(line)
        self.paused_until = max(self.paused_until, time.monotonic() + pause_s)
        self.wake.set()

    def withdraw_waiting(self) -> None:
        for ticket in list(self.waiting.values()):
            self._stop_waiting(ticket)
            self._heard(ticket, None)

    def withdraw_ready(self) -> None:
        while not self.ready.empty():
            self._heard(self.ready.get_nowait(), None)

    async def _step(self) -> bool:
        """Whether it did anything."""
        free_lanes = self.lanes - self.started - self.ready.qsize()
        if not self._site.up:
            return self._go_unaided(free_lanes)
        if self.due or self.buying:
            self.withdraw_waiting()
            return await self._dispatch(self._take(free_lanes), defer=False)
        limit, ready = self.concurrency, self.ready.qsize()
        room = min(limit - ready, self.turn - ready - len(self.waiting))
        if 4 * room < limit or not self._has_lines() or not await self._has_turn():
            return False
        lines = self._take(min(room, self._turn_left))
        self._turn_left, self._turn_ended_at = self._turn_left - len(lines), time.monotonic()
        return await self._dispatch(lines, defer=True)

    async def _has_turn(self) -> bool:
        """The site releases the earliest deadline first, which would keep later batches behind a large one.

        So after each turn, a batch lets those that were already waiting go first, unless they are waiting
        for something else. That shows when the site would start our next line at once.
        """
        if self.yielding and (self.waiting or not await self._would_start()):
            return False
        if self._turn_left <= 0:
            self._turn_left = self.turn
        return True

    async def _would_start(self) -> bool:
        now = time.monotonic()
        if now - max(self._released_at, self._turn_ended_at) > _LONGEST_YIELD_S:
            return True
        if now < self._quote_at:
            return False
        try:
            if (await self._site.client.quote(**self._task(self._lines[0], True))).state != "waiting":
                return True
        except ClientError:
            return True
        self._quote_at = now + _RECHECK_S
        return False

    def _has_lines(self, count: int = 1) -> bool:
        if len(self._lines) < count and (
            more := self._context.store.unfinished(
                self._batch.serial, self._read_to, count - len(self._lines)
            )
        ):
            self._read_to = more[-1].number
            self._lines.extend(more)
        while self._failed and len(self._lines) < count:
            self._lines.append(self._failed.popleft())
        return bool(self._lines)

    def _take(self, count: int) -> list[Line]:
        count = min(count, _MOST_AT_ONCE)
        self._has_lines(count)
        return [self._lines.popleft() for _ in range(min(count, len(self._lines)))]

    def _tickets(self, lines: list[Line]) -> list[Ticket]:
        batch = self._batch
        tickets = [
            Ticket(new_id(f"{batch.id}-{line.number}-"), batch.id, line, self._heard) for line in lines
        ]
        try:
            self._context.books.open(batch.serial, [each.id for each in tickets])
        except Unavailable:
            self._lines.extendleft(reversed(lines))
            raise
        return tickets

    def _task(self, line: Line, defer: bool) -> Task:
        deadline_s = max((self.due_at if defer else self._batch.expires_at) - time.time(), 1.0)
        return cast(Task, line.task | {"deadline_s": deadline_s, "defer": defer})

    async def _dispatch(self, lines: list[Line], defer: bool) -> bool:
        if not lines:
            return False
        tickets = self._tickets(lines)
        for ticket in tickets:
            # The feed may bring a release before the answer brings the decision.
            self.waiting[ticket.id] = self._site.waiting[ticket.id] = ticket
        try:
            tasks: list[Task] = [{**self._task(each.line, defer), "id": each.id} for each in tickets]
            results: list[Decision | Refused | None] = list(await self._site.client.dispatch_batch(tasks))
        except ClientError as error:
            self._site.failed(error)
            results = [None] * len(tickets)
        for ticket, result in zip(tickets, results, strict=True):
            if ticket.id in self.waiting:
                self._answered(ticket, result)
        return True

    def _answered(self, ticket: Ticket, result: Decision | Refused | None) -> None:
        """None if the site gave no answer, and so may or may not hold the task."""
        if isinstance(result, Decision) and result.state == "waiting":
            ticket.decision = result
            return
        self._stop_waiting(ticket)
        if isinstance(result, Decision):
            self._heard(ticket, result)
            return
        if isinstance(result, Refused):
            self._context.books.close(ticket.id)
        else:
            self._context.books.abandon(ticket.id)
        if isinstance(result, Refused) and result.code == "unfamiliar_prompt":
            self.take_back(on_fallback(ticket.line, self._site.catalog, self._context.settings))
        elif isinstance(result, Refused) and result.status == 422:
            self._refused(ticket.line, result)
        else:
            self.take_back(ticket.line, _BUSY_S)

    def _go_unaided(self, room: int) -> bool:
        """Tasks that the site holds go first, since it would otherwise book them a second time."""
        tickets = list(self.waiting.values())[: max(room, 0)] or self._tickets(self._take(room))
        for ticket in tickets:
            self._stop_waiting(ticket)
            ticket.unaided = True
            self.ready.put_nowait(ticket)
        return bool(tickets)

    def _stop_waiting(self, ticket: Ticket) -> None:
        self.waiting.pop(ticket.id, None)
        self._site.waiting.pop(ticket.id, None)

    def _heard(self, ticket: Ticket, decision: Decision | None) -> None:
        self.waiting.pop(ticket.id, None)
        if decision is not None and decision.state == "released":
            ticket.decision = decision
            ticket.released_at = self._released_at = time.monotonic()
            self.ready.put_nowait(ticket)
            self.wake.set()
        else:
            self._context.books.abandon(ticket.id)
            self.take_back(ticket.line)
