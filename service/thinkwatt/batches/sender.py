"""Running one line on its engine."""

import os
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from thinkwatt.batches import jsonl, tasks
from thinkwatt.batches.context import Context
from thinkwatt.batches.engines import NoReply, Reply, Target, encode
from thinkwatt.batches.records import Batch, Energy, Line, Result, Usage
from thinkwatt.batches.schedule import pace
from thinkwatt.batches.site import Ticket
from thinkwatt_client import Report
from thinkwatt_client.gateway.answer import Answer

# Given within this time, these say that the engine is away, busy or wants another key, and nothing of a line.
_AWAY, _AWAY_WITHIN_S = frozenset({401, 408, 429, 502, 503, 504}), 30.0
# Any other failure of the engine may be the line's own, and stands once it has been seen this often.
_ATTEMPTS = 7
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.25, 30.0
_RESPONSE_COUNTS = {
    "input_tokens_details": ("cached_tokens", "cache_write_tokens"),
    "output_tokens_details": ("reasoning_tokens",),
}
# The most that the site takes in a settlement.
_MOST_TOKENS = 10**9
_LEAST_TIMEOUT_S, _TIMEOUT_PER_ESTIMATE = 300.0, 4.0


@dataclass(frozen=True, slots=True)
class Outcome:
    """With no result, the line is to be tried again after `pause_s`. With no report, nothing ran."""

    result: Result | None = None
    report: Report | None = None
    pause_s: float = 0.0


