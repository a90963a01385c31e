"""The client for asyncio. Its methods are those of `Client`, which documents them."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from typing import Any, Self, TypeVar, Unpack, cast

import httpx

from thinkwatt_client import operations
from thinkwatt_client.connection import http_options, patience_of
from thinkwatt_client.errors import ClientError, Refused
from thinkwatt_client.exchange import Reply, Send, Steps, exchange
from thinkwatt_client.requests import Reading, Report, Task
from thinkwatt_client.responses import Decision, Harvested, Models, Releases, Server, Servers, Status
from thinkwatt_client.run import Run, abandon, finish

T = TypeVar("T")


class AsyncClient:
    """A site's client, for one event loop. `timeout_s` holds for each of up to 1 + `retries` tries."""

    def __init__(
        self,
        url: str,
        api_key: str | None = None,
        *,
        timeout_s: float = 5.0,
        retries: int = 3,
        transport: httpx.AsyncBaseTransport | None = None,
    ) -> None:
        self._patience = patience_of(timeout_s, retries)
        self._http = httpx.AsyncClient(**http_options(url, api_key), transport=transport)
        self._endings: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        """Close, once the settlements under way have ended."""
        try:
            await asyncio.gather(*self._endings)
        finally:
            await self._http.aclose()

    @asynccontextmanager
    async def run(self, **task: Unpack[Task]) -> AsyncIterator[Run]:
        own_id = operations.new_id()
        try:
            decision = await self.wait(await self._drive(operations.dispatch(self._patience, task, own_id)))
        except (ClientError, TypeError):
            raise
        except BaseException:
            await self._end(abandon(self._patience, task.get("id") or own_id))
            raise
        run = Run(decision, timed=task.get("at") is None)
        try:
            yield run
        finally:
            await self._end(finish(self._patience, run))

    async def dispatch(self, **task: Unpack[Task]) -> Decision:
        return await self._drive(operations.dispatch(self._patience, task))

    async def dispatch_batch(self, tasks: Iterable[Task]) -> list[Decision | Refused]:
        return await self._drive(operations.dispatch_batch(self._patience, tasks))

    async def quote(self, **task: Unpack[Task]) -> Decision:
        return await self._drive(operations.quote_task(self._patience, task))

    async def task(self, task_id: str, wait_s: float = 0.0) -> Decision:
        return await self._drive(operations.look_up(self._patience, task_id, wait_s))

    async def wait(self, decision: Decision) -> Decision:
        return await self._drive(operations.wait(self._patience, decision))

    async def releases(self, after: int = 0, wait_s: float = operations.POLL_S) -> AsyncIterator[Releases]:
        while True:
            page = await self._drive(operations.next_releases(self._patience, after, wait_s))
            after = page.cursor
            yield page

    async def settle(self, task_id: str, **report: Unpack[Report]) -> Decision:
        return await self._drive(operations.settle(self._patience, task_id, report))

    async def cancel(self, task_id: str) -> Decision:
        return await self._drive(operations.cancel(self._patience, task_id))

    async def harvest(self, readings: Reading | Iterable[Reading]) -> Harvested:
        return await self._drive(operations.harvest(self._patience, readings))

    async def status(self) -> Status:
        return cast(Status, await self._drive(exchange(self._patience, "GET", "/v1/status")))

    async def outlook(self, horizon_s: float | None = None) -> dict[str, Any]:
        return await self._drive(operations.outlook(self._patience, horizon_s))

    async def models(self) -> Models:
        return cast(Models, await self._drive(exchange(self._patience, "GET", "/v1/models")))

    async def servers(self) -> Servers:
        return cast(Servers, await self._drive(exchange(self._patience, "GET", "/v1/servers")))

    async def set_server(self, name: str, *, up: bool) -> Server:
        return await self._drive(operations.set_server(self._patience, name, up))

    async def _end(self, steps: Steps[None]) -> None:
        """Carry on with a settlement even if the caller is cancelled meanwhile."""
        ending = asyncio.create_task(self._drive(steps))
        self._endings.add(ending)
        ending.add_done_callback(self._endings.discard)
        await asyncio.shield(ending)

    async def _drive(self, steps: Steps[T]) -> T:
        reply: Reply | None = None
        while True:
            try:
                step = steps.send(reply)
            except StopIteration as stop:
                return cast(T, stop.value)
            if isinstance(step, Send):
                reply = await self._send(step)
            else:
                await asyncio.sleep(step)

    async def _send(self, step: Send) -> Reply:
        try:
            async with asyncio.timeout(step.connect_s + step.read_s):
                return await self._http.request(
                    step.method, step.path, content=step.content, timeout=step.timeout
                )
        except TimeoutError:
            return httpx.ReadTimeout("")
        except httpx.RequestError as error:
            return error
