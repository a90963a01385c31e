"""One request with its time-outs and retries, free of I/O.

An operation is a generator. It yields a `Send` and gets the response or the transport's error, or it
yields the seconds to sleep. The sync and the async client differ only in how they carry these out.
"""

import json
import random
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass
from datetime import datetime
from email.utils import parsedate_to_datetime
from math import inf
from typing import Any, TypeVar

import httpx

from thinkwatt_client.errors import Busy, ClientError, Refused, TimedOut, Unreachable, refusal

T = TypeVar("T")

_RETRIED = frozenset({408, 429, 502, 503, 504})
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 5.0
_LONGEST_RETRY_AFTER_S = 60.0
# A hopeless deadline should be answered with the reason, not with a time-out.
_LEAST_FIRST_TRY_S = 1.0


@dataclass(frozen=True, slots=True)
class Send:
    method: str
    path: str
    content: bytes | None
    connect_s: float
    read_s: float

    @property
    def timeout(self) -> httpx.Timeout:
        return httpx.Timeout(self.read_s, connect=self.connect_s, pool=self.connect_s)


Reply = httpx.Response | httpx.RequestError
Steps = Generator[Send | float, Any, T]


@dataclass(frozen=True, slots=True)
class Patience:
    timeout_s: float
    retries: int

    def split(self, left_s: float, wait_s: float = 0.0) -> tuple[float, float]:
        """Time to connect and time to read, which together fit in `left_s`."""
        connect_s = min(self.timeout_s, left_s / 2)
        return connect_s, min(self.timeout_s + wait_s, left_s - connect_s)


def exchange(
    patience: Patience,
    method: str,
    path: str,
    body: object = None,
    *,
    wait_s: float = 0.0,
    until: float = inf,
    first_try_s: float = _LEAST_FIRST_TRY_S,
    rewrite: Callable[[], object] | None = None,
) -> Steps[Any]:
    """The JSON of the answer. No retry runs past `until`, a monotonic time.

    `rewrite` gives a new body for a retry, and is asked only while no try can have taken effect.
    """
    content = None if body is None else encode(body)
    left_s, untouched, failures = max(until - time.monotonic(), 2 * first_try_s), True, 0
    while True:
        reply: Reply = yield Send(method, path, content, *patience.split(left_s, wait_s))
        try:
            return document_of(reply)
        except ClientError as error:
            failures += 1
            pause_s = _pause_s(reply, failures, until)
            if failures > patience.retries or pause_s is None:
                raise
            yield pause_s
            if (left_s := until - time.monotonic()) <= 0.0:
                raise
            untouched &= isinstance(reply, _NEVER_SENT) or (isinstance(error, Busy) and error.status == 429)
        if rewrite and untouched:
            content = encode(rewrite())


def document_of(reply: Reply) -> Any:
    if isinstance(reply, httpx.RequestError):
        kind = TimedOut if isinstance(reply, httpx.TimeoutException) else Unreachable
        raise kind(f"no answer from thinkwatt: {type(reply).__name__} {reply}".strip()) from reply
    try:
        document = reply.json()
    except ValueError:
        document = None
    if isinstance(document, dict):
        if reply.is_success:
            return document
        if isinstance(document.get("code"), str):
            raise refusal(document | {"status": reply.status_code})
    raise Unreachable(
        f"the answer, HTTP {reply.status_code}, is not thinkwatt's; check the URL and any proxy"
    )


def is_passing(error: ClientError) -> bool:
    """Whether the fault lies with the service's health, and not with the request."""
    return not isinstance(error, Refused) or error.status in _RETRIED or error.status >= 500


def backoff_s(reply: Reply | None, failures: int) -> float:
    """Exponential, never below Retry-After, and jittered so that clients do not return together."""
    pause_s = min(_FIRST_PAUSE_S * 2.0 ** min(failures - 1, 16), _LONGEST_PAUSE_S) * random.uniform(0.5, 1.0)
    return pause_s + _retry_after_s(reply)


def encode(body: object) -> bytes:
    return json.dumps(body, separators=(",", ":"), default=_plain).encode()


def _pause_s(reply: Reply, failures: int, until: float) -> float | None:
    if isinstance(reply, httpx.Response) and reply.status_code not in _RETRIED:
        return None
    pause_s = backoff_s(reply, failures)
    longest_s = _LONGEST_RETRY_AFTER_S + _LONGEST_PAUSE_S if until == inf else until - time.monotonic()
    return pause_s if pause_s < longest_s else None


def _retry_after_s(reply: Reply | None) -> float:
    if not isinstance(reply, httpx.Response) or not (text := reply.headers.get("retry-after", "").strip()):
        return 0.0
    if text.isascii() and text.isdigit():
        return float(text)
    try:
        sent = reply.headers.get("date")
        now = parsedate_to_datetime(sent).timestamp() if sent else time.time()
        return max(parsedate_to_datetime(text).timestamp() - now, 0.0)
    except ValueError:
        return 0.0


def _plain(value: Any) -> object:
    if isinstance(value, datetime):
        return value.isoformat()
    if hasattr(value, "tolist"):  # NumPy's scalars and arrays
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} cannot be sent as JSON")