class Sender:
    """`trouble` says why the latest line was put back, until an engine answers again."""

    def __init__(self, context: Context, batch: Batch) -> None:
        self._context, self._batch = context, batch
        self._input = os.fspath(context.files.path(batch.input_file_id))
        self.trouble: str | None = None
        self._pause_s, self._paused_at = 0.0, 0.0
        self._failed_server: str | None = None
        self._failures: Counter[int] = Counter()

    async def send(self, ticket: Ticket) -> Outcome:
        context, engines = self._context, self._context.engines
        line, catalog = ticket.line, context.site.catalog
        request = tasks.request_for(
            self._body(line), self._batch, line, ticket.decision, catalog, context.settings
        )
        if ticket.unaided or ticket.decision is None:
            target = engines.least_busy(catalog, request.model, self._failed_server)
        else:
            target = engines.named_by(ticket.decision)
        if target is None:
            return Outcome(pause_s=self._back_off("no server of its model has a url and a free place", 0.0))
        with engines.using(target):
            started_at = time.monotonic()
            reply = await self._post(ticket, request, target)
            if isinstance(reply, Reply) and 200 <= reply.status < 300:
                self.trouble, self._pause_s = None, 0.0
                return self._answered(ticket, request, reply, target, time.monotonic() - started_at)
        return self._failed(line, reply, {"model": request.model, "server": target.server}, started_at)

    async def _post(self, ticket: Ticket, request: tasks.Request, target: Target) -> Reply | NoReply:
        context, line = self._context, ticket.line
        timeout_s = max(_LEAST_TIMEOUT_S, _TIMEOUT_PER_ESTIMATE * line.seconds * max(pace(self._batch), 1.0))
        timeout_s *= 2 ** self._failures[line.number]
        # A gateway refuses a request that names a task which the site does not know.
        task_id = None if ticket.unaided else ticket.id
        try:
            reply = await context.engines.post(
                target, self._batch.endpoint, encode(request.body), task_id, timeout_s
            )
        except NoReply as error:
            context.counters.requests["no_answer"] += 1
            return error
        context.counters.requests["answered" if reply.status < 300 else "error"] += 1
        return reply

    def _failed(self, line: Line, reply: Reply | NoReply, ran: Report, started_at: float) -> Outcome:
        duration_s = time.monotonic() - started_at
        if isinstance(reply, NoReply):
            cause, away, retry_after_s = str(reply), not reply.sent, 0.0
            result = failure("engine_error", f"the engine failed {_ATTEMPTS} times; the last time, {cause}")
        else:
            cause, retry_after_s = f"it answers HTTP {reply.status}", reply.retry_after_s
            if reply.status == 401:
                cause += "; check THINKWATT_UPSTREAM_KEY and THINKWATT_SERVER_KEY"
            away = reply.status in _AWAY and duration_s < _AWAY_WITHIN_S
            result = Result(reply.status, encode(reply.body))
            if reply.status < 500 and reply.status not in _AWAY:
                return Outcome(result)
        self._failed_server = ran["server"]
        pause_s = min(max(self._back_off(cause, started_at), retry_after_s), _LONGEST_PAUSE_S)
        if away:
            return Outcome(pause_s=pause_s)
        self._failures[line.number] += 1
        wasted: Report = {
            **ran,
            "tokens": 0,
            "prompt_tokens": 0,
            "failed_attempts": [{"duration_s": duration_s}],
        }
        return Outcome(result if self._failures[line.number] >= _ATTEMPTS else None, wasted, pause_s)

    def _answered(
        self, ticket: Ticket, request: tasks.Request, reply: Reply, target: Target, duration_s: float
    ) -> Outcome:
        answer, model, server = _read(reply.body), request.model, target.server
        report = answer.report(request.params)
        misses = {*request.misses, *(report.get("misses") or ())}
        if reply.model in self._context.site.catalog.models:
            misses |= {"fallback"} if reply.model != model else set()
            model, server = reply.model, reply.server
        report |= {
            "model": model,
            "server": server,
            "duration_s": duration_s,
            "misses": sorted(misses) or None,
        }
        usage = Usage(
            input_tokens=report.get("prompt_tokens") or 0,
            cached_tokens=report.get("cached_tokens") or 0,
            output_tokens=report["tokens"],
            reasoning_tokens=answer.usage.get("reasoning_tokens") or 0,
        )
        if self._batch.endpoint == "/v1/responses":
            _complete_response(reply.body, request.body)
        # The settlement's energy is added when the answer is read.
        reply.body.pop("energy", None)
        if ticket.line.alias is not None:
            decision = ticket.decision if request.params else None
            reply.body["thinkwatt"] = {
                "model": model,
                "token_budget": decision and decision.token_budget,
                "misses": sorted(misses.union(decision.misses if decision else ())),
            }
        energy = self._estimate(model, server, usage, duration_s)
        return Outcome(Result(reply.status, encode(reply.body), usage, duration_s, energy), report)

    def _estimate(self, model: str, server: str | None, usage: Usage, duration_s: float) -> Energy | None:
        """It stands only if the site cannot be asked before the batch ends."""
        site = self._context.site
        joules = site.catalog.joules(model, usage.output_tokens, usage.input_tokens - usage.cached_tokens)
        if joules is None:
            return None
        busy_w = sum(each.busy_w for each in site.catalog.servers.get(model, ()) if each.name == server)
        shared_j = busy_w * duration_s / max(self._context.engines.running_on(server), 1)
        return Energy(joules + shared_j, "catalog", site.supply.share if site.up else None)

    def _back_off(self, cause: str, started_at: float) -> float:
        """Lines that were in flight together count as one failure."""
        self.trouble = cause
        if started_at >= self._paused_at or not self._pause_s:
            self._pause_s = min(max(2.0 * self._pause_s, _FIRST_PAUSE_S), _LONGEST_PAUSE_S)
            self._paused_at = time.monotonic()
        return self._pause_s

    def _body(self, line: Line) -> dict[str, Any]:
        descriptor = os.open(self._input, os.O_RDONLY)
        try:
            raw = os.pread(descriptor, line.length, line.offset)
        finally:
            os.close(descriptor)
        body: dict[str, Any] = jsonl.parse(raw, self._batch.codec)["body"]
        return body


def _read(body: dict[str, Any]) -> Answer:
    """An answer is kept whatever it holds. Counts that cannot be true give way to estimates."""
    answer = Answer()
    with suppress(TypeError):
        answer.read(body)
    if any(isinstance(count, int) and count > _MOST_TOKENS for count in answer.usage.values()):
        answer.usage = Report()
    return answer


def _complete_response(response: dict[str, Any], request: dict[str, Any]) -> None:
    """llama.cpp leaves out members that OpenAI's types require: echoes of the request, and finer counts."""
    for key, default in (("tools", []), ("tool_choice", "auto"), ("parallel_tool_calls", True)):
        response.setdefault(key, default if request.get(key) is None else request[key])
    if isinstance(usage := response.get("usage"), dict):
        for key, counts in _RESPONSE_COUNTS.items():
            if isinstance(given := usage.get(key) or {}, dict):
                usage[key] = dict.fromkeys(counts, 0) | given


def failure(code: str, message: str) -> Result:
    """The result of a line to which no engine gave an answer."""
    return Result(None, encode({"code": code, "message": message}))
