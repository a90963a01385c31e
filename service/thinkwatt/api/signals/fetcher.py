"""Fetching a signal over HTTP. Messages name only the host, since a URL or an answer may hold a key."""

import asyncio
import ssl
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from ipaddress import ip_address
from urllib.parse import quote

import httpx
import msgspec

from thinkwatt.api.signals.mapping import Row, points_of, rows_of, search
from thinkwatt.api.telemetry.credentials import secret
from thinkwatt.api.telemetry.failures import Failure
from thinkwatt.config.signals import PLACEHOLDER, SignalTable
from thinkwatt.energy.signals import DAY_S, Point

_TIMEOUT_S = 60.0
_MAX_BYTES = 8 * 2**20
_MAX_PAGES, _MAX_ROWS = 50, 20_000


class RateLimited(Failure):
    """`wait_s` is what the service asked for, or 0."""

    def __init__(self, host: str, status: int, wait_s: float) -> None:
        super().__init__("unreachable", f"{host} answered {status}, and is left alone for a while")
        self.wait_s = wait_s


class Fetcher:
    """It asks for the day before and the two days ahead, and keeps a login's token until that is refused.

    `skipped` has a failure for each value of the latest answer that could not be used.
    """

    def __init__(self, table: SignalTable) -> None:
        self._table = table
        self._session: str | None = None
        self._tls: ssl.SSLContext | None = None
        self.skipped: list[Failure] = []

    async def fetch(self, now: float) -> list[Point]:
        hour_s, self.skipped = now // 3600 * 3600, []
        span_s = hour_s - DAY_S, hour_s + 2 * DAY_S
        url = self._url(self._table.path, now, span_s)
        try:
            async with asyncio.timeout(_TIMEOUT_S), await self._client(url) as client:
                rows = await self._rows(client, url, self._url(self._table.login_path or "", now, span_s))
        except TimeoutError:
            raise Failure("unreachable", f"{url.host} did not answer in {_TIMEOUT_S:g} s") from None
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            cause = error if isinstance(error, httpx.ConnectError) else type(error).__name__
            raise Failure("unreachable", f"cannot reach {url.host}: {cause}") from None
        if self.skipped and all(value is None for *_, value in rows):
            raise self.skipped[0]
        return points_of(self._table, rows, span_s[1])

    def _url(self, path: str, now: float, span_s: tuple[float, float]) -> httpx.URL:
        table = self._table
        words = {
            "region": table.region,
            "product": table.product,
            "query": table.query,
            "now_s": f"{now:.0f}",
        }
        for name, at in zip(("start", "end"), span_s, strict=True):
            words[name] = f"{datetime.fromtimestamp(at, UTC):%Y-%m-%dT%H:%MZ}"
            words |= {f"{name}_s": f"{at:.0f}", f"{name}_ms": f"{at * 1000:.0f}"}
        template = (table.url or "").rstrip("/") + path if path else table.url or ""
        return httpx.URL(PLACEHOLDER.sub(lambda found: quote(words[found[1]] or "", safe=":"), template))

    async def _client(self, url: httpx.URL) -> httpx.AsyncClient:
        try:
            self._tls = self._tls or await asyncio.to_thread(
                ssl.create_default_context, cafile=self._table.ca_file
            )
        except OSError as error:
            raise Failure("denied", f"cannot use ca_file {self._table.ca_file}: {error.strerror}") from None
        # A public service may be reachable only through the proxy that the environment names.
        is_near = bool(self._table.query) or _is_loopback(url.host)
        return httpx.AsyncClient(verify=self._tls, timeout=None, trust_env=not is_near)

    async def _rows(self, client: httpx.AsyncClient, first: httpx.URL, login: httpx.URL) -> list[Row]:
        rows, url = list[Row](), first
        for _ in range(_MAX_PAGES):
            document = await self._page(client, url, login)
            rows += await asyncio.to_thread(rows_of, self._table, document, self.skipped)
            if len(rows) > _MAX_ROWS:
                break
            if not (following := search(self._table, "next", document)):
                return rows
            url = url.join(str(following))
            if (url.scheme, url.netloc) != (first.scheme, first.netloc):
                raise Failure("bad_value", f"the next page is not on {first.host}, so it was not fetched")
        raise Failure(
            "bad_value", f"the answer has over {_MAX_PAGES} pages or {_MAX_ROWS} rows; ask for less"
        )

    async def _page(self, client: httpx.AsyncClient, url: httpx.URL, login: httpx.URL) -> object:
        table = self._table
        basic = (
            (table.username, secret(table.password, table.password_file) or "") if table.username else None
        )
        if not table.login_path:
            return await _get(client, url, self._headers(secret(table.token, table.token_file)), basic)
        if self._session:
            try:
                return await _get(client, url, self._headers(self._session))
            except Failure as failure:
                if failure.reason != "denied":
                    raise
        token = search(table, "login_token", await _get(client, login, {}, basic))
        if not isinstance(token, str):
            raise Failure("denied", f"the login at {login.host} gave no token; check login_token")
        self._session = token
        return await _get(client, url, self._headers(token))

    def _headers(self, token: str | None) -> dict[str, str]:
        if token is None:
            return {}
        if not ((token := token.strip()) and token.isascii() and token.isprintable()):
            raise Failure("denied", "the token must be one line of ASCII text")
        name = self._table.token_header
        return {name: token} if name else {"Authorization": f"Bearer {token}"}


async def _get(
    client: httpx.AsyncClient, url: httpx.URL, headers: dict[str, str], basic: tuple[str, str] | None = None
) -> object:
    body = bytearray()
    headers = {"Accept": "application/json", "Accept-Encoding": "identity", **headers}
    async with client.stream("GET", url, headers=headers, auth=basic) as response:
        status, retry_after = response.status_code, response.headers.get("Retry-After", "")
        if status in (401, 403):
            raise Failure("denied", f"{url.host} answered {status}; check the credentials and the region")
        if status == 429 or (status == 503 and retry_after):
            raise RateLimited(url.host, status, _seconds(retry_after))
        if status != 200:
            advice = "; check the url, and the region or the query" if status < 500 else ""
            raise Failure("unreachable", f"{url.host} answered {status}{advice}")
        async for chunk in response.aiter_bytes():
            body += chunk
            if len(body) > _MAX_BYTES:
                raise Failure("bad_value", f"the answer of {url.host} is over {_MAX_BYTES // 2**20} MiB")
    try:
        return msgspec.json.decode(body.removeprefix(b"\xef\xbb\xbf"))
    except (ValueError, RecursionError):
        raise Failure("bad_value", f"the answer of {url.host} is not JSON") from None


def _seconds(retry_after: str) -> float:
    """Retry-After is seconds or a date."""
    if retry_after.isdecimal():
        return min(float(retry_after), DAY_S)
    with suppress(ValueError, TypeError):
        return min((parsedate_to_datetime(retry_after) - datetime.now(UTC)).total_seconds(), DAY_S)
    return 0.0


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ip_address(host).is_loopback
    except ValueError:
        return False
