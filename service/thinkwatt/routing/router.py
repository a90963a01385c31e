"""The feasible set, and its member of least energy."""

from math import inf
from operator import attrgetter

from msgspec import Struct
from msgspec.structs import replace

from thinkwatt.errors import Refusal, some_of
from thinkwatt.routing.best_effort import fall_back
from thinkwatt.routing.catalog import SLOT_ROUNDING, Catalog, Model
from thinkwatt.routing.evidence import ByLaw
from thinkwatt.routing.pricing import Pricer
from thinkwatt.routing.task import MAX_DEADLINE_S, Corrections, Option, Task

__all__ = ["MAX_DEADLINE_S", "Candidate", "Router"]

_ENERGY = attrgetter("energy_j")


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
        if task.model is not None:
            task = replace(task, models=(task.model,))
        for name in task.models or ():
            if name not in catalog.models:
                detail = f"there is no model {name!r}; the site has {some_of(catalog.models)}"
                raise Refusal("unknown_model", f"{'model' if task.model else 'models'}: {detail}")
        if task.theta is not None or task.model is not None:
            return task
        found = catalog.classes.get(task.task_class or "") or catalog.classes.get(catalog.default_class or "")
        if found is not None:
            return replace(task, task_class=found.name, theta=found.theta)
        known = f"the site has {some_of(catalog.classes)}"
        if task.task_class is None:
            raise Refusal("invalid_request", f"give either theta or task_class; as classes {known}")
        raise Refusal("unknown_task_class", f"task_class: there is no class {task.task_class!r}; {known}")

    def choose(self, task: Task) -> Option:
        """The paper's i_LB. With no feasible model, the best effort if asked for, else a refusal."""
        pricer = Pricer(task, self.catalog, self.corrections)
        if isinstance(pricer.evidence, ByLaw):
            return _cheapest_by_law(pricer, pricer.evidence) or fall_back(pricer)
        return next(iter(_feasible(pricer)), None) or fall_back(pricer)

    def feasible(self, task: Task) -> list[Option]:
        """The paper's M_F, cheapest first."""
        return _feasible(Pricer(task, self.catalog, self.corrections))

    def candidates(self, task: Task) -> list[Candidate]:
        pricer, slots = Pricer(task, self.catalog, self.corrections), self.slots_within(task.deadline_s)
        found = []
        for name, model in self.catalog.models.items():
            option = pricer.obstacle(model) or pricer.appraise(model)
            if isinstance(option, str):
                found.append(Candidate(name, None, option))
            else:
                found.append(Candidate(name, option, "misses_deadline" if option.tau_slots > slots else None))
        return found

    def slots_within(self, deadline_s: float) -> int:
        return self.catalog.slots_within(deadline_s)


def _feasible(pricer: Pricer) -> list[Option]:
    slots = pricer.catalog.slots_within(pricer.task.deadline_s)
    options, largest, baseline_j = [], -1.0, 0.0
    for model in pricer.catalog.models.values():
        if isinstance(option := pricer.obstacle(model) or pricer.appraise(model), Option):
            if model.cost.joules_per_token > largest:
                largest, baseline_j = model.cost.joules_per_token, option.energy_j
            if option.tau_slots <= slots:
                options.append(option)
    options.sort(key=_ENERGY)
    return [replace(option, baseline_j=baseline_j) for option in options]


def _cheapest_by_law(pricer: Pricer, law: ByLaw) -> Option | None:
    """Solve for budgets in order of a lower bound on energy, and stop once no bound can win."""
    task, corrections = pricer.task, pricer.corrections
    bounds: list[tuple[float, int, float, Model]] = []
    largest = baseline_j = 0.0
    for model in pricer.allowed_models():
        if model.loss is None or (tokens := law.budget_floor(model.loss)) > model.max_token_budget:
            continue
        if task.inputs and pricer.obstacle(model):
            continue
        tokens += model.engine.answer_tokens
        energy_j = model.cost.energy_j(tokens, task.prompt_tokens) * corrections.energy.get(model.name, 1.0)
        bounds.append((energy_j, len(bounds), tokens, model))
        if model.cost.joules_per_token > largest:
            largest, baseline_j = model.cost.joules_per_token, energy_j
    bounds.sort()
    best, best_j, slots = None, inf, pricer.catalog.slots_within(task.deadline_s)
    for energy_j, _, tokens, model in bounds:
        if energy_j > best_j:
            break
        time_s = model.cost.time_s(tokens, task.prompt_tokens) * corrections.time.get(model.name, 1.0)
        if time_s > task.deadline_s * (1.0 + SLOT_ROUNDING):
            continue
        option = pricer.meeting_tolerance(model)
        if option is not None and option.tau_slots <= slots and option.energy_j < best_j:
            best, best_j = option, option.energy_j
    return best and replace(best, baseline_j=baseline_j)
