"""One task's budget, time and energy on any one model."""

from collections.abc import Iterable
from math import ceil, inf

from thinkwatt.routing.catalog import SLOT_ROUNDING, Catalog, Model
from thinkwatt.routing.evidence import evidence_for
from thinkwatt.routing.task import Corrections, Option, Task


class Pricer:
    """`task` is a resolved one. The methods take a model with no `obstacle`."""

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
        return (
            factors.get((self.task.task_class or "", model.name), 1.0)
            if factors and not self.task.model
            else 1.0
        )

    def obstacle(self, model: Model) -> str | None:
        """Why the model is out of the question, whatever the budget."""
        task = self.task
        if task.models is not None and model.name not in task.models:
            return "not_allowed"
        if task.inputs and model.inputs is not None and not set(task.inputs) <= set(model.inputs):
            return "unsupported_input"
        return None if self.evidence.covers(model) else "no_evidence"

    def meeting_tolerance(self, model: Model) -> Option | None:
        """The model at its least budget for the tolerance, whatever the deadline."""
        option = self.appraise(model)
        return option if isinstance(option, Option) else None

    def appraise(self, model: Model) -> Option | str:
        """The same, or else the obstacle."""
        task, trust = self.task, self.trust(model)
        tolerance = task.tolerance if trust >= 1.0 else 1.0 - (1.0 - task.tolerance) / trust
        if tolerance <= 0.0 or (solved := self.evidence.least_budget(model, tolerance)) is None:
            return "misses_tolerance"
        budget, failure = solved
        if task.model is None:
            taken = model.engine.budget_at_least(budget)
            if taken is None or taken > model.max_token_budget:
                return "misses_tolerance"
            if taken != budget:
                budget, failure = taken, self.evidence.failure(model, taken)
        tokens = budget + task.answer_room(model.engine)
        if model.context_tokens is not None and task.prompt_tokens + tokens > model.context_tokens:
            return "exceeds_context"
        if task.max_tokens is not None and tokens > task.max_tokens:
            return "exceeds_max_tokens"
        return self._option(model, budget, tokens, (1.0 - failure) * trust)

    def surest_within(self, model: Model, slots: int) -> tuple[float, Option] | None:
        """The least error that the model can reach in `slots`, and the option that reaches it."""
        task, engine = self.task, model.engine
        time_s = slots * self.catalog.slot_s / self.corrections.time.get(model.name, 1.0)
        room = min(task.max_tokens or inf, (model.context_tokens or inf) - task.prompt_tokens)
        fits = int(min(model.cost.tokens_within(time_s, task.prompt_tokens), room)) - engine.answer_tokens
        budget = engine.budget_at_most(min(fits, model.max_token_budget)) if fits > 0 else None
        if budget is None or task.model is not None:
            return None
        failure = self.evidence.failure(model, budget)
        budget = min(budget, engine.budget_at_least(self.evidence.trimmed(model, budget)) or budget)
        if (trust := self.trust(model)) < 1.0:
            failure = 1.0 - (1.0 - failure) * trust
        return failure, self._option(model, budget, budget + engine.answer_tokens, 1.0 - failure)

    def _option(self, model: Model, budget: int, most_tokens: int, success: float) -> Option:
        name, cost, catalog, prompt_tokens = model.name, model.cost, self.catalog, self.task.prompt_tokens
        time_s = cost.time_s(float(most_tokens), prompt_tokens) * self.corrections.time.get(name, 1.0)
        tokens, deviation = self.evidence.tokens(model, budget)
        energy_j = cost.energy_j(tokens, prompt_tokens) + cost.joules_per_token2 * deviation * deviation
        energy_j = energy_j * self.corrections.energy.get(name, 1.0) + catalog.dispatcher_energy_j
        tau_slots = ceil(time_s / catalog.slot_s - SLOT_ROUNDING) or 1
        return Option(name, budget, tokens, time_s, tau_slots, energy_j, success)
