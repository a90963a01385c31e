"""The limits that keep a flooded process in bounded memory."""

import asyncio
import resource
from contextlib import suppress

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from thinkwatt.api.problems import problem_response
from thinkwatt.errors import Refusal

MAX_WRITES = 2000
MAX_HELD_BYTES = 16 * 2**20
MAX_CONNECTIONS = 16_000
MAX_HEAD_BYTES = 2**20
_SPARE_FILES = 128


def overloaded(what: str) -> Refusal:
    detail = f"this process has too many {what}, and did nothing with this request; retry later"
    return Refusal("overloaded", detail, retry_after_s=1.0)


def allow_connections() -> int:
    """Raise the limit on open files as far as is needed and allowed; returns the connections that fit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 2 * MAX_CONNECTIONS if hard == resource.RLIM_INFINITY else min(2 * MAX_CONNECTIONS, hard)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            soft = wanted
    return MAX_CONNECTIONS if soft < 0 else min(MAX_CONNECTIONS, max(soft - _SPARE_FILES, soft // 2))


class BoundedProtocol(HttpToolsProtocol):
    """uvicorn bounds neither connections, nor a request's head, nor the wait for a first request."""

    max_connections = MAX_CONNECTIONS
    _head_bytes = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._shed = len(self.connections) > self.max_connections
        self.timeout_keep_alive_task = self.loop.call_later(
            1.0 if self._shed else self.timeout_keep_alive, self.timeout_keep_alive_handler
        )

    def data_received(self, data: bytes) -> None:
        if self._shed:
            # Answering only now spares the client a reset, which closing on an unread request would cause.
            response = problem_response(overloaded("connections"))
            head = b"".join(b"%s: %s\r\n" % header for header in response.raw_headers)
            self.transport.write(
                b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\n%s\r\n%s" % (head, response.body)
            )
            self.transport.close()
            return
        super().data_received(data)
        if self.cycle is not None and self.cycle.scope is self.scope:
            self._head_bytes = 0
            return
        self._head_bytes += len(data)
        if self._head_bytes > MAX_HEAD_BYTES and not self.transport.is_closing():
            self.send_400_response(f"A request's URL and headers may take {MAX_HEAD_BYTES} bytes.")
