"""What tasks cost on each of the service's models."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from math import isclose
from typing import Any

from thinkwatt.config.site_file import SiteFile
from thinkwatt.errors import Refusal
from thinkwatt.routing.router import Router
from thinkwatt.routing.task import Task
from thinkwatt_client import Busy, Client, Refused, Unauthorized
from thinkwatt_loadgen.wire import task_body


@dataclass(frozen=True, slots=True)
class Price:
    """At the least budget that meets the tolerance; `energy_j` is None if none does."""

    energy_j: float | None
    feasible: bool


@dataclass(frozen=True, slots=True)
class SingleModel:
    """Had one model been given every task that the site can serve.

    It fails a task whose deadline or tolerance it misses. A late run counts in `energy_j`; a task whose
    tolerance it cannot reach does not.
    """

    energy_j: float
    failed_tasks: int


class Prices:
    """From the site file if the service agrees with it on `samples`, and else from the service's quotes."""

    def __init__(self, client: Client, file: SiteFile, samples: Iterable[Task]) -> None:
        self._client, self._router = client, Router(file.catalog())
        served, catalog = client.models(), self._router.catalog
        self.local = (
            {each["name"] for each in served["models"]} == catalog.models.keys()
            and set(served["task_classes"]) == catalog.classes.keys()
            and all(_agree(self._routed(task), self._quoted(task)) for task in samples)
        )
        self._of = lru_cache(maxsize=65_536)(self._routed if self.local else self._quoted)

    def least_j(self, task: Task) -> float:
        prices = self._of(task)
        if isinstance(prices, Refusal):
            raise Refusal(prices.code, prices.detail)
        return min(each.energy_j or 0.0 for each in prices.values() if each.feasible)

    def single_models(self, tasks: Iterable[Task]) -> dict[str, SingleModel]:
        energy_j, failed = defaultdict[str, float](float), Counter[str]()
        for task in tasks:
            if not isinstance(prices := self._of(task), Refusal):
                for model, price in prices.items():
                    energy_j[model] += price.energy_j or 0.0
                    failed[model] += not price.feasible
        return {model: SingleModel(energy_j[model], failed[model]) for model in energy_j}

    def _routed(self, task: Task) -> dict[str, Price] | Refusal:
        try:
            task = self._router.resolve(task)
            candidates = self._router.candidates(task)
            if all(each.obstacle for each in candidates):
                self._router.choose(task)
        except Refusal as refusal:
            return refusal.with_traceback(None)
        return {
            each.model: Price(each.option.energy_j if each.option else None, each.obstacle is None)
            for each in candidates
        }

    def _quoted(self, task: Task) -> dict[str, Price] | Refusal:
        try:
            candidates: Iterable[Mapping[str, Any]] = self._client.quote(**task_body(task)).candidates
        except (Busy, Unauthorized):
            raise
        except Refused as refused:
            return Refusal(refused.code, refused.detail)
        return {each["model"]: Price(each.get("energy_j"), each["feasible"]) for each in candidates}


def _agree(ours: dict[str, Price] | Refusal, theirs: dict[str, Price] | Refusal) -> bool:
    if isinstance(ours, Refusal) or isinstance(theirs, Refusal):
        return type(ours) is type(theirs)
    return all(
        price.feasible == theirs[model].feasible
        and isclose(price.energy_j or 0.0, theirs[model].energy_j or 0.0)
        for model, price in ours.items()
    )
