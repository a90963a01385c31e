"""Polling a PromQL query.

It is evaluated at whole multiples of `interval_s`, so every replica gets the same readings. Each poll
asks for all the steps since the ledger's latest reading, which fills the gap after an outage,
and finds the steps that a server held back when they were new.
"""

import asyncio
import ssl
import time
from collections import defaultdict
from hashlib import sha256
from math import ceil, floor, inf
from typing import Annotated, Literal
from urllib.parse import urlsplit

import httpx
import msgspec

from thinkwatt.api.telemetry.credentials import secret, tls_context
from thinkwatt.api.telemetry.failures import Failure, quoted
from thinkwatt.api.telemetry.feed import Feed
from thinkwatt.config.sources import SourceTable
from thinkwatt.energy.harvest import MAX_SERIES
from thinkwatt.energy.readings import Reading

# A scrape is stamped when it starts and stored when it ends.
_LAG_S = 2.0
# VictoriaMetrics leaves out, or repeats an older value for, the last 30 s of a range.
_HELD_BACK_S = 35.0
_TIMEOUT_S = 10.0
# A counter loses no energy in a gap, so many series need not be filled in far.
_MAX_STEPS, _MAX_STEPS_OF_SEVERAL = 1000, 40
_MAX_BYTES = 2**20

# The value of each series, by step.
Steps = dict[float, dict[str, float]]
_Number = Annotated[str, msgspec.Meta(pattern=r"^([+-]?Inf|NaN|-?\d+(\.\d+)?(e[+-]?\d+)?)$")]


class _Series(msgspec.Struct):
    metric: dict[str, str] = {}
    values: list[tuple[float, _Number]] = []

    def key(self) -> str:
        """Without the metric's name, which timestamp() drops."""
        labels = sorted(each for each in self.metric.items() if each[0] != "__name__")
        return sha256(msgspec.json.encode(labels)).hexdigest()[:16]


class _Matrix(msgspec.Struct):
    result: list[_Series]


class _Answer(msgspec.Struct):
    status: Literal["success", "error"]
    data: _Matrix | None = None
    error: str = ""


class _BadQuery(Failure):
    pass


async def poll(feed: Feed) -> None:
    step_s, poller = feed.source.interval_s, _Poller(feed)
    while True:
        end = floor((time.time() - _LAG_S) / step_s) * step_s
        try:
            await poller.read_until(end)
        except Failure as failure:
            feed.failures.add(failure)
        # The cap keeps a clock that stepped back from stopping the polls.
        await asyncio.sleep(min(max(end + step_s + _LAG_S - time.time(), 0.0), step_s) + 0.01)


