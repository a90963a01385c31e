"""One connection to Redis, which never repeats a command and never shows a password."""

import asyncio
import re
from math import isfinite
from typing import Any
from urllib.parse import urlsplit

from redis.asyncio import ConnectionPool
from redis.exceptions import NoScriptError, RedisError, ResponseError

from thinkwatt.errors import InputError, Unavailable

_TIMEOUT_S = 2.0
_LOOKS = 8
_FORM = (
    "a Redis URL is redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], the same with rediss:// for TLS, or "
    "unix://[[USER]:PASSWORD@]/PATH; percent-encode any / ? # @ in a password, and add only options "
    "that redis-py knows"
)


class Link:
    """`patience` multiplies the time allowed for a reply, which the URL's `socket_timeout` may set."""

    def __init__(self, url: str, patience: float = 1.0) -> None:
        try:
            self.name = _without_secrets(url)
            pool = ConnectionPool.from_url(url, protocol=2)
            options = pool.connection_kwargs
            self._timeout_s = patience * float(options.get("socket_timeout") or _TIMEOUT_S)
            if not (isfinite(self._timeout_s) and self._timeout_s > 0):
                raise ValueError
            options.update(socket_timeout=None, decode_responses=False)
            self._connection = pool.make_connection()  # type: ignore[no-untyped-call]
        except (ValueError, TypeError, RedisError):
            # The parser's own message may quote part of the password.
            raise InputError(_FORM) from None
        self._password: str | None = options.get("password")
        self._turn = asyncio.Lock()

    async def call(self, *command: bytes | str | int) -> Any:
        async with self._turn:
            try:
                async with asyncio.timeout(None) as timeout:
                    self._watch(timeout, _LOOKS)
                    try:
                        await self._connection.send_command(*command)
                        return await self._connection.read_response()
                    finally:
                        self._timer.cancel()
            except NoScriptError:
                raise
            except ResponseError as error:
                reason = f"refused a command: {str(error).partition(' script: ')[0]}"
            except TimeoutError:
                reason = f"did not answer within {self._timeout_s:g} s"
            except (RedisError, OSError) as error:
                reason = f"cannot be reached: {error}"
            # After a failover, a new connection may lead to the new primary.
            await self.close()
        raise Unavailable(f"Redis {reason.replace(self._password, '***') if self._password else reason}")

    async def close(self) -> None:
        await self._connection.disconnect(nowait=True)

    def _watch(self, timeout: asyncio.Timeout, looks: int) -> None:
        """Counts looks instead of seconds, so that a stall of this process is not blamed on Redis."""
        loop = asyncio.get_running_loop()
        if looks:
            self._timer = loop.call_later(self._timeout_s / _LOOKS, self._watch, timeout, looks - 1)
        else:
            timeout.reschedule(loop.time())


def _without_secrets(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme == "unix":
        well_formed = bool(parts.path) and not parts.hostname
    else:
        well_formed = bool(parts.hostname and re.fullmatch(r"/?\d*", parts.path))
    if not well_formed or "@" in parts.path + parts.query or parts.fragment:
        raise ValueError
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
