"""A gateway's dealings with the site: a decision or a quick failure, then exactly one ending."""

import asyncio
import logging
import time
from collections.abc import Coroutine
from dataclasses import dataclass, field
from typing import Any

from thinkwatt_client.async_client import AsyncClient
from thinkwatt_client.errors import ClientError, Refused, TimedOut, Unreachable
from thinkwatt_client.gateway.breaker import Breaker
from thinkwatt_client.gateway.settings import Settings
from thinkwatt_client.operations import new_id
from thinkwatt_client.requests import Report, Task
from thinkwatt_client.responses import Decision

log = logging.getLogger("thinkwatt_client")

# Enough for settlements to outlast a restart of the service: 18 to 36 s if it refuses connections.
_RETRIES = 12
_FORGET_AFTER_S = 3600.0
# These are about the request. Any other refusal is about the site or the gateway's key.
_CALLERS_STATUSES = (422, 429)


class SiteDown(Exception):
    """No decision can be had just now. The message is a short, stable reason."""


@dataclass(slots=True)
class Ticket:
    """A task that is running. `chunks` of a stream have each carried at least one token."""

    decision: Decision
    expiry: asyncio.TimerHandle
    started_at: float = field(default_factory=time.monotonic)
    stopped_at: float | None = None
    chunks: int = 0
    hide_usage: bool = False


class Desk:
    def __init__(self, settings: Settings) -> None:
        self.tickets: dict[str, Ticket] = {}
        self._timeout_s = settings.timeout_s
        self._breaker = Breaker(settings.breaker_failures, settings.breaker_retry_s)
        self._hurried = AsyncClient(settings.url, settings.api_key, timeout_s=settings.timeout_s, retries=0)
        self._patient = AsyncClient(settings.url, settings.api_key, retries=_RETRIES)
        self._chores: set[asyncio.Task[None]] = set()

    async def admit(self, task: Task) -> Ticket:
        """Return when the task is to start. Raises SiteDown, or a ClientError that is the caller's to see."""
        if not self._breaker.allows(time.monotonic()):
            raise SiteDown("breaker_open")
        task_id = new_id()
        try:
            decision = await self._patient.wait(await self._decide({**task, "id": task_id}, task_id))
        except asyncio.CancelledError:
            self._in_background(self._withdraw(task_id))
            raise
        # If the gateway never tells how the request ended, the site keeps the estimate and the ticket goes.
        after_s = decision.thinking_time_s + _FORGET_AFTER_S
        expiry = asyncio.get_running_loop().call_later(after_s, self.tickets.pop, task_id, None)
        ticket = self.tickets[task_id] = Ticket(decision, expiry)
        return ticket

    def end(self, task_id: str, usage: Report | None = None) -> None:
        """Settle, or cancel if nothing was generated. Only the first call counts, and none waits."""
        if (ticket := self.tickets.pop(task_id, None)) is None:
            return
        ticket.expiry.cancel()
        report: Report = {**(usage or {})}
        report["tokens"] = max(report.get("tokens", 0), ticket.chunks)
        report["duration_s"] = (ticket.stopped_at or time.monotonic()) - ticket.started_at
        self._in_background(self._report(task_id, report))

    async def aclose(self) -> None:
        await asyncio.gather(*self._chores)
        await self._hurried.aclose()
        await self._patient.aclose()

    async def _decide(self, task: Task, task_id: str) -> Decision:
        try:
            async with asyncio.timeout(self._timeout_s):
                decision = await self._dispatch(task)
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
                self._in_background(self._withdraw(task_id))
            log.warning("thinkwatt gave no decision, so the fallback serves: %s", str(error) or reason)
            raise SiteDown(reason) from error
        self._breaker.succeeded()
        return decision

    async def _dispatch(self, task: Task) -> Decision:
        try:
            return await self._hurried.dispatch(**task)
        except TimedOut:
            raise
        except Unreachable:
            # A kept connection may have been closed just as it was used.
            return await self._hurried.dispatch(**task)

    async def _report(self, task_id: str, report: Report) -> None:
        try:
            await (
                self._patient.settle(task_id, **report) if report["tokens"] else self._patient.cancel(task_id)
            )
        except ClientError as error:
            log.warning("task %r keeps its estimate, since its end could not be reported: %s", task_id, error)

    async def _withdraw(self, task_id: str) -> None:
        """A service that thaws may book a task that was given up on, even after a first attempt to cancel."""
        for pause_s in (0.0, 2.0):
            await asyncio.sleep(pause_s)
            try:
                await self._patient.cancel(task_id)
            except Refused:
                continue
            except ClientError:
                pass
            return

    def _in_background(self, chore: Coroutine[Any, Any, None]) -> None:
        running = asyncio.create_task(chore)
        self._chores.add(running)
        running.add_done_callback(self._chores.discard)
