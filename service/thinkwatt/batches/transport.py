"""aiohttp under the site's client. httpx's own pool would spend more on a settlement than all else does."""

import aiohttp
import httpx


def new_session() -> aiohttp.ClientSession:
    """Callers bound their own concurrency and time. No cookie passes from one user's line to another's."""
    return aiohttp.ClientSession(
        # Engines on uvicorn close an idle connection after 5 s.
        connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=4.0),
        timeout=aiohttp.ClientTimeout(sock_connect=10.0),
        cookie_jar=aiohttp.DummyCookieJar(),
    )


class Transport(httpx.AsyncBaseTransport):
    def __init__(self, session: aiohttp.ClientSession) -> None:
        self._session = session

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        headers = {
            key: request.headers[key] for key in ("authorization", "content-type") if key in request.headers
        }
        try:
            async with self._session.request(
                request.method,
                str(request.url),
                data=request.content or None,
                headers=headers,
                allow_redirects=False,
            ) as response:
                return httpx.Response(response.status, content=await response.read())
        except aiohttp.ClientError as error:
            raise httpx.NetworkError(str(error)) from error
