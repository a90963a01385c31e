"""Asking the site for a model that can take the request, and for the next best if there is none."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from math import inf
from typing import Any

from thinkwatt_client.engines import ENGINES, Rules
from thinkwatt_client.errors import Busy, Infeasible, Refused
from thinkwatt_client.gateway.catalog import Catalog, Table
from thinkwatt_client.gateway.link import HangUp, SiteDown, SiteLink, Ticket
from thinkwatt_client.gateway.needs import Needs
from thinkwatt_client.gateway.rewrite import Target, adjustments
from thinkwatt_client.requests import Task

_LEAST_THINKING_SHARE = 1 / 8


@dataclass(frozen=True, slots=True)
class _Option:
    """A model of the site, as it stands to one request. `room` is for thinking and answer together."""

    name: str
    entry: Table
    rules: Rules
    reads: bool
    window: float
    room: float
    adjusts: bool


class Admission:
    """`describe` tells what the gateway itself knows of a model."""

    def __init__(self, link: SiteLink, describe: Callable[[str], Target] = Target) -> None:
        self.link, self.catalog, self._describe = link, Catalog(link), describe

    def target(self, name: str, entry: Table | None) -> Target:
        """The gateway's knowledge and the site's together."""
        target = self._describe(name)
        window = entry.get("context_tokens") if entry else None
        return replace(target, context_tokens=window) if window and window < target.context_tokens else target

    async def admit(
        self, request: Mapping[str, Any], needs: Needs, task: Task, hang_up: HangUp | None = None
    ) -> Ticket:
        try:
            return await self._first_of(await self._choices(request, needs, task), hang_up)
        except Refused as refusal:
            if refusal.code == "unfamiliar_prompt":
                # No promise can be made, which is no reason to leave the caller without an answer.
                raise SiteDown(refusal.code) from refusal
            if refusal.code != "unknown_model":
                raise
        self.catalog.forget()
        return await self._first_of(await self._choices(request, needs, task), hang_up)

    async def second_choice(self, needs: Needs, task: Task, refused_by: str) -> str | None:
        """The likeliest of the task's other models to take it: by window, and then by size."""
        models, budgets = await self.catalog.models(), await self.catalog.budgets(task)
        names = [name for name in task.get("models") or models if name in models and name in budgets]
        options = [self._option(name, models[name], {}, needs) for name in names if name != refused_by]
        readers = [each for each in options if each.reads]
        best = max(readers, key=lambda each: (each.window, each.entry["joules_per_token"]), default=None)
        return best.name if best else None

    async def _first_of(self, tasks: list[Task], hang_up: HangUp | None) -> Ticket:
        for task, following in pairwise(tasks):
            try:
                return await self.link.admit(task, hang_up)
            except (Infeasible, Busy) as refusal:
                # The tolerance gives way to a limit of size, but never to a deadline or a full model.
                for_size = isinstance(refusal, Infeasible) and refusal.min_deadline_s is None
                if following.get("best_effort") and not task.get("best_effort") and not for_size:
                    raise
        return await self.link.admit(tasks[-1], hang_up)

    async def _choices(self, request: Mapping[str, Any], needs: Needs, task: Task) -> list[Task]:
        """The task on the models that take the request whole; on all that can take it; and at best effort."""
        models = await self.catalog.models()
        if models and not any("inputs" in entry for entry in models.values()):
            # The service is older than this client, and would refuse the field.
            task = {**task, "inputs": None}
        if pinned := task.get("model"):
            return [_within_window(task, models.get(pinned) or {})]
        names = task.get("models") or list(models)
        if not names or not models.keys() >= set(names):
            return [task]
        options = [self._option(name, models[name], request, needs) for name in names]
        if all(
            each.reads and each.room == inf and not each.adjusts and _ceiling(each) == inf for each in options
        ):
            return [task]

        budgets = await self.catalog.budgets(task)
        able = _able(
            [each for each in options if each.name in budgets or _ceiling(each) < inf] or options, needs
        )
        whole = [each for each in able if not each.adjusts and _tokens(each, budgets) <= each.room]
        if len(whole) == len(options):
            return [task]
        tasks = [_on(task, whole)] if 0 < len(whole) < len(able) else []
        tasks.append(_on(task, able))
        if task.get("best_effort") is None and await self._limited_by_size(task, able, budgets, needs):
            tasks.append({**tasks[-1], "best_effort": True})
        return tasks

    async def _limited_by_size(self, task: Task, able: list[_Option], budgets: Table, needs: Needs) -> bool:
        """Whether a window or an engine's greatest budget is what keeps some model from the tolerance."""
        for option in able:
            if option.name in budgets:
                window = option.entry.get("context_tokens") or inf
                if needs.prompt_tokens + _tokens(option, budgets) > window:
                    return True
            # A model that does best below its ceiling would miss the tolerance without one too.
            elif _ceiling(option) < inf and await self.catalog.best_budget(task, option.name) >= _ceiling(
                option
            ):
                return True
        return False

    def _option(self, name: str, entry: Table, request: Mapping[str, Any], needs: Needs) -> _Option:
        target, rules = self.target(name, entry), ENGINES.get(entry["engine"], ENGINES["generic"])
        unreadable = (
            needs.media - set(entry["inputs"]) if entry.get("inputs") else needs.media & target.unreadable
        )
        reads = not unreadable and (target.takes_tools or not request.get("tools"))
        left = target.context_tokens - needs.prompt_bound
        most = rules.budgets_of(target.name).most + entry["answer_tokens"]
        room = min(needs.cap, target.output_tokens, left, most)
        adjusts = bool(adjustments(request, needs.api, rules, target))
        return _Option(name, entry, rules, reads, target.context_tokens, room, adjusts)


def _able(options: list[_Option], needs: Needs) -> list[_Option]:
    """If by what is known none is, the nearest are still tried, since the engine has the last word."""
    readers = [each for each in options if each.reads] or options
    widest = max(each.window for each in readers)
    return [each for each in readers if each.window >= min(needs.prompt_bound, widest)]


def _tokens(option: _Option, budgets: Table) -> float:
    return float(budgets.get(option.name, inf) + option.entry["answer_tokens"])


def _ceiling(option: _Option) -> float:
    """The greatest budget that the model's engine takes."""
    return option.rules.budgets_of(option.name).most


def _on(task: Task, options: list[_Option]) -> Task:
    """A prompt that seems to fill every window is declared as leaving room for a little thinking."""
    longest = max(_longest_prompt(each) for each in options)
    prompt_tokens = int(max(min(task.get("prompt_tokens", 0), longest), 0))
    return {**task, "models": [each.name for each in options], "prompt_tokens": prompt_tokens}


def _longest_prompt(option: _Option) -> float:
    window = option.entry.get("context_tokens") or inf
    thinking = max(option.rules.budgets[""].least, window * _LEAST_THINKING_SHARE)
    return float(window - option.entry["answer_tokens"] - thinking) if window < inf else inf


def _within_window(task: Task, entry: Table) -> Task:
    """A pinned request goes as it is, so the engine judges its size. The task must only be bookable."""
    if not (window := entry.get("context_tokens")):
        return task
    prompt_tokens = min(task.get("prompt_tokens", 0), window - 1)
    max_tokens = min(task.get("max_tokens") or 1, window - prompt_tokens)
    return {**task, "prompt_tokens": prompt_tokens, "max_tokens": max_tokens}
