"""What the site says of its models, remembered so that a request seldom waits for it."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any, cast

from thinkwatt_client.async_client import AsyncClient
from thinkwatt_client.errors import ClientError, Refused, TimedOut
from thinkwatt_client.gateway.link import SiteLink
from thinkwatt_client.requests import Task

Table = Mapping[str, Any]
Question = Callable[[AsyncClient], Awaitable[Table]]

# An answer is renewed in the background once it is this old, and waited for once it is that old.
_RENEW_AFTER_S, _STALE_AFTER_S = 5.0, 30.0
# Callers choose their tolerances and prompts, so the number of questions has no natural bound.
_MOST_REMEMBERED = 256
_A_YEAR_S = 3e7
_KIND_KEYS = ("theta", "task_class", "prompt", "tolerance")


@dataclass(slots=True)
class _Memory:
    answer: Table = field(default_factory=dict)
    at: float = -inf
    renewal: "asyncio.Task[bool] | None" = None


class Catalog:
    """Each method gives a table by name, empty if the site will not say. A time-out raises SiteDown."""

    def __init__(self, link: SiteLink) -> None:
        self._link = link
        self._memories: dict[object, _Memory] = {}

    async def models(self) -> Table:
        async def ask(site: AsyncClient) -> Table:
            return {each["name"]: each for each in (await site.models())["models"]}

        return await self._recall("models", ask)

    async def servers(self) -> Table:
        async def ask(site: AsyncClient) -> Table:
            return {each["name"]: each for each in (await site.servers())["servers"]}

        return await self._recall("servers", ask)

    async def budgets(self, task: Task) -> Table:
        """The budget at which each model meets the task's tolerance, whatever its deadline and size."""
        kind = _unhurried(task)

        async def ask(site: AsyncClient) -> Table:
            try:
                quote = await site.quote(**kind)
            except Refused as refusal:
                candidates = refusal.problem.get("candidates", ())
            else:
                candidates = quote.candidates
            return {each["model"]: each["token_budget"] for each in candidates if each["token_budget"]}

        return await self._recall(hash(str(kind)), ask)

    async def best_budget(self, task: Task, model: str) -> int:
        """The budget of the model's best effort at the task, or 0 if the site will not say."""
        kind: Task = {**_unhurried(task), "models": [model], "best_effort": True}

        async def ask(site: AsyncClient) -> Table:
            return {model: (await site.quote(**kind)).token_budget}

        return int((await self._recall(hash(str(kind)), ask)).get(model, 0))

    def forget(self) -> None:
        self._memories.clear()

    async def _recall(self, key: object, question: Question) -> Table:
        if (memory := self._memories.pop(key, None)) is None:
            if len(self._memories) >= _MOST_REMEMBERED:
                del self._memories[next(iter(self._memories))]
            memory = _Memory()
        # The least recently used comes first.
        self._memories[key] = memory
        age_s = time.monotonic() - memory.at
        if age_s > _RENEW_AFTER_S:
            if memory.renewal is None or memory.renewal.done():
                memory.renewal = self._link.in_background(self._renew(memory, question))
            if age_s > _STALE_AFTER_S and not await asyncio.shield(memory.renewal):
                raise self._link.timed_out()
        return memory.answer

    async def _renew(self, memory: _Memory, question: Question) -> bool:
        """False on a time-out. After any other failure the dispatch will tell how the site is."""
        try:
            memory.answer, memory.at = await self._link.look_up(question), time.monotonic()
        except (ClientError, KeyError, TypeError) as error:
            return not isinstance(error, TimedOut)
        return True


def _unhurried(task: Task) -> Task:
    """A task of the same difficulty and tolerance, with no prompt to fit and all the time that it needs."""
    kind = {key: value for key, value in task.items() if key in _KIND_KEYS}
    return cast(Task, kind | {"deadline_s": _A_YEAR_S, "defer": True})
