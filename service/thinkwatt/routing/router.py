"""The feasible set, and its member of least energy."""

from collections.abc import Collection, Iterable
from math import ceil, floor, inf

from msgspec import Struct
from msgspec.structs import replace

from thinkwatt.errors import Refusal
from thinkwatt.routing.catalog import Catalog, Curve, Model
from thinkwatt.routing.laws import erlang_quantile
from thinkwatt.routing.task import Corrections, Option, Task

MAX_DEADLINE_S = 1e15
# A deadline of 0.3 s holds three slots of 0.1 s, whatever binary fractions make of it.
_ROUNDING = 1e-9


class Candidate(Struct, frozen=True):
    """A model's best offer for a task. `obstacle` is None when the offer is feasible."""

    model: str
    option: Option | None
    obstacle: str | None


class Router:
    """Its methods take a task that `resolve` has returned."""

    def __init__(self, catalog: Catalog, corrections: Corrections | None = None) -> None:
        self.catalog = catalog
        self.corrections = Corrections() if corrections is None else corrections

    def resolve(self, task: Task) -> Task:
        """Check the task's names against the catalog, and fill in what its class stands for."""
        catalog = self.catalog
        for name in task.models or ():
            if name not in catalog.models:
                detail = f"models: there is no model {name!r}; the site has {_some(catalog.models)}"
                raise Refusal("unknown_model", detail)
        if task.theta is not None:
            return task
        found = catalog.classes.get(task.task_class or "") or catalog.classes.get(catalog.default_class or "")
        if found is not None:
            return replace(task, task_class=found.name, theta=found.theta)
        known = f"the site has {_some(catalog.classes)}"
        if task.task_class is None:
            raise Refusal("invalid_request", f"give either theta or task_class; as classes {known}")
        raise Refusal("unknown_task_class", f"task_class: there is no class {task.task_class!r}; {known}")

    def choose(self, task: Task) -> Option:
        """The paper's i_LB. With no feasible model, the best effort if asked for, else a refusal."""
        slots = self.slots_within(task.deadline_s)
        best = self._cheapest_by_law(task, slots) if task.theta else next(iter(self.feasible(task)), None)
        return best or self._fall_back(task, slots)

    def feasible(self, task: Task) -> list[Option]:
        """The paper's M_F, cheapest first."""
        offered = [each for each in self.candidates(task) if each.option]
        models = self.catalog.models
        largest = max(offered, key=lambda each: models[each.model].cost.joules_per_token, default=None)
        baseline_j = largest.option.energy_j if largest and largest.option else 0.0
        options = [each.option for each in offered if each.option and not each.obstacle]
        return [replace(each, baseline_j=baseline_j) for each in sorted(options, key=lambda o: o.energy_j)]

    def candidates(self, task: Task) -> list[Candidate]:
        slots = self.slots_within(task.deadline_s)
        found = []
        for name, model in self.catalog.models.items():
            if task.models is not None and name not in task.models:
                found.append(Candidate(name, None, "not_allowed"))
            elif not self._covers(task, model):
                found.append(Candidate(name, None, "no_evidence"))
            elif (option := self._meeting_tolerance(task, model)) is None:
                found.append(Candidate(name, None, "misses_tolerance"))
            else:
                found.append(Candidate(name, option, "misses_deadline" if option.tau_slots > slots else None))
        return found

    def slots_within(self, deadline_s: float) -> int:
        return floor((deadline_s - self.catalog.dispatcher_latency_s) / self.catalog.slot_s + _ROUNDING)

    def _allowed(self, task: Task) -> Iterable[Model]:
        models = self.catalog.models
        return models.values() if task.models is None else [models[name] for name in task.models]

    def _curve(self, task: Task, model: Model) -> Curve:
        return self.catalog.classes[task.task_class or ""].curves[model.name]

    def _covers(self, task: Task, model: Model) -> bool:
        if task.theta is not None:
            return model.loss is not None
        return model.name in self.catalog.classes[task.task_class or ""].curves

    def _trust(self, task: Task, model: Model) -> float:
        factors = self.corrections.success
        return factors.get((task.task_class or "", model.name), 1.0) if factors else 1.0

    def _cheapest_by_law(self, task: Task, slots: int) -> Option | None:
        """Solve for budgets in order of a lower bound on energy, and stop once no bound can win."""
        assert task.theta is not None
        laws, ease, skills = self.catalog.laws, task.theta.ease, task.theta.skills
        quantile = erlang_quantile(skills, task.tolerance)
        factors = self.corrections.energy
        bounds: list[tuple[float, int, float, Model]] = []
        largest = baseline_j = 0.0
        for model in self._allowed(task):
            if model.loss is not None:
                tokens = laws.budget_floor(laws.hazard(ease, model.loss), skills, quantile)
                if tokens > model.max_token_budget:
                    continue
                tokens += model.engine.answer_tokens
                energy_j = model.cost.energy_j(tokens, task.prompt_tokens) * factors.get(model.name, 1.0)
                bounds.append((energy_j, len(bounds), tokens, model))
                if model.cost.joules_per_token > largest:
                    largest, baseline_j = model.cost.joules_per_token, energy_j
        bounds.sort()
        best, best_j = None, inf
        for energy_j, _, tokens, model in bounds:
            if energy_j > best_j:
                break
            slowness = self.corrections.time.get(model.name, 1.0)
            if model.cost.time_s(tokens, task.prompt_tokens) * slowness > task.deadline_s * (1.0 + _ROUNDING):
                continue
            option = self._meeting_tolerance(task, model, quantile)
            if option is not None and option.tau_slots <= slots and option.energy_j < best_j:
                best, best_j = option, option.energy_j
        return best and replace(best, baseline_j=baseline_j)

    def _meeting_tolerance(self, task: Task, model: Model, quantile: float = 0.0) -> Option | None:
        """The model at its least budget for the tolerance, whatever the deadline."""
        tolerance, trust, theta = task.tolerance, self._trust(task, model), task.theta
        if trust < 1.0:
            tolerance, quantile = 1.0 - (1.0 - tolerance) / trust, 0.0
            if tolerance <= 0.0:
                return None
        failure = 1.0
        if theta is None or model.loss is None:
            least = self._curve(task, model).least_budget(1.0 - tolerance)
        else:
            laws = self.catalog.laws
            quantile = quantile or erlang_quantile(theta.skills, tolerance)
            solved = laws.least_budget(laws.hazard(theta.ease, model.loss), theta.skills, tolerance, quantile)
            least, failure = solved or (None, 1.0)
        budget = None if least is None else model.engine.budget_at_least(least)
        if budget is None or budget > model.max_token_budget:
            return None
        if theta is None or budget != least:
            failure = self._failure(task, model, budget)
        return self._priced(task, model, budget, (1.0 - failure) * trust)

    def _failure(self, task: Task, model: Model, budget: int) -> float:
        if task.theta is None or model.loss is None:
            return 1.0 - self._curve(task, model).success_at(budget)
        laws = self.catalog.laws
        return laws.failure(laws.hazard(task.theta.ease, model.loss), task.theta.skills, budget)

    def _priced(self, task: Task, model: Model, budget: int, success: float) -> Option:
        name, cost, corrections = model.name, model.cost, self.corrections
        tokens = float(budget + model.engine.answer_tokens)
        time_s = cost.time_s(tokens, task.prompt_tokens) * corrections.time.get(name, 1.0)
        variance_j = 0.0
        if task.theta is None:
            mean, deviation = self._curve(task, model).tokens_at(budget)
            tokens = min(tokens, mean * corrections.tokens.get((task.task_class or "", name), 1.0))
            variance_j = cost.joules_per_token2 * deviation * deviation
        energy_j = cost.energy_j(tokens, task.prompt_tokens) + variance_j
        energy_j *= corrections.energy.get(name, 1.0)
        tau_slots = ceil(time_s / self.catalog.slot_s - _ROUNDING) or 1
        return Option(
            name, budget, tokens, time_s, tau_slots, energy_j + self.catalog.dispatcher_energy_j, success
        )

    def _surest_within(self, task: Task, model: Model, slots: int) -> tuple[float, Option] | None:
        """The least error that the model can reach in `slots`, and the option that reaches it."""
        time_s = slots * self.catalog.slot_s / self.corrections.time.get(model.name, 1.0)
        fits = int(model.cost.tokens_within(time_s, task.prompt_tokens)) - model.engine.answer_tokens
        budget = model.engine.budget_at_most(min(fits, model.max_token_budget)) if fits > 0 else None
        if budget is None:
            return None
        failure = self._failure(task, model, budget)
        if task.theta is None:
            # A curve is a staircase: the same promise may be had for less.
            least = self._curve(task, model).least_budget(1.0 - failure) or budget
            budget = min(budget, model.engine.budget_at_least(least) or budget)
        if (trust := self._trust(task, model)) < 1.0:
            failure = 1.0 - (1.0 - failure) * trust
        return failure, self._priced(task, model, budget, 1.0 - failure)

    def _fall_back(self, task: Task, slots: int) -> Option:
        """Best effort keeps the deadline if any model has a chance within it, else the tolerance."""
        models = [model for model in self._allowed(task) if self._covers(task, model)]
        in_time = [found for model in models if (found := self._surest_within(task, model, slots))]
        failure, surest = min(in_time, key=lambda each: (each[0], each[1].energy_j), default=(1.0, None))
        latest = self.slots_within(MAX_DEADLINE_S)
        reliable = [option for model in models if (option := self._meeting_tolerance(task, model))]
        fastest = min(
            (option for option in reliable if option.tau_slots <= latest),
            key=lambda option: (option.tau_slots, option.energy_j),
            default=None,
        )
        if task.best_effort:
            if surest and (failure < 1.0 or not fastest):
                return replace(surest, misses=("tolerance",))
            if fastest:
                return replace(fastest, misses=("deadline",))
        raise self._infeasible(task, models, failure, fastest)

    def _infeasible(self, task: Task, models: list[Model], failure: float, fastest: Option | None) -> Refusal:
        catalog = self.catalog
        deadline_s = fastest.tau_slots * catalog.slot_s + catalog.dispatcher_latency_s if fastest else None
        # Nudged up, so that sending the figure back is feasible despite rounding.
        nudged = failure * (1.0 + 1e-9) + (1e-15 if self.corrections.success else 0.0)
        tolerance = nudged if nudged < 1.0 else None
        advice = [f"no model meets tolerance {task.tolerance:g} within {task.deadline_s:g} s"]
        if deadline_s is not None:
            advice.append(f"a deadline_s of {deadline_s:g} would work")
        if tolerance is not None:
            advice.append(f"a tolerance of about {tolerance:.3g} would work")
        if not models and task.theta is not None:
            advice.append("no allowed model has `parameters` or `loss`, which a task given by theta needs")
        elif fastest is None and task.theta is None:
            samples = max((self._curve(task, model).samples for model in models), default=0)
            advice.append(
                f"class {task.task_class!r} rests on at most {samples} outcomes a model; to promise more, "
                "log more outcomes, at larger budgets or on stronger models, and run `thinkwatt calibrate`"
            )
        if any(self._trust(task, model) < 1.0 for model in models):
            advice.append("settlements have shown a model to be less accurate than the catalog says")
        return Refusal("infeasible", "; ".join(advice), min_deadline_s=deadline_s, min_tolerance=tolerance)


def _some(names: Collection[str]) -> str:
    shown = ", ".join(repr(name) for name in list(names)[:20])
    return f"{shown} and {len(names) - 20} more" if len(names) > 20 else shown or "none"
