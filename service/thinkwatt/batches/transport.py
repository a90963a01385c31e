"""HTTP to the site and the engines, by aiohttp, which takes much less processor time than httpx."""

import asyncio
from typing import Any

import aiohttp
import httpx
import msgspec

from thinkwatt_client import AsyncClient
from thinkwatt_client.connection import http_options
from thinkwatt_client.exchange import Reply, Send, exchange


def new_session() -> aiohttp.ClientSession:
    """Callers bound their own concurrency and time. No cookie passes from one user's line to another's."""
    return aiohttp.ClientSession(
        # Engines on uvicorn close an idle connection after 5 s.
        connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=4.0),
        timeout=aiohttp.ClientTimeout(sock_connect=10.0),
        cookie_jar=aiohttp.DummyCookieJar(),
    )


class _Answer(httpx.Response):
    """A response's status and JSON, without the cost of httpx's streams and decoders."""

    def __init__(self, status: int, body: bytes) -> None:
        super().__init__(status, stream=httpx.ByteStream(body))
        self._body = body

    def json(self, **_: Any) -> Any:
        return msgspec.json.decode(self._body)


class SiteClient(AsyncClient):
    """The client's operations, retries and errors, with aiohttp carrying each request."""

    def __init__(self, session: aiohttp.ClientSession, url: str, api_key: str | None) -> None:
        super().__init__(url, api_key, retries=1, transport=httpx.AsyncBaseTransport())
        self._session, self._url, self._headers = session, url, http_options(url, api_key)["headers"]

    async def grid(self) -> dict[str, Any]:
        document: dict[str, Any] = await self._drive(exchange(self._patience, "GET", "/v1/grid"))
        return document

    async def _send(self, step: Send) -> Reply:
        url, headers = self._url + step.path, self._headers
        try:
            async with (
                asyncio.timeout(step.connect_s + step.read_s),
                self._session.request(
                    step.method, url, data=step.content, headers=headers, allow_redirects=False
                ) as response,
            ):
                return _Answer(response.status, await response.read())
        except TimeoutError:
            return httpx.ReadTimeout("")
        except aiohttp.ClientError as error:
            return httpx.NetworkError(str(error))
