"""One caller's request through a gateway: each attempt to run it, and the one settlement of them all."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from thinkwatt_client.errors import ClientError
from thinkwatt_client.gateway.admission import Admission
from thinkwatt_client.gateway.answer import Answer, energy_of
from thinkwatt_client.gateway.catalog import Table
from thinkwatt_client.gateway.link import SiteDown, Ticket
from thinkwatt_client.gateway.needs import Api, Needs
from thinkwatt_client.gateway.rewrite import Rewritten, Target, rewritten, with_own_params
from thinkwatt_client.gateway.settings import Alias
from thinkwatt_client.gateway.timeout import fair_timeout
from thinkwatt_client.requests import FailedAttempt, Report, Task
from thinkwatt_client.responses import Decision, Server

_BAD_REQUEST, _TIMED_OUT = 400, 408
# A failure sooner than this is a refused connection or the like, in which no model ran.
_LEAST_RUN_S = 1.0
_MOST_FAILED_ATTEMPTS = 16
# How long an answer is held for the site to say what it cost.
_SETTLEMENT_WAIT_S = 0.25


@dataclass(slots=True)
class Attempt:
    """`params` are None if the request goes as the caller sent it. `status` is that of its failure.

    `estimate` is the site's decision or quote for this model, if it gave one.
    """

    model: str
    server: str | None
    on_site: bool
    params: Mapping[str, Any] | None
    target: Target
    estimate: Decision | None = None
    misses: set[str] = field(default_factory=set)
    adjusted: set[str] = field(default_factory=set)
    answer: Answer = field(default_factory=Answer)
    started_at: float = field(default_factory=time.monotonic)
    ended_at: float | None = None
    status: int | None = None

    @property
    def duration_s(self) -> float:
        return (self.ended_at or time.monotonic()) - self.started_at

    @property
    def drew_power(self) -> bool:
        """Of an attempt that gave no answer."""
        if self.status is not None and self.status < 500:
            return self.on_site and self.status == _TIMED_OUT
        return self.on_site and self.duration_s >= _LEAST_RUN_S


class Call:
    """`note` is what the caller and the logs are told. With no `task`, another party settles."""

    def __init__(
        self, admission: Admission, needs: Needs, ticket: Ticket, task: Task | None, alias: Alias | None
    ) -> None:
        self._admission, self._task, self._alias = admission, task, alias
        self.needs, self.ticket, self.decision = needs, ticket, ticket.decision
        self.attempts: list[Attempt] = []
        self.note: dict[str, object] = {}
        self.moved_to: str | None = None
        self._settling: asyncio.Task[Decision | None] | None = None
        self._write_note()

    @property
    def running(self) -> Attempt | None:
        return self.attempts[-1] if self.attempts and self.attempts[-1].ended_at is None else None

    @property
    def finished(self) -> bool:
        return bool(self.attempts and self.attempts[-1].answer.ending)

    @property
    def wants_server(self) -> bool:
        """Whether the next attempt belongs on the decision's server: until that has failed."""
        return self.decision.server is not None and all(a.status == _BAD_REQUEST for a in self.attempts)

    async def choose_again(self) -> str | None:
        """Another model for the next attempt, if the engine of the first has just refused the request."""
        if (
            self._task
            and self.decision.request_params
            and [a.status for a in self.attempts] == [_BAD_REQUEST]
        ):
            with suppress(SiteDown):
                self.moved_to = await self._admission.second_choice(
                    self.needs, self._task, self.decision.model
                )
        return self.moved_to

    async def begin(self, model: str, server: str | None) -> Attempt:
        decision, models = self.decision, await self._known(self._admission.catalog.models())
        on_site = model == decision.model or model in models
        attempt = Attempt(model, server, on_site, None, self._admission.target(model, models.get(model)))
        if model != decision.model:
            attempt.misses.add("fallback")
        if on_site:
            attempt.estimate = decision if model == decision.model else await self._quote(model)
        if any(each.model == model and each.status == _BAD_REQUEST and each.params for each in self.attempts):
            # The engine may have refused what was added, by a rule or a window that is not known here.
            attempt.misses.add("adjusted")
            attempt.adjusted.add("budget")
        elif attempt.estimate:
            attempt.params = attempt.estimate.request_params
        attempt.started_at = self.ticket.started_at = time.monotonic()
        self.ticket.chunks = 0
        self.attempts.append(attempt)
        self.moved_to = None
        return attempt

    def rewrite(self, attempt: Attempt, request: Mapping[str, Any], api: Api) -> dict[str, Any]:
        """A gateway that translates between APIs asks once for each. The last decides if the budget holds."""
        alias, needs = self._alias, self.needs
        if attempt.params is not None:
            result = rewritten(
                request, api, attempt.params, attempt.target, cap=needs.cap, prompt_tokens=needs.prompt_bound
            )
        elif alias and attempt.model == alias.fallback != self.decision.model:
            result = Rewritten(with_own_params(request, api, alias.fallback_params, needs.cap))
        else:
            result = Rewritten(dict(request))
        attempt.misses = attempt.misses - {"soft_budget"} | result.misses
        attempt.adjusted |= result.adjusted
        self._write_note()
        return result.request

    def fail(self, status: int | None = None) -> None:
        if attempt := self.running:
            attempt.ended_at, attempt.status = time.monotonic(), status

    def read(self, reply: object, streamed: bool = False) -> bool:
        """Take in the answer or a chunk of it. Returns whether that held any text."""
        if not self.attempts:
            return False
        attempt = self.attempts[-1]
        has_text = attempt.answer.read(reply)
        self.ticket.chunks += streamed and has_text and attempt.on_site
        self.ticket.stopped_at = time.monotonic()
        return has_text

    def end(self, from_cache: bool = False) -> None:
        """Only the first call counts."""
        if from_cache:
            self.ticket.chunks = 0
        link = self._admission.link
        if self.running and self.running.on_site and self.running.answer.in_background:
            link.leave(self.decision.id)
        elif self.decision.id in link.tickets and self._task is not None:
            report = self._report() if self.attempts and not from_cache else None
            self._settling = link.end(self.decision.id, report)
        self._write_note()

    async def energy(self) -> dict[str, object] | None:
        """After `end`: the site's figure if it comes soon, else its estimate. None for a run elsewhere."""
        if self._settling is None or (self.attempts and not self.attempts[-1].on_site):
            return None
        ended = None
        with suppress(TimeoutError):
            async with fair_timeout(_SETTLEMENT_WAIT_S):
                ended = await asyncio.shield(self._settling)
        if (known := ended or self._estimate()) is None:
            return None
        energy = energy_of(known)
        self.note |= {
            "energy_j": f"{energy['energy_joules']:.6g}",
            "energy_method": energy["attribution_method"],
        }
        return energy

    async def server_at(self, model: str, is_at: Callable[[str, str | None], bool]) -> str | None:
        """The name of the model's server whose name and URL pass the test."""
        decision = self.decision
        if model == decision.model and decision.server and is_at(decision.server, decision.server_url):
            return decision.server
        servers = await self._known(self._admission.catalog.servers())
        return next(
            (name for name, each in servers.items() if each["model"] == model and is_at(name, each["url"])),
            None,
        )

    async def servers_down(self) -> list[Server]:
        """Asked afresh, for an attempt that leaves the decision's server. Empty if the site will not say."""
        try:
            found = await self._admission.link.look_up(lambda site: site.servers())
        except ClientError:
            return []
        return [each for each in found["servers"] if not each["up"]]

    def _report(self) -> Report | None:
        *earlier, last = self.attempts
        report = last.answer.report(last.params or {})
        answered = bool(report["tokens"] or report.get("prompt_tokens"))
        misses = sorted({*last.misses, *(report.get("misses") or ())})
        failed = [each for each in earlier if each.drew_power]
        # A request that its caller gave up on is cancelled, which keeps the energy drawn so far.
        if not answered and last.drew_power and (failed or last.ended_at):
            failed.append(last)
        if not answered and not failed:
            return None
        if not (answered and last.on_site):
            report = {"tokens": 0, "prompt_tokens": 0, "duration_s": 0.0}
        elif (last.model, last.server) != (self.decision.model, self.decision.server):
            report |= {"model": last.model, "server": last.server}
        attempts = [FailedAttempt(duration_s=each.duration_s, model=each.model) for each in failed]
        return report | {
            "misses": misses or None,
            "failed_attempts": attempts[-_MOST_FAILED_ATTEMPTS:] or None,
        }

    def _estimate(self) -> Decision | None:
        """That of the run which answers, or is about to. An error has none."""
        if self._task is None:
            return None
        if self.attempts:
            return self.running.estimate if self.running else None
        return None if self._settling else self.decision

    async def _quote(self, model: str) -> Decision | None:
        """What the site would have decided for this model."""
        if self._task is None or self._task.get("model"):
            return None
        task: Task = {**self._task, "models": [model], "best_effort": True, "defer": True}
        try:
            return await self._admission.link.look_up(lambda site: site.quote(**task))
        except ClientError:
            return None

    @staticmethod
    async def _known(table: Awaitable[Table]) -> Table:
        with suppress(SiteDown):
            return await table
        return {}

    def _write_note(self) -> None:
        decision, last = self.decision, self.attempts[-1] if self.attempts else None
        misses = {*last.misses, *(["empty_answer"] * last.answer.is_empty)} if last else set()
        note = {
            "task_id": decision.id,
            "model": last.model if last else decision.model,
            "server": last.server if last else decision.server,
            "task_class": decision.task_class,
            "token_budget": decision.token_budget,
            "misses": ",".join([*decision.misses, *sorted(misses)]),
            "adjusted": ",".join(sorted(last.adjusted)) if last else None,
        }
        if estimate := self._estimate():
            note |= {"energy_j": f"{estimate.energy_j:.6g}", "energy_method": "estimated"}
        self.note.clear()
        self.note |= {key: value for key, value in note.items() if value}
