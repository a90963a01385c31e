"""From a gateway's report to the run that is booked in place of the estimate."""

from msgspec.structs import replace

from thinkwatt.dispatch.events import Modelled, TaskSettled
from thinkwatt.dispatch.record import Attempt, Record, Report
from thinkwatt.dispatch.servers.server import Server
from thinkwatt.energy.profile import Run
from thinkwatt.errors import Refusal, some_of
from thinkwatt.routing.catalog import Model
from thinkwatt.routing.cost import Cost
from thinkwatt.routing.router import Router

# A report is on time within these seconds, and this share of the run.
_ON_TIME_S, _ON_TIME_SHARE = 0.5, 0.1


def settlement(
    record: Record, report: Report, router: Router, server: Server | None, at: float, load_factor: float = 1.0
) -> TaskSettled:
    """The run as reported, with what the report leaves out worked out from its tokens.

    On a `server`, the run books the tokens alone, and the task is told its share of the busy power besides.
    `load_factor` corrects an estimated share, but not the booking, against which it is measured.
    """
    catalog, corrections, option = router.catalog, router.corrections, record.offer.option
    model = catalog.models.get(report.model or option.model)
    prompt_tokens = record.task.prompt_tokens if report.prompt_tokens is None else report.prompt_tokens
    share_w = 0.0
    if model is None:
        # The model has left the catalog, so its booking is all that is known of its cost.
        scale = report.tokens / max(option.expected_tokens, 1.0)
        cost, modelled = Cost(1.0, 1.0), Modelled()
        energy_j, duration_s = record.offer.run.energy_j * scale, record.offer.run.duration_s * scale
    else:
        cost = model.cost
        if server and model.batching:
            pace = server.pace(record, at)
            cost, share_w = (
                model.batching.at_pace(pace.seconds_per_token),
                server.settings.busy_w * pace.share,
            )
        modelled = _modelled(record, report, model, cost, prompt_tokens, router)
        energy_j = modelled.energy_j * corrections.energy.get(model.name, 1.0)
        duration_s = modelled.duration_s * corrections.time.get(model.name, 1.0)
    duration_s = duration_s if report.duration_s is None else report.duration_s
    if record.offer.batched and not _batch_was_seen(record, server, duration_s, at):
        modelled = replace(modelled, duration_s=0.0)
    server_j = share_w * duration_s
    if report.energy_j is not None:
        # However little is reported, a server that ran drew no less than an idle one.
        energy_j = max(report.energy_j - server_j, -_above_idle(server) * server_j)
        server_j = report.energy_j - energy_j
    elif server:
        server_j += (energy_j + server_j) * (load_factor - 1.0)
    energy_j += catalog.dispatcher_energy_j + sum(
        _attempt_j(each, record, router) for each in report.failed_attempts
    )
    run = run_of(cost, report.tokens, prompt_tokens, energy_j, duration_s)
    return TaskSettled(at=at, id=record.id, report=report, run=run, modelled=modelled, server_j=server_j)


def check_names(report: Report, router: Router, server: Server | None) -> None:
    """`server` is the one that the report names."""
    models = router.catalog.models
    for name in (report.model, *(attempt.model for attempt in report.failed_attempts)):
        if name is not None and name not in models:
            raise Refusal(
                "unknown_model", f"model: there is no model {name!r}; the site has {some_of(models)}"
            )
    if server and report.model not in (None, server.settings.model):
        detail = f"server: {server.name!r} serves {server.settings.model!r}, not {report.model!r}"
        raise Refusal("invalid_request", detail)


def _above_idle(server: Server | None) -> float:
    """The share of the busy power that running adds."""
    return server.settings.extra_w / server.settings.busy_w if server and server.settings.busy_w else 0.0


def _batch_was_seen(record: Record, server: Server | None, duration_s: float, at: float) -> bool:
    """A gateway that reports long before or after a run's end makes batches look other than they were."""
    if not (server and record.seat and record.booking and server.has(record)):
        return False
    return abs(at - record.booking.start_s - duration_s) <= _ON_TIME_S + _ON_TIME_SHARE * duration_s


def _modelled(
    record: Record, report: Report, model: Model, cost: Cost, prompt_tokens: int, router: Router
) -> Modelled:
    """A cached part of the prompt costs nothing to read, but is still the context of every later token."""
    cached, option = min(report.cached_tokens, prompt_tokens), record.offer.option
    task_class = router.catalog.classes.get(record.task_class)
    curve = task_class.curves.get(model.name) if task_class else None
    return Modelled(
        energy_j=cost.energy_j(report.tokens, prompt_tokens) - cost.energy_j(0, cached),
        duration_s=cost.time_s(report.tokens, prompt_tokens) - cost.time_s(0, cached),
        tokens=curve.tokens_at(option.token_budget)[0] if curve else 0.0,
        token_cap=option.token_budget + record.task.answer_room(model.engine),
    )


def _attempt_j(attempt: Attempt, record: Record, router: Router) -> float:
    """A failed attempt is taken to have read the prompt, then generated until it was given up."""
    option, task = record.offer.option, record.task
    if (model := router.catalog.models.get(attempt.model or option.model)) is None:
        return 0.0
    cost, corrections = model.cost, router.corrections
    time_s = attempt.duration_s / corrections.time.get(model.name, 1.0)
    tokens = min(
        cost.tokens_within(time_s, task.prompt_tokens), option.token_budget + task.answer_room(model.engine)
    )
    reading_s = cost.time_s(0, task.prompt_tokens)
    done = min(time_s / reading_s, 1.0) if reading_s else float(time_s > 0.0)
    return done * cost.energy_j(tokens, task.prompt_tokens) * corrections.energy.get(model.name, 1.0)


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
