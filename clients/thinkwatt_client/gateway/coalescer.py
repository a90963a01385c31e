"""Sending the dispatches that are in hand together, since a call costs a gateway more than a task in it."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from thinkwatt_client.async_client import AsyncClient
from thinkwatt_client.errors import TimedOut, Unreachable
from thinkwatt_client.requests import Task
from thinkwatt_client.responses import Decision

_MOST_TASKS = 64

_Pending = list[tuple[Task, "asyncio.Future[Decision]"]]
_Spawn = Callable[[Coroutine[Any, Any, None]], "asyncio.Task[None]"]


class Coalescer:
    """The tasks of one turn of the event loop share a call. None waits for a timer or an earlier call."""

    def __init__(self, site: AsyncClient, spawn: _Spawn) -> None:
        self._site, self._spawn = site, spawn
        # The call that has not yet begun, and that more tasks may join.
        self._open: tuple[_Pending, asyncio.Task[None]] | None = None

    async def dispatch(self, task: Task) -> Decision:
        """As the client's. The task must have an id, so that it can be sent twice."""
        if task.get("prompt"):
            # Several prompts together could be over the site's limit for a body.
            pending, call = self._new_call()
        else:
            if self._open is None or len(self._open[0]) >= _MOST_TASKS:
                self._open = self._new_call()
            pending, call = self._open
        answer: asyncio.Future[Decision] = asyncio.get_running_loop().create_future()
        pending.append((task, answer))
        try:
            return await answer
        except asyncio.CancelledError:
            # A call that nobody waits for must not get through later, and book what will never run.
            if all(each.cancelled() for _, each in pending):
                self._close(pending)
                call.cancel()
            raise

    def _new_call(self) -> tuple[_Pending, "asyncio.Task[None]"]:
        pending: _Pending = []
        return pending, self._spawn(self._send(pending))

    def _close(self, pending: _Pending) -> None:
        if self._open and self._open[0] is pending:
            self._open = None

    async def _send(self, pending: _Pending) -> None:
        self._close(pending)
        if not (pending := [(task, answer) for task, answer in pending if not answer.cancelled()]):
            return
        results: Sequence[Decision | Exception]
        try:
            results = await self._ask_twice([task for task, _ in pending])
        except Exception as error:
            results = [error] * len(pending)
        for (_, answer), result in zip(pending, results, strict=False):
            if answer.cancelled():
                continue
            if isinstance(result, Exception):
                answer.set_exception(result)
            else:
                answer.set_result(result)

    async def _ask_twice(self, tasks: list[Task]) -> Sequence[Decision | Exception]:
        try:
            return await self._ask(tasks)
        except TimedOut:
            raise
        except Unreachable:
            # A kept connection may have been closed just as it was used.
            return await self._ask(tasks)

    async def _ask(self, tasks: list[Task]) -> Sequence[Decision | Exception]:
        if len(tasks) == 1:
            return [await self._site.dispatch(**tasks[0])]
        return await self._site.dispatch_batch(tasks)