class _Poller:
    def __init__(self, feed: Feed) -> None:
        self._feed, self._source = feed, feed.source
        self._adds_series = (feed.source.measures, feed.source.kind) == ("load", "counter")
        self._most_steps = _MAX_STEPS_OF_SEVERAL if self._adds_series else _MAX_STEPS
        self._sent_until = -inf
        self._sent: dict[str, float] = {}
        # Plain HTTP needs no authorities, which are slow to load.
        encrypted = urlsplit(feed.source.url or "").scheme == "https"
        self._tls = None if encrypted else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)

    async def read_until(self, end: int) -> None:
        feed, step_s = self._feed, self._source.interval_s
        since = max(await feed.latest_at(), self._sent_until)
        stale_s = self._source.stale_after_s or feed.runtime.file.site.stale_after_s
        gap_s = 0.0 if since == -inf else min(end - since, stale_s)
        start = (
            end - min(max(floor(gap_s / step_s), ceil(_HELD_BACK_S / step_s)), self._most_steps - 1) * step_s
        )
        values, times = await self._evaluate(start, end)
        readings, failure = dict[tuple[str, float], Reading](), None
        oldest_s = max(self._source.max_age_s, step_s + _HELD_BACK_S)
        for step in range(start, end + 1, step_s):
            found, failure = self._readings(step, values[step], times[step])
            if found and since == -inf:
                # A new source begins with its latest step, if that is recent.
                readings.clear()
                found = [each for each in found if end - each.at <= oldest_s]
            for each in found:
                if each.at > (self._sent.get(each.series, since - step_s) if each.series else since):
                    readings[each.series, each.at] = each
        if await feed.submit(list(readings.values())):
            self._sent_until = max([self._sent_until, *(at for _, at in readings)])
            self._sent = {series: at for series, at in self._sent.items() if at > start - stale_s}
            self._sent.update(sorted(readings))
        # Earlier steps were counted by earlier polls, and the last one may only be held back.
        if failure and (failure.reason == "bad_value" or not readings):
            raise failure

    def _readings(
        self, step: int, values: dict[str, float], times: dict[str, float]
    ) -> tuple[list[Reading], Failure | None]:
        """One series' failure does not hold up the others."""
        if not values:
            return [], Failure("no_value", "the query gives no series; check it, its exporter and max_age_s")
        if len(values) > (MAX_SERIES if self._adds_series else 1):
            advice = f"{MAX_SERIES} is the most" if self._adds_series else "pick one by label, or sum() them"
            return [], Failure("bad_value", f"the query gives {len(values)} series; {advice}")
        readings, failure = [], None
        for series, value in values.items():
            try:
                readings.append(self._reading(step, series, value, times.get(series)))
            except Failure as error:
                failure = error
        return readings, failure

    def _reading(self, step: int, series: str, value: float, at: float | None) -> Reading:
        if at is None:
            raise Failure("no_value", "the series ended while it was being read")
        if step - at > self._source.max_age_s:
            raise Failure("stale", f"the latest sample is {step - at:.0f} s old, which is over max_age_s")
        return self._feed.reading(at, value, series if self._adds_series else "")

    async def _evaluate(self, start: int, end: int) -> tuple[Steps, Steps]:
        """The values at each step, and their times: a bare selector's own, or else the step's."""
        source = self._source
        span = {"start": start, "end": end, "step": source.interval_s, "lookback_delta": source.max_age_s}
        # VictoriaMetrics's name for the look-back; and its cache would shift the steps of a long range.
        span |= {"max_lookback": source.max_age_s, "nocache": 1}
        self._tls = self._tls or await asyncio.to_thread(tls_context, source)
        try:
            async with asyncio.timeout(_TIMEOUT_S), self._client(self._tls) as client:
                values = await _query(client, {"query": source.query, **span})
                try:
                    times = await _query(client, {"query": f"timestamp({source.query}\n)", **span})
                except _BadQuery:
                    # A scalar has no timestamp.
                    times = defaultdict(dict, {step: dict.fromkeys(values[step], step) for step in values})
        except TimeoutError:
            raise Failure("unreachable", f"{source.url} did not answer in {_TIMEOUT_S:g} s") from None
        except httpx.HTTPError as error:
            # Other errors' texts can quote the request's headers.
            cause = error if isinstance(error, httpx.ConnectError) else type(error).__name__
            raise Failure("unreachable", f"cannot reach {source.url}: {cause}") from None
        return values, times

    def _client(self, tls: ssl.SSLContext) -> httpx.AsyncClient:
        source = self._source
        password = secret(source.password, source.password_file)
        return httpx.AsyncClient(
            base_url=source.url or "",
            auth=(source.username, password or "") if source.username else None,
            headers={"Accept-Encoding": "identity", **_bearer(source)},
            verify=tls,
            timeout=None,
            trust_env=False,
        )


def _bearer(source: SourceTable) -> dict[str, str]:
    token = secret(source.token, source.token_file)
    if token is not None and not (token.strip() and token.isascii() and token.isprintable()):
        raise Failure("denied", "the token must be one line of ASCII text")
    return {"Authorization": f"Bearer {token.strip()}"} if token else {}


async def _query(client: httpx.AsyncClient, form: dict[str, object]) -> Steps:
    body = bytearray()
    async with client.stream("POST", "api/v1/query_range", data=form) as response:
        if response.status_code in (401, 403):
            raise Failure("denied", f"the server answered {response.status_code}; check the credentials")
        async for chunk in response.aiter_bytes():
            body += chunk
            if len(body) > _MAX_BYTES:
                raise Failure("bad_value", "the answer is over 1 MiB; the query gives too many series")
    try:
        answer = msgspec.json.decode(body, type=_Answer)
    except (ValueError, RecursionError):
        detail = f"{response.url} answered {response.status_code}, and not as Prometheus's API does"
        raise Failure("unreachable", detail) from None
    if response.status_code in (400, 422):
        raise _BadQuery("denied", f"the query was turned down: {quoted(answer.error)}")
    if answer.status == "error" or answer.data is None:
        raise Failure("unreachable", f"the server answered {response.status_code}: {quoted(answer.error)}")
    steps: Steps = defaultdict(dict)
    for series in answer.data.result:
        key = series.key()
        for step, value in series.values:
            if key in steps[step]:
                raise Failure("bad_value", "the query gives several series that differ only in their names")
            steps[step][key] = float(value)
    return steps
