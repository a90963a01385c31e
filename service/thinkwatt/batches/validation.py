"""Checking every line of an input file, and that the batch can fit its window."""

import asyncio
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any

from thinkwatt.batches import jsonl, tasks
from thinkwatt.batches.context import Context
from thinkwatt.batches.limits import LONGEST_WINDOW_S, MAX_ERRORS, MAX_LINES
from thinkwatt.batches.problems import invalid, quoted
from thinkwatt.batches.records import Batch, Fault, Line
from thinkwatt.batches.schedule import Work
from thinkwatt.batches.store import persist
from thinkwatt.batches.views import span
from thinkwatt.errors import Refusal
from thinkwatt_client import Busy, ClientError, Infeasible, Refused

# Other requests are served after this much work.
_STEP_S = 0.01
# Only a cap that the user gave can get a batch refused. Without one, an answer may be as short as this.
_SHORT_ANSWER_TOKENS = 100


class Validation:
    """Stores the valid lines as it goes, so that its memory does not depend on their number."""

    def __init__(self, context: Context, batch: Batch) -> None:
        self._context, self._site, self._batch = context, context.site, batch
        self._faults: list[Fault] = []
        self._work = Work()
        self._names: set[str] = set()
        self._quotes: dict[tuple[object, ...], tuple[str, float] | None] = {}
        self._too_low: set[tuple[object, ...]] = set()
        self.total, self.codec = 0, "utf-8"

    @property
    def model(self) -> str | None:
        """The one that all lines name, if they do."""
        return next(iter(self._names)) if len(self._names) == 1 else None

    async def run(self, stopped: Callable[[], bool]) -> list[Fault] | None:
        """The faults, or None if it was stopped first."""
        context, site = self._context, self._site
        if site.up:
            with suppress(ClientError):
                await site.refresh()
        while not (site.catalog.models or context.settings.upstream):
            if stopped():
                return None
            await asyncio.sleep(0.2)
        await persist(lambda: context.store.drop_lines(self._batch.serial))
        try:
            if not await self._read(stopped):
                return None
        except OSError as error:
            return [Fault("unreadable_file", f"the input file cannot be read: {error.strerror}")]
        if not (self.total or self._faults):
            return [Fault("empty_file", "the input file has no requests")]
        return sorted(self._faults, key=lambda fault: fault.line or 0)[:MAX_ERRORS] or self._check_window()

    async def _read(self, stopped: Callable[[], bool]) -> bool:
        path = self._context.files.path(self._batch.input_file_id)
        self.codec, lines, pause_at = jsonl.codec_of(path), list[Line](), 0.0
        with closing(jsonl.raw_lines(path, self.codec)) as raw_lines:
            for number, offset, raw in raw_lines:
                if raw is not None:
                    if (line := await self._checked(number, offset, raw)) is not None:
                        lines.append(line)
                    if len(self._faults) >= MAX_ERRORS or self.total > MAX_LINES:
                        break
                if time.monotonic() >= pause_at:
                    await self._keep(lines)
                    if stopped():
                        return False
                    lines, pause_at = [], time.monotonic() + _STEP_S
        await self._keep(lines)
        return True

    async def _keep(self, lines: list[Line]) -> None:
        for line, first in await persist(partial(self._context.store.add_lines, self._batch.serial, lines)):
            detail = f"custom_id {quoted(line.custom_id)} is already that of line {first}"
            self._faults.append(Fault("duplicate_custom_id", detail, "custom_id", line.number))
        await asyncio.sleep(0)

    async def _checked(self, number: int, offset: int, raw: bytes) -> Line | None:
        self.total += 1
        try:
            if self.total > MAX_LINES:
                raise invalid(
                    None, f"a batch may have at most {MAX_LINES:,} requests; split it", "too_many_lines"
                )
            custom_id, body = jsonl.envelope(jsonl.parse(raw, self.codec), self._batch.endpoint)
            return Line(number, custom_id, offset, len(raw), *await self._planned(body))
        except Refusal as refusal:
            param = refusal.extra.get("param")
            self._faults.append(Fault(refusal.code, refusal.detail, str(param) if param else None, number))
            return None

    async def _planned(self, body: dict[str, Any]) -> tuple[str, float, dict[str, Any], str | None]:
        """The line's model, seconds, task and alias."""
        catalog = self._site.catalog
        asked = tasks.asked_by(body, self._batch, catalog, self._context.settings)
        task, model = asked.task, asked.model
        seconds = catalog.seconds(model, asked.tokens, task["prompt_tokens"])
        least_s = seconds
        if asked.alias is not None:
            self._keep_to_reachable(task)
            model, seconds = await self._quoted(asked.alias, task) or (model, seconds)
            least_s = seconds
        elif not asked.capped:
            least_s = catalog.seconds(model, min(asked.tokens, _SHORT_ANSWER_TOKENS), task["prompt_tokens"])
        if not self._context.engines.can_reach(catalog, model):
            detail = (
                f"there is nowhere to send {quoted(model)}: give its servers a url, or start with --upstream"
            )
            raise invalid("body.model", detail, "no_engine")
        self._work.add(model, least_s)
        if len(self._names) < 2:
            self._names.add(body["model"])
        return model, seconds, task, asked.alias

    def _keep_to_reachable(self, task: dict[str, Any]) -> None:
        catalog, allowed = self._site.catalog, task.get("models") or list(self._site.catalog.models)
        reachable = [model for model in allowed if self._context.engines.can_reach(catalog, model)]
        if reachable and reachable != allowed:
            task["models"] = reachable

    async def _quoted(self, alias: str, task: dict[str, Any]) -> tuple[str, float] | None:
        """One quote stands for all lines that differ only in their prompts, and little in their length.

        As at the gateway, a cap within which no model is feasible is taken out of the task. It then cuts
        the budget, and the answer is flagged.
        """
        kind = (alias, task.get("max_tokens"), str(task.get("inputs")), task["prompt_tokens"].bit_length())
        if kind not in self._quotes and self._site.up:
            try:
                deadline_s = max(self._batch.expires_at - time.time(), 1.0)
                decision = await self._site.client.quote(**task, deadline_s=deadline_s, defer=True)
                self._quotes[kind] = decision.model, decision.thinking_time_s
            except Busy:
                self._quotes[kind] = None
            except ClientError as error:
                if isinstance(error, Infeasible) and "max_tokens" in task:
                    self._quotes[kind] = None
                    self._too_low.add(kind)
                elif isinstance(error, Refused) and "prompt" in task:
                    # The other lines may be of other classes, so each is judged when it is dispatched.
                    self._quotes[kind] = None
                elif isinstance(error, Refused) and error.status == 422:
                    raise invalid("body.model", error.detail, error.code) from None
                else:
                    self._site.failed(error)
        if kind in self._too_low:
            del task["max_tokens"]
            return await self._quoted(alias, task)
        return self._quotes.get(kind)

    def _check_window(self) -> list[Fault]:
        batch, context = self._batch, self._context
        need_s = max(self._work.spread_s(context.places), self._work.longest_s)
        if (
            need_s <= batch.expires_at - time.time()
            or not self._site.catalog.models
            or tasks.best_effort(batch)
        ):
            return []
        longer = "a longer completion_window" if need_s < LONGEST_WINDOW_S else "fewer lines"
        detail = (
            f"the batch cannot fit its window of {span(batch.window_s)}: at their token caps, its lines need "
            f"about {span(need_s)}. Give {longer} or lower caps, or set the metadata thinkwatt_best_effort "
            "to true to run as many as fit"
        )
        return [Fault("window_too_short", detail, "completion_window")]
