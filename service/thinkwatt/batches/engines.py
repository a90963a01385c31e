"""Where a line is sent, and what comes back."""

import asyncio
import json
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import aiohttp
import msgspec

from thinkwatt.batches.catalog import Catalog
from thinkwatt.batches.limits import MAX_ANSWER_BYTES
from thinkwatt.batches.settings import Settings
from thinkwatt_client import Decision

# Tells the LiteLLM plug-in that the request already has a task.
TASK_HEADER = "thinkwatt-task-id"
_SHOWN_BYTES = 1000
_CLEARS_WITHIN_S, _OPEN_S = 1.0, 10.0
_CONTENT = ("choices", "output", "data")


@dataclass(frozen=True, slots=True)
class Target:
    """`base_url` ends where OpenAI's has /v1. Only the site and the operator ever name one."""

    base_url: str
    server: str | None
    key: str | None = field(repr=False)


@dataclass(frozen=True, slots=True)
class Reply:
    """`model` and `server` are what really ran, if a gateway says so."""

    status: int
    body: dict[str, Any]
    retry_after_s: float = 0.0
    model: str = ""
    server: str | None = None


class NoReply(Exception):
    """If the request was `sent`, the engine may have worked on it."""

    def __init__(self, cause: str, sent: bool) -> None:
        super().__init__(cause)
        self.sent = sent


class Turnstile:
    """Lets one caller through in each pass of the event loop.

    The loop would otherwise take a burst of answers through each step together. No lane would get its next
    request before all the answers were stored, and those requests would come back as the next burst.

    Steps that are taken together need less processor time, though. So a queue that does not clear, which
    shows that the processor is the limit, opens the turnstile for a while.
    """

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._queued = 0
        self._clear_at = self._open_until = 0.0

    async def enter(self) -> None:
        if (now := time.monotonic()) < self._open_until:
            return
        if not self._queued:
            self._clear_at = now
        elif now - self._clear_at > _CLEARS_WITHIN_S:
            self._open_until = now + _OPEN_S
        self._queued += 1
        try:
            async with self._lock:
                await asyncio.sleep(0)
        finally:
            self._queued -= 1


class Engines:
    def __init__(self, session: aiohttp.ClientSession, settings: Settings) -> None:
        self._session, self._settings = session, settings
        self._running: Counter[str | None] = Counter()
        self._turnstile = Turnstile()

    def can_reach(self, catalog: Catalog, model: str) -> bool:
        servers = catalog.servers.get(model)
        return bool(self._settings.upstream or (servers and all(server.url for server in servers)))

    def named_by(self, decision: Decision) -> Target | None:
        return self._target(decision.server, decision.server_url)

    def least_busy(self, catalog: Catalog, model: str, avoid: str | None) -> Target | None:
        """For a line that runs without the site. None if our own lines fill every server."""
        if not (servers := catalog.servers.get(model)):
            return self._target(None, None)
        usable = [server for server in servers if server.ready] or servers
        if not (free := [each for each in usable if self._running[each.name] < each.max_concurrent]):
            return None
        server = min(
            free, key=lambda each: (each.name == avoid, self._running[each.name] / each.max_concurrent)
        )
        return self._target(server.name, server.url)

    @contextmanager
    def using(self, target: Target) -> Iterator[None]:
        self._running[target.server] += 1
        try:
            yield
        finally:
            self._running[target.server] -= 1

    def running_on(self, server: str | None) -> int:
        return self._running[server]

    async def post(
        self, target: Target, endpoint: str, body: bytes, task_id: str | None, timeout_s: float
    ) -> Reply:
        headers = {"content-type": "application/json"} | ({TASK_HEADER: task_id} if task_id else {})
        if target.key:
            headers["authorization"] = f"Bearer {target.key}"
        url = target.base_url + endpoint.removeprefix("/v1")
        try:
            async with (
                asyncio.timeout(timeout_s),
                self._session.post(url, data=body, headers=headers, allow_redirects=False) as response,
            ):
                content = bytearray()
                async for chunk in response.content.iter_any():
                    content += chunk
                    if len(content) > MAX_ANSWER_BYTES:
                        return _unusable(500, f"the answer is over {MAX_ANSWER_BYTES // 2**20} MiB")
        except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError):
            raise NoReply("it takes no connection", sent=False) from None
        except TimeoutError:
            raise NoReply(f"it gave no answer in {timeout_s:.0f} s", sent=True) from None
        except aiohttp.ClientError as error:
            raise NoReply(f"the connection broke ({type(error).__name__})", sent=True) from None
        await self._turnstile.enter()
        return _reply(response.status, content, response.headers)

    def _target(self, server: str | None, url: str | None) -> Target | None:
        if url:
            return Target(url.rstrip("/").removesuffix("/v1") + "/v1", server, self._settings.server_key)
        upstream = self._settings.upstream
        return Target(upstream, server, self._settings.upstream_key) if upstream else None


def encode(document: object) -> bytes:
    try:
        return msgspec.json.encode(document)
    except UnicodeEncodeError:
        # An answer that was cut short can end in half of a surrogate pair.
        return json.dumps(document, separators=(",", ":")).encode()


def _reply(status: int, content: bytearray, headers: Mapping[str, str]) -> Reply:
    retry_after = headers.get("retry-after", "")
    retry_after_s = float(retry_after) if retry_after.isascii() and retry_after.isdigit() else 0.0
    if isinstance(body := _decode(content), dict):
        if status < 300 and body.get("error") and body.keys().isdisjoint(_CONTENT):
            # A proxy that keeps a slow request alive has sent its status before the engine fails.
            status = 500
        model, server = (unquote(headers.get(f"x-thinkwatt-{name}", "")) for name in ("model", "server"))
        return Reply(status, body, retry_after_s, model, server or None)
    text = content[:_SHOWN_BYTES].decode(errors="replace")
    detail = f"the engine's answer, HTTP {status}, is not a JSON object: {text}"
    return _unusable(status if status >= 300 else 500, detail, retry_after_s)


def _decode(content: bytearray) -> object:
    try:
        return msgspec.json.decode(content)
    except (ValueError, RecursionError):
        pass
    try:
        # Engines write -Infinity among log probabilities, and cut characters in two at a token cap.
        return json.loads(content.decode(errors="replace"))
    except (ValueError, RecursionError):
        return None


def _unusable(status: int, detail: str, retry_after_s: float = 0.0) -> Reply:
    error = {"message": detail, "type": "server_error", "param": None, "code": "invalid_answer"}
    return Reply(status, {"error": error}, retry_after_s)
