"""What a task gets when no model is feasible: the best effort, or a refusal that says what would work."""

from msgspec.structs import replace

from thinkwatt.errors import Refusal
from thinkwatt.routing.catalog import Model
from thinkwatt.routing.pricing import Pricer
from thinkwatt.routing.task import MAX_DEADLINE_S, Option

MISFITS = {
    "unsupported_input": "it does not take all of the task's inputs",
    "exceeds_context": "the prompt, the budget and the answer do not fit in its context_tokens",
    "exceeds_max_tokens": "the budget and the answer do not fit in the task's max_tokens",
}


def fall_back(pricer: Pricer) -> Option:
    """Best effort keeps the deadline if any model has a chance within it, else the tolerance."""
    task, catalog = pricer.task, pricer.catalog
    models = [model for model in pricer.allowed_models() if not pricer.obstacle(model)]
    slots, most_slots = catalog.slots_within(task.deadline_s), catalog.slots_within(MAX_DEADLINE_S)
    in_time = [found for model in models if (found := pricer.surest_within(model, slots))]
    failure, surest = min(in_time, key=lambda each: (each[0], each[1].energy_j), default=(1.0, None))
    reliable = [option for model in models if (option := pricer.meeting_tolerance(model))]
    fastest = min(
        (option for option in reliable if option.tau_slots <= most_slots),
        key=lambda option: (option.tau_slots, option.energy_j),
        default=None,
    )
    if task.best_effort:
        if surest and (failure < 1.0 or not fastest):
            return replace(surest, misses=("tolerance",))
        if fastest:
            return replace(fastest, misses=("deadline",))
    raise _infeasible(pricer, models, failure, fastest)


def _infeasible(pricer: Pricer, models: list[Model], failure: float, fastest: Option | None) -> Refusal:
    task, catalog = pricer.task, pricer.catalog
    deadline_s = fastest.tau_slots * catalog.slot_s + catalog.dispatcher_latency_s if fastest else None
    # Nudged up, so that sending the figure back is feasible despite rounding.
    nudged = failure * (1.0 + 1e-9) + (1e-15 if pricer.corrections.success else 0.0)
    tolerance = nudged if nudged < 1.0 else None
    advice = [f"no model meets tolerance {task.tolerance:g} within {task.deadline_s:g} s"]
    if task.model is not None:
        advice = [f"model {task.model!r} cannot serve this task within {task.deadline_s:g} s"]
    if deadline_s is not None:
        advice.append(f"a deadline_s of {deadline_s:g} would work")
    if tolerance is not None:
        advice.append(f"a tolerance of about {tolerance:.3g} would work")
    misfits = _misfits(pricer)
    advice += misfits
    if not misfits and (lacking := pricer.evidence.advice(models, fastest is not None)):
        advice.append(lacking)
    if any(pricer.trust(model) < 1.0 for model in models):
        advice.append("settlements have shown a model to be less accurate than the catalog says")
    return Refusal("infeasible", "; ".join(advice), min_deadline_s=deadline_s, min_tolerance=tolerance)


def _misfits(pricer: Pricer) -> list[str]:
    """The first few models that the request itself rules out."""
    found = ((model, pricer.obstacle(model) or pricer.appraise(model)) for model in pricer.allowed_models())
    return [
        f"as for {model.name!r}, {MISFITS[why]}"
        for model, why in found
        if isinstance(why, str) and why in MISFITS
    ][:3]
