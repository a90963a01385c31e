"""Checking each server that has a `url`: whether it answers, and what it runs for others."""

import asyncio
import logging
from contextlib import suppress

import httpx

from thinkwatt.api.engine_metrics import requests_in_hand
from thinkwatt.api.runtime import Runtime
from thinkwatt.dispatch.events import ServerChanged
from thinkwatt.errors import Refusal, Unavailable

_INTERVAL_S = 2.0
_TIMEOUT_S = 5.0
# One failure may be a dropped connection.
_FAILURES = 2
_MAX_BYTES = 8 * 2**20
_FOLLOW_S = 0.5

logger = logging.getLogger(__name__)


async def check_servers(runtime: Runtime) -> None:
    """Runs until it is cancelled. A reload restarts only the checks of servers whose url it changed."""
    running: dict[tuple[str, str], asyncio.Task[None]] = {}
    # Loading the certificate authorities takes a while.
    limits, tls = httpx.Limits(max_connections=None), await asyncio.to_thread(httpx.create_ssl_context)
    client = httpx.AsyncClient(verify=tls, limits=limits, timeout=None, trust_env=False)
    async with client, asyncio.TaskGroup() as group:
        while True:
            wanted = set(runtime.server_urls.items())
            for gone in running.keys() - wanted:
                running.pop(gone).cancel()
            for name, url in wanted - running.keys():
                running[name, url] = group.create_task(_Check(runtime, client, name, url).repeat())
            await asyncio.sleep(_FOLLOW_S)


class _Check:
    def __init__(self, runtime: Runtime, client: httpx.AsyncClient, name: str, url: str) -> None:
        self._runtime, self._client, self._name = runtime, client, name
        self._root = url.rstrip("/").removesuffix("/v1")
        self._failures = self._last_foreign = 0

    async def repeat(self) -> None:
        while True:
            try:
                with suppress(Unavailable, Refusal):
                    await self._check()
            except Exception:
                logger.exception("server %r could not be checked", self._name)
            await asyncio.sleep(_INTERVAL_S)

    async def _check(self) -> None:
        runtime = self._runtime
        # An engine with no /health answers 404, and one that needs a key 401. Both show that it is there.
        status, _ = await self._get("/health")
        answers = status is not None and status < 500
        self._failures = 0 if answers else self._failures + 1
        if not answers and self._failures < _FAILURES:
            return
        foreign = await self._foreign() if answers else 0
        state = runtime.site.fleet.find(self._name).state
        healthy = None if answers == state.healthy else answers
        if healthy is not None:
            why = "answers again" if answers else f"is down: /health gave {status or 'no answer'}"
            logger.log(logging.WARNING if state.wanted else logging.INFO, "server %r %s", self._name, why)
        if healthy is not None or foreign != state.foreign:
            change = ServerChanged(runtime.now(), self._name, healthy=healthy, foreign=foreign)
            await runtime.journal.run(runtime.dispatcher.change_server(change))

    async def _foreign(self) -> int:
        """The site's own tasks come and go while the engine is asked, so a rise has to last two checks."""
        fleet = self._runtime.site.fleet
        own = fleet.find(self._name).running
        status, text = await self._get("/metrics")
        in_hand = (requests_in_hand(text) if status == 200 else None) or 0
        before, self._last_foreign = (
            self._last_foreign,
            max(in_hand - max(own, fleet.find(self._name).running), 0),
        )
        # A replica that has only just started must not undo what the others have seen.
        return min(max(before, fleet.find(self._name).state.foreign), self._last_foreign)

    async def _get(self, path: str) -> tuple[int | None, str]:
        body = bytearray()
        try:
            async with asyncio.timeout(_TIMEOUT_S), self._client.stream("GET", self._root + path) as response:
                async for chunk in response.aiter_bytes():
                    body += chunk
                    if len(body) > _MAX_BYTES:
                        break
        except (httpx.HTTPError, TimeoutError):
            return None, ""
        return response.status_code, body.decode(errors="replace")
