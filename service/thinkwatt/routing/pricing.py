"""One task's budget, time and energy on any one model."""

from collections.abc import Iterable
from math import ceil

from thinkwatt.routing.catalog import SLOT_ROUNDING, Catalog, Model
from thinkwatt.routing.evidence import evidence_for
from thinkwatt.routing.task import Corrections, Option, Task


class Pricer:
    """`task` is a resolved one. The methods take a model that `evidence` covers."""

    __slots__ = ("catalog", "corrections", "evidence", "task")

    def __init__(self, task: Task, catalog: Catalog, corrections: Corrections) -> None:
        self.task, self.catalog, self.corrections = task, catalog, corrections
        self.evidence = evidence_for(task, catalog, corrections)

    def allowed_models(self) -> Iterable[Model]:
        models, names = self.catalog.models, self.task.models
        return models.values() if names is None else [models[name] for name in names]

    def trust(self, model: Model) -> float:
        """The share of its promised success that settlements have shown the model to deliver."""
        factors = self.corrections.success
        return factors.get((self.task.task_class or "", model.name), 1.0) if factors else 1.0

    def meeting_tolerance(self, model: Model) -> Option | None:
        """The model at its least budget for the tolerance, whatever the deadline."""
        tolerance, trust = self.task.tolerance, self.trust(model)
        if trust < 1.0:
            tolerance = 1.0 - (1.0 - tolerance) / trust
        if tolerance <= 0.0 or (solved := self.evidence.least_budget(model, tolerance)) is None:
            return None
        least, failure = solved
        budget = model.engine.budget_at_least(least)
        if budget is None or budget > model.max_token_budget:
            return None
        if budget != least:
            failure = self.evidence.failure(model, budget)
        return self._option(model, budget, (1.0 - failure) * trust)

    def surest_within(self, model: Model, slots: int) -> tuple[float, Option] | None:
        """The least error that the model can reach in `slots`, and the option that reaches it."""
        engine, time_s = (
            model.engine,
            slots * self.catalog.slot_s / self.corrections.time.get(model.name, 1.0),
        )
        fits = int(model.cost.tokens_within(time_s, self.task.prompt_tokens)) - engine.answer_tokens
        budget = engine.budget_at_most(min(fits, model.max_token_budget)) if fits > 0 else None
        if budget is None:
            return None
        failure = self.evidence.failure(model, budget)
        budget = min(budget, engine.budget_at_least(self.evidence.trimmed(model, budget)) or budget)
        if (trust := self.trust(model)) < 1.0:
            failure = 1.0 - (1.0 - failure) * trust
        return failure, self._option(model, budget, 1.0 - failure)

    def _option(self, model: Model, budget: int, success: float) -> Option:
        name, cost, catalog, prompt_tokens = model.name, model.cost, self.catalog, self.task.prompt_tokens
        time_s = cost.time_s(float(budget + model.engine.answer_tokens), prompt_tokens)
        time_s *= self.corrections.time.get(name, 1.0)
        tokens, deviation = self.evidence.tokens(model, budget)
        energy_j = cost.energy_j(tokens, prompt_tokens) + cost.joules_per_token2 * deviation * deviation
        energy_j = energy_j * self.corrections.energy.get(name, 1.0) + catalog.dispatcher_energy_j
        tau_slots = ceil(time_s / catalog.slot_s - SLOT_ROUNDING) or 1
        return Option(name, budget, tokens, time_s, tau_slots, energy_j, success)
