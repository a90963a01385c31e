"""A gateway's dealings with the site: a decision or a quick failure, then exactly one ending."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any, TypeVar

from thinkwatt_client.async_client import AsyncClient
from thinkwatt_client.errors import ClientError, Refused, TaskFinished, TimedOut, Unreachable
from thinkwatt_client.gateway.breaker import Breaker
from thinkwatt_client.gateway.coalescer import Coalescer
from thinkwatt_client.gateway.settings import Settings
from thinkwatt_client.gateway.timeout import fair_timeout
from thinkwatt_client.operations import new_id
from thinkwatt_client.requests import Report, Task
from thinkwatt_client.responses import Decision

log = logging.getLogger("thinkwatt_client")

T = TypeVar("T")
# Gives something to await, which ends when the caller hangs up.
HangUp = Callable[[], Coroutine[Any, Any, None]]

# Enough for settlements to outlast a restart of the service: 18 to 36 s if it refuses connections.
_RETRIES = 12
_FORGET_AFTER_S = 3600.0
# The client's own time-out runs on the wall clock, so it is kept well behind `fair_timeout`.
_BACKSTOP = 60
# These are about the request. Any other refusal is about the site or the gateway's key.
_CALLERS_STATUSES = (422, 429)


class SiteDown(Exception):
    """No decision can be had just now. The message is a short, stable reason."""


@dataclass(slots=True)
class Ticket:
    """A task that is running. `chunks` of a stream have each carried at least one token."""

    decision: Decision
    expiry: asyncio.TimerHandle | None = None
    started_at: float = field(default_factory=time.monotonic)
    stopped_at: float | None = None
    chunks: int = 0
    hide_usage: bool = False


class SiteLink:
    def __init__(self, settings: Settings, client: type[AsyncClient] = AsyncClient) -> None:
        self.tickets: dict[str, Ticket] = {}
        self.timeout_s = settings.timeout_s
        self._breaker = Breaker(settings.breaker_failures, settings.breaker_retry_s)
        backstop_s = settings.timeout_s * _BACKSTOP
        self._fail_fast = client(settings.url, settings.api_key, timeout_s=backstop_s, retries=0)
        self._retrying = client(settings.url, settings.api_key, retries=_RETRIES)
        self._background: set[asyncio.Task[Any]] = set()
        self._coalescer = Coalescer(self._fail_fast, self.in_background)

    async def admit(self, task: Task, hang_up: HangUp | None = None) -> Ticket:
        """Return when the task is to start. Raises SiteDown, or a ClientError that is the caller's to see."""
        if not self._breaker.allows(time.monotonic()):
            raise SiteDown("breaker_open")
        task_id = new_id()
        try:
            decision = await self._decide({**task, "id": task_id}, task_id)
            if decision.state != "released":
                decision = await self._wait(decision, hang_up)
        except asyncio.CancelledError:
            self.in_background(self._withdraw(task_id))
            raise
        # If the gateway never tells how the request ended, the site keeps the estimate and the ticket goes.
        after_s = decision.thinking_time_s + _FORGET_AFTER_S
        expiry = asyncio.get_running_loop().call_later(after_s, self.tickets.pop, task_id, None)
        ticket = self.tickets[task_id] = Ticket(decision, expiry)
        return ticket

    async def look_up(self, question: Callable[[AsyncClient], Awaitable[T]]) -> T:
        """One quick try at something that changes nothing, and none while the breaker is open."""
        if self._breaker.is_open:
            raise Unreachable("the breaker is open")
        try:
            async with fair_timeout(self.timeout_s):
                return await question(self._fail_fast)
        except TimeoutError:
            raise TimedOut("no answer from thinkwatt in time") from None

    def timed_out(self) -> SiteDown:
        """For a request that has spent its time on a look-up."""
        self._breaker.failed(time.monotonic())
        log.warning("thinkwatt gave no decision, so the fallback serves: timed_out")
        return SiteDown("timed_out")

    def end(self, task_id: str, usage: Report | None = None) -> "asyncio.Task[Decision | None] | None":
        """Settle, or cancel if nothing ran, in the background. Only the first call counts."""
        if (ticket := self.leave(task_id)) is None:
            return None
        report: Report = {**(usage or {})}
        report["tokens"] = max(report.get("tokens", 0), ticket.chunks)
        if not any(report.values()):
            return self.in_background(self._report(task_id, None))
        report.setdefault("duration_s", (ticket.stopped_at or time.monotonic()) - ticket.started_at)
        return self.in_background(self._report(task_id, report))

    def leave(self, task_id: str) -> Ticket | None:
        """Forget the task and tell the site nothing, so that it keeps its estimate."""
        if (ticket := self.tickets.pop(task_id, None)) and ticket.expiry:
            ticket.expiry.cancel()
        return ticket

    def in_background(self, work: Coroutine[Any, Any, T]) -> "asyncio.Task[T]":
        running = asyncio.create_task(work)
        self._background.add(running)
        running.add_done_callback(self._background.discard)
        return running

    async def aclose(self) -> None:
        await asyncio.gather(*self._background, return_exceptions=True)
        await self._fail_fast.aclose()
        await self._retrying.aclose()

    async def _decide(self, task: Task, task_id: str) -> Decision:
        try:
            async with fair_timeout(self.timeout_s):
                decision = await self._coalescer.dispatch(task)
        except (ClientError, TimeoutError) as error:
            if isinstance(error, Refused) and error.status in _CALLERS_STATUSES:
                self._breaker.succeeded()
                raise
            self._breaker.failed(time.monotonic())
            if isinstance(error, Refused):
                reason = error.code
            else:
                reason = "timed_out" if isinstance(error, TimedOut | TimeoutError) else "unreachable"
            if not isinstance(error, Refused) or error.status >= 500:
                self.in_background(self._withdraw(task_id))
            log.warning("thinkwatt gave no decision, so the fallback serves: %s", str(error) or reason)
            raise SiteDown(reason) from error
        self._breaker.succeeded()
        return decision

    async def _wait(self, decision: Decision, hang_up: HangUp | None) -> Decision:
        if hang_up is None:
            return await self._retrying.wait(decision)
        gone, released = asyncio.create_task(hang_up()), asyncio.create_task(self._retrying.wait(decision))
        try:
            await asyncio.wait((gone, released), return_when=asyncio.FIRST_COMPLETED)
            if released.done():
                return released.result()
        finally:
            gone.cancel()
            released.cancel()
        self.in_background(self._withdraw(decision.id))
        raise TaskFinished(f"the caller of task {decision.id!r} hung up while it waited")

    async def _report(self, task_id: str, report: Report | None) -> Decision | None:
        client = self._retrying
        try:
            return await (client.settle(task_id, **report) if report else client.cancel(task_id))
        except ClientError as error:
            log.warning("task %r keeps its estimate, since its end could not be reported: %s", task_id, error)
            return None

    async def _withdraw(self, task_id: str) -> None:
        """A service that thaws may book a task that was given up on, even after a first attempt to cancel."""
        for pause_s in (0.0, 2.0):
            await asyncio.sleep(pause_s)
            try:
                await self._retrying.cancel(task_id)
            except Refused:
                continue
            except ClientError:
                pass
            return
