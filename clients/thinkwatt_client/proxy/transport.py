"""The site's client over aiohttp, which LiteLLM brings.

In a busy proxy, two calls through httpx cost several times as much as all the rest of the plug-in.
"""

from functools import cached_property
from math import inf
from urllib.request import getproxies, proxy_bypass

import aiohttp  # type: ignore[import-not-found, unused-ignore]
import httpx

from thinkwatt_client.async_client import AsyncClient
from thinkwatt_client.exchange import Reply, Send

# Below the 5 s after which a service may close an idle connection.
_KEEP_ALIVE_S = 4.0
_READ_HEADERS = ("retry-after", "date")


class PooledClient(AsyncClient):
    async def aclose(self) -> None:
        await super().aclose()
        await self._session.close()

    @cached_property
    def _session(self) -> aiohttp.ClientSession:
        """Made on first use, since it belongs to the running event loop."""
        tls = httpx.create_ssl_context() if self._http.base_url.scheme == "https" else True
        connector = aiohttp.TCPConnector(limit=0, keepalive_timeout=_KEEP_ALIVE_S, ssl=tls)
        return aiohttp.ClientSession(connector=connector, headers=self._http.headers.multi_items())

    @cached_property
    def _root(self) -> str | None:
        """None if a proxy or credentials in the URL are involved, which are left to httpx."""
        url = self._http.base_url
        proxied = self._http.trust_env and getproxies().keys() - {"no"} and not proxy_bypass(url.host)
        return None if proxied or url.userinfo else str(url).rstrip("/")

    async def _send(self, step: Send) -> Reply:
        if self._root is None:
            return await super()._send(step)
        timeout = aiohttp.ClientTimeout(step.connect_s + step.read_s, step.connect_s, ceil_threshold=inf)
        try:
            async with self._session.request(
                step.method, self._root + step.path, data=step.content, timeout=timeout, allow_redirects=False
            ) as response:
                kept = {name: response.headers[name] for name in _READ_HEADERS if name in response.headers}
                return httpx.Response(response.status, headers=kept, content=await response.read())
        except aiohttp.ClientConnectorError as error:
            return httpx.ConnectError(str(error))
        except TimeoutError:
            return httpx.ReadTimeout("")
        except aiohttp.ClientError as error:
            return httpx.ReadError(str(error))
