"""From the catalog's figures to what is booked."""

from thinkwatt.dispatch.events import Modelled
from thinkwatt.dispatch.occupancy import MAX_WAIT_S
from thinkwatt.dispatch.record import Offer, Record, Report
from thinkwatt.dispatch.settings import Scheduling
from thinkwatt.energy.profile import Run
from thinkwatt.routing.cost import Cost
from thinkwatt.routing.router import Router
from thinkwatt.routing.task import Option, Task


def offer_of(option: Option, task: Task, router: Router, scheduling: Scheduling) -> Offer:
    catalog = router.catalog
    model = catalog.models[option.model]
    duration_s = option.thinking_time_s
    if task.theta is None:
        slowness = router.corrections.time.get(model.name, 1.0)
        duration_s = model.cost.time_s(option.expected_tokens, task.prompt_tokens) * slowness
    run = run_of(model.cost, option.expected_tokens, task.prompt_tokens, option.energy_j, duration_s)
    hold_s = option.tau_slots * catalog.slot_s * (1.0 + scheduling.start_margin) + scheduling.start_margin_s
    slack_s = 0.0
    if task.defer:
        slack_s = min(max(task.deadline_s - catalog.dispatcher_latency_s - hold_s, 0.0), MAX_WAIT_S)
    engine = model.engine
    return Offer(option, run, hold_s, slack_s, engine.request_params(option.token_budget), engine.soft)


def settlement_of(record: Record, report: Report, router: Router) -> tuple[Run, Modelled]:
    """The run as reported, with what the report leaves out worked out from its tokens."""
    catalog, corrections, option = router.catalog, router.corrections, record.offer.option
    prompt_tokens, model = record.task.prompt_tokens, catalog.models.get(option.model)
    if model is None:
        # The model has left the catalog, so its booking is all that is known of its cost.
        share = report.tokens / max(option.expected_tokens, 1.0)
        cost, modelled = Cost(1.0, 1.0), Modelled()
        energy_j, duration_s = record.offer.run.energy_j * share, record.offer.run.duration_s * share
    else:
        task_class = catalog.classes.get(record.task_class)
        curve = task_class.curves.get(model.name) if task_class else None
        cost = model.cost
        modelled = Modelled(
            cost.energy_j(report.tokens, prompt_tokens),
            cost.time_s(report.tokens, prompt_tokens),
            curve.tokens_at(option.token_budget)[0] if curve else 0.0,
            option.token_budget + model.engine.answer_tokens,
        )
        energy_j = modelled.energy_j * corrections.energy.get(model.name, 1.0)
        duration_s = modelled.duration_s * corrections.time.get(model.name, 1.0)
    energy_j = (energy_j if report.energy_j is None else report.energy_j) + catalog.dispatcher_energy_j
    duration_s = duration_s if report.duration_s is None else report.duration_s
    return run_of(cost, report.tokens, prompt_tokens, energy_j, duration_s), modelled


def run_of(cost: Cost, tokens: float, prompt_tokens: int, energy_j: float, duration_s: float) -> Run:
    """A run of the given totals, in the shape that `cost` gives to that many tokens."""
    total_j, total_s = cost.energy_j(tokens, prompt_tokens), cost.time_s(tokens, prompt_tokens)
    prompt_j = prompt_s = 0.0
    if prompt_tokens:
        prompt_j, prompt_s = cost.energy_j(0, prompt_tokens), cost.time_s(0, prompt_tokens)
    if total_j <= prompt_j or total_s <= prompt_s * (1.0 + 1e-9):
        return Run(energy_j, duration_s)
    return Run(
        energy_j,
        duration_s,
        prompt_j / total_j,
        prompt_s / total_s,
        min(1.0, cost.joules_per_token2 * tokens * tokens / (total_j - prompt_j)),
        min(1.0, cost.seconds_per_token2 * tokens * tokens / (total_s - prompt_s)),
    )
