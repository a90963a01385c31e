"""From the router's option to what can be placed and booked."""

from math import inf

from thinkwatt.dispatch.events import Modelled
from thinkwatt.dispatch.occupancy import MAX_WAIT_S
from thinkwatt.dispatch.record import Batched, Offer, Record, Report
from thinkwatt.dispatch.settings import Scheduling
from thinkwatt.dispatch.settling import run_of, settlement
from thinkwatt.energy.profile import Run
from thinkwatt.routing.batching import Batching
from thinkwatt.routing.router import Router
from thinkwatt.routing.task import Option, Task

__all__ = ["offer_of", "run_of", "settlement_of"]


def offer_of(option: Option, task: Task, router: Router, scheduling: Scheduling) -> Offer:
    """A task that waits for a server is to join a full batch, so its slack allows for one."""
    catalog = router.catalog
    model = catalog.models[option.model]
    duration_s = option.thinking_time_s
    if option.expected_tokens < option.token_budget + model.engine.answer_tokens:
        slowness = router.corrections.time.get(model.name, 1.0)
        duration_s = model.cost.time_s(option.expected_tokens, task.prompt_tokens) * slowness
    run = run_of(model.cost, option.expected_tokens, task.prompt_tokens, option.energy_j, duration_s)
    batched = None
    if model.batching:
        batched = _batched(option, task, model.batching, router, scheduling)
        hold_s = batched.hold_s(model.batching.largest_batch)
    else:
        hold_s = (
            option.tau_slots * catalog.slot_s * (1.0 + scheduling.start_margin) + scheduling.start_margin_s
        )
    slack_s = 0.0
    if task.defer:
        slack_s = min(max(task.deadline_s - catalog.dispatcher_latency_s - hold_s, 0.0), MAX_WAIT_S)
    if task.model is not None:
        return Offer(option, run, hold_s, slack_s, {}, False, batched)
    engine = model.engine
    return Offer(
        option, run, hold_s, slack_s, engine.request_params(option.token_budget), engine.soft, batched
    )


def settlement_of(record: Record, report: Report, router: Router) -> tuple[Run, Modelled]:
    """For a task on no server."""
    event = settlement(record, report, router, None, record.arrived_at)
    return event.run, event.modelled


def _batched(
    option: Option, task: Task, batching: Batching, router: Router, scheduling: Scheduling
) -> Batched:
    catalog, cost, prompt_tokens = router.catalog, batching.cost, task.prompt_tokens
    slowness = router.corrections.time.get(option.model, 1.0)
    per_task_s = batching.seconds_per_token_per_task * slowness
    tokens = option.token_budget + task.answer_room(catalog.models[option.model].engine)
    return Batched(
        fixed_s=cost.time_s(tokens, prompt_tokens) * slowness,
        per_task_s=per_task_s * tokens,
        expected_fixed_s=cost.time_s(option.expected_tokens, prompt_tokens) * slowness,
        expected_per_task_s=per_task_s * option.expected_tokens,
        token_j=cost.energy_j(option.expected_tokens, prompt_tokens) + catalog.dispatcher_energy_j,
        deadline_s=inf if "deadline" in option.misses else task.deadline_s - catalog.dispatcher_latency_s,
        margin=scheduling.start_margin,
        margin_s=scheduling.start_margin_s,
    )
