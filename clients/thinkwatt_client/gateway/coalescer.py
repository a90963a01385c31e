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


class Coalescer:
    """The tasks of one turn of the event loop share a call. None waits for a timer or an earlier call."""

    def __init__(self, site: AsyncClient, spawn: Callable[[Coroutine[Any, Any, None]], object]) -> None:
        self._site, self._spawn = site, spawn
        self._pending: _Pending = []

    async def dispatch(self, task: Task) -> Decision:
        """As the client's. The task must have an id, so that it can be sent twice."""
        answer: asyncio.Future[Decision] = asyncio.get_running_loop().create_future()
        if task.get("prompt"):
            # Several prompts together could be over the site's limit for a body.
            self._spawn(self._send([(task, answer)]))
            return await answer
        if not 0 < len(self._pending) < _MOST_TASKS:
            self._pending = []
            self._spawn(self._send(self._pending))
        self._pending.append((task, answer))
        return await answer

    async def _send(self, pending: _Pending) -> None:
        if pending is self._pending:
            self._pending = []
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
