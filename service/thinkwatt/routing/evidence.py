"""What is known of how each model does on a task: the paper's law, a measured curve, or nothing."""

from collections.abc import Sequence
from typing import Protocol

from thinkwatt.routing.catalog import Catalog, Model, TaskClass, Theta
from thinkwatt.routing.laws import Laws, erlang_quantile
from thinkwatt.routing.task import Corrections, Task, length_key


class Evidence(Protocol):
    """All but `covers` and `advice` take only a model that is covered."""

    def covers(self, model: Model) -> bool: ...

    def least_budget(self, model: Model, tolerance: float) -> tuple[int, float] | None:
        """The fewest thinking tokens that meet the tolerance, and the chance of failure with them."""

    def failure(self, model: Model, budget: int) -> float: ...

    def trimmed(self, model: Model, budget: int) -> int:
        """The least budget that does as well as this one."""

    def tokens(self, model: Model, budget: int) -> tuple[float, float]:
        """The mean and deviation of all that a run generates."""

    def advice(self, models: Sequence[Model], any_reliable: bool) -> str | None:
        """What more evidence would do for a task that is infeasible on these models, which it covers."""


class ByLaw:
    """A run uses its whole budget, and succeeds with the paper's ψ."""

    __slots__ = ("_laws", "_quantile", "_theta", "_tolerance")

    def __init__(self, laws: Laws, theta: Theta, tolerance: float) -> None:
        self._laws, self._theta, self._tolerance = laws, theta, tolerance
        self._quantile = erlang_quantile(theta.skills, tolerance)

    def covers(self, model: Model) -> bool:
        return model.loss is not None

    def budget_floor(self, loss: float) -> float:
        """A lower bound on the least budget at the task's own tolerance. It needs no special function."""
        laws, theta = self._laws, self._theta
        return laws.budget_floor(laws.hazard(theta.ease, loss), theta.skills, self._quantile)

    def least_budget(self, model: Model, tolerance: float) -> tuple[int, float] | None:
        skills = self._theta.skills
        quantile = self._quantile if tolerance == self._tolerance else erlang_quantile(skills, tolerance)
        return self._laws.least_budget(self._hazard(model), skills, tolerance, quantile)

    def failure(self, model: Model, budget: int) -> float:
        return self._laws.failure(self._hazard(model), self._theta.skills, budget)

    def trimmed(self, model: Model, budget: int) -> int:
        return budget

    def tokens(self, model: Model, budget: int) -> tuple[float, float]:
        return float(budget + model.engine.answer_tokens), 0.0

    def advice(self, models: Sequence[Model], any_reliable: bool) -> str | None:
        if models:
            return None
        return "no allowed model has `parameters` or `loss`, which a task given by theta needs"

    def _hazard(self, model: Model) -> float:
        assert model.loss is not None
        return self._laws.hazard(self._theta.ease, model.loss)


class ByCurve:
    """Success is a staircase over the budgets that were measured, and runs often stop early."""

    __slots__ = ("_curves", "_factors", "_name")

    def __init__(self, task_class: TaskClass, corrections: Corrections) -> None:
        self._name, self._curves, self._factors = task_class.name, task_class.curves, corrections.tokens

    def covers(self, model: Model) -> bool:
        return model.name in self._curves

    def least_budget(self, model: Model, tolerance: float) -> tuple[int, float] | None:
        budget = self._curves[model.name].least_budget(1.0 - tolerance)
        return None if budget is None else (budget, self.failure(model, budget))

    def failure(self, model: Model, budget: int) -> float:
        return 1.0 - self._curves[model.name].success_at(budget)

    def trimmed(self, model: Model, budget: int) -> int:
        curve = self._curves[model.name]
        return curve.least_budget(curve.success_at(budget)) or budget

    def tokens(self, model: Model, budget: int) -> tuple[float, float]:
        mean, deviation = self._curves[model.name].tokens_at(budget)
        mean *= self._factors.get((self._name, model.name), 1.0)
        return min(float(budget + model.engine.answer_tokens), mean), deviation

    def advice(self, models: Sequence[Model], any_reliable: bool) -> str | None:
        if any_reliable:
            return None
        samples = max((self._curves[model.name].samples for model in models), default=0)
        return (
            f"class {self._name!r} rests on at most {samples} outcomes a model; to promise more, "
            "log more outcomes, at larger budgets or on stronger models, and run `thinkwatt calibrate`"
        )


class ByCaller:
    """The caller has pinned the model and its cap. Nothing is promised, and the length is learned."""

    __slots__ = ("_lengths", "_max_tokens", "_prompt_tokens")

    def __init__(self, max_tokens: int, prompt_tokens: int, corrections: Corrections) -> None:
        self._max_tokens, self._prompt_tokens, self._lengths = max_tokens, prompt_tokens, corrections.lengths

    def covers(self, model: Model) -> bool:
        return True

    def least_budget(self, model: Model, tolerance: float) -> tuple[int, float] | None:
        """No run outgrows the context, whatever its cap."""
        if model.context_tokens is None:
            return self._max_tokens, 1.0
        return max(min(self._max_tokens, model.context_tokens - self._prompt_tokens), 1), 1.0

    def failure(self, model: Model, budget: int) -> float:
        return 1.0

    def trimmed(self, model: Model, budget: int) -> int:
        return budget

    def tokens(self, model: Model, budget: int) -> tuple[float, float]:
        share = self._lengths.get(length_key(model.name, self._max_tokens), 1.0)
        return min(share * self._max_tokens, budget), 0.0

    def advice(self, models: Sequence[Model], any_reliable: bool) -> str | None:
        return "a lower max_tokens would take less time" if any_reliable else None


def evidence_for(task: Task, catalog: Catalog, corrections: Corrections) -> Evidence:
    """For a resolved task."""
    if task.model is not None:
        return ByCaller(task.max_tokens or 1, task.prompt_tokens, corrections)
    if task.theta is not None:
        return ByLaw(catalog.laws, task.theta, task.tolerance)
    return ByCurve(catalog.classes[task.task_class or ""], corrections)
