"""A whole calibration: logs and a site file in, a new site file and its fits out."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from thinkwatt.config.load import parse_site_file
from thinkwatt.config.site_file import SiteFile
from thinkwatt.errors import InputError
from thinkwatt.lab.calibration.batch_law import MIN_SIZES, BatchFit, fit_batch_law
from thinkwatt.lab.calibration.batch_logs import read_batches
from thinkwatt.lab.calibration.columns import MODEL, TOKENS
from thinkwatt.lab.calibration.costs import MIN_ROWS, CostFit, fit_cost
from thinkwatt.lab.calibration.curve import Fit, fit_curve
from thinkwatt.lab.calibration.evidence import gather
from thinkwatt.lab.calibration.logs import Runs, read_costs, read_outcomes
from thinkwatt.lab.calibration.site_text import with_costs, with_curves, with_servers
from thinkwatt.lab.readers import Table
from thinkwatt.lab.readers.common import listing, quoted, words
from thinkwatt.routing.catalog import Catalog

MAX_CLASSES = 10_000
_POOR_COST_ERROR = 0.1


@dataclass(frozen=True, slots=True)
class Calibration:
    """`text` is the new site file. `curves` are by class and model; `costs` by model and quantity.

    `batches` holds the batch law of each model that was measured at several batch sizes.
    """

    text: str
    catalog: Catalog
    confidence: float
    curves: dict[str, dict[str, Fit]]
    costs: dict[str, dict[str, CostFit]]
    notes: list[str]
    batches: dict[str, BatchFit] = field(default_factory=dict)


def calibrate(
    text: str, origin: str, outcomes: Table | None, costs: Table | None, confidence: float = 0.9
) -> Calibration:
    """`text` is a site file. THINKWATT_ variables play no part, so that the result stands by itself."""
    if not 0.5 <= confidence <= 0.9999:
        raise InputError(f"--confidence must be from 0.5 to 0.9999, such as 0.9, and is {confidence:g}")
    catalog = parse_site_file(text, origin, {}).catalog()
    edited = f"{origin}, once calibrated"
    notes: list[str] = []
    cost_fits: dict[str, dict[str, CostFit]] = {}
    curves: dict[str, dict[str, Fit]] = {}
    batches: dict[str, BatchFit] = {}
    if costs is not None:
        cost_fits, batches = _fit_costs(costs, parse_site_file(text, origin, {}))
        if added := [model for model in (*cost_fits, *batches) if model not in catalog.models]:
            notes.append(f"added to the site's models: {listing(added, 10)}")
        text = with_costs(text, catalog, cost_fits) if cost_fits else text
        text = with_servers(text, batches) if batches else text
        site = parse_site_file(text, edited, {})
        catalog = site.catalog()
        notes += _reading_notes(costs) + _server_notes(batches, site)
    if outcomes is not None:
        runs = read_outcomes(outcomes)
        _check_names(runs, catalog, outcomes.source, origin)
        for (task_class, model), each in runs.items():
            room = catalog.models[model].engine.answer_tokens
            evidence = gather(each.budgets, each.tokens, each.correct, each.questions, room)
            fit = fit_curve(evidence, confidence, catalog.laws.tokens_per_attempt, room)
            curves.setdefault(task_class, {})[model] = fit
        notes += _reading_notes(outcomes) + _class_notes(curves, catalog)
        text = with_curves(text, curves, confidence)
        catalog = parse_site_file(text, edited, {}).catalog()
    for model in catalog.models:
        fits = [by_model[model] for by_model in curves.values() if model in by_model]
        notes += _engine_notes(model, fits, catalog) + _cost_notes(model, cost_fits.get(model, {}), fits)
    return Calibration(text, catalog, confidence, curves, cost_fits, notes, batches)


def _fit_costs(table: Table, site: SiteFile) -> tuple[dict[str, dict[str, CostFit]], dict[str, BatchFit]]:
    """The batch law for each model whose rows allow it, and costs by the token for the others."""
    batches = {model: fit_batch_law(measured) for model, measured in read_batches(table).items()}
    if batches and not table.find(*TOKENS):
        return {}, batches
    models = table.text(table.require(*MODEL))
    # A whole run's joules, put on top of a server's busy_w, would count that power twice.
    served = {server.model for server in site.servers}.intersection(models) - batches.keys()
    if served:
        problem = (
            f"{listing(sorted(served))} cannot be fitted: a model with servers needs time and energy "
            f"at {MIN_SIZES} or more values of a column 'batch_size'"
        )
        if served == set(models):
            raise InputError(f"{table.source}: {problem}")
        table.notes.assume(problem)
    rest = table.take(np.array([model not in batches and model not in served for model in models]))
    if batches and max(Counter(rest.text(table.require(*MODEL))).values(), default=0) < MIN_ROWS:
        return {}, batches
    return {
        model: {quantity: fit_cost(each) for quantity, each in measured.items()}
        for model, measured in read_costs(rest).items()
    }, batches


def _server_notes(batches: dict[str, BatchFit], site: SiteFile) -> list[str]:
    notes = [
        f"the batch law predicts the {quantity} of {quoted(model)} only to within {fit.error(quantity):.0%} "
        "(median); keep to the batch sizes that you will run, on one workload"
        for model, fit in batches.items()
        for quantity in fit.errors
        if fit.error(quantity) > _POOR_COST_ERROR
    ]
    beyond = [
        server.name
        for server in site.servers
        if server.model in batches and server.max_concurrent > 1.25 * batches[server.model].used.sizes[-1]
    ]
    if beyond:
        notes.append(f"max_concurrent of {listing(beyond, 10)} is well past the largest batch measured")
    if unmeasured := [model for model, fit in batches.items() if fit.used.idle_w is None]:
        notes.append(
            f"idle power was not measured for {listing(unmeasured, 10)}; check idle_w in [[servers]], "
            "or add a row with a batch size of 0 and its watts"
        )
    return notes


def _check_names(runs: dict[tuple[str, str], Runs], catalog: Catalog, source: str, origin: str) -> None:
    if unknown := sorted({model for _, model in runs} - catalog.models.keys()):
        raise InputError(
            f"{source} has runs of {listing(unknown)}, but the models of {origin} are "
            f"{listing(catalog.models)}; add a [[models]] table for each, measure them with --costs, "
            "or remove their rows"
        )
    if (count := len({task_class for task_class, _ in runs} | catalog.classes.keys())) > MAX_CLASSES:
        raise InputError(
            f"{source} would make {count:,} task classes, and a site holds {MAX_CLASSES:,}; merge some"
        )


def _reading_notes(table: Table) -> list[str]:
    return [f"{table.source}: {note}" for note in table.notes.assumptions + table.notes.repairs]


def _class_notes(curves: dict[str, dict[str, Fit]], before: Catalog) -> list[str]:
    notes = []
    if had_theta := [name for name, each in before.classes.items() if each.theta and name in curves]:
        notes.append(f"measured curves take the place of theta in {listing(had_theta, 10)}")
    spellings = defaultdict(list)
    for name in dict.fromkeys([*before.classes, *curves]):
        spellings[tuple(words(name))].append(name)
    notes += [
        f"the classes {listing(names, 10)} look alike but stay apart, as the service matches names exactly"
        for names in spellings.values()
        if len(names) > 1
    ][:10]
    lower = [
        f"{name} on {model}"
        for name, each in before.classes.items()
        for model, old in each.curves.items()
        if (new := curves.get(name, {}).get(model)) and new.curve.samples < old.samples / 2
    ]
    if lower:
        notes.append(
            f"the new curves of {listing(lower, 10)} rest on far fewer runs than those they replace; "
            "if the old runs still hold, put them in the same file"
        )
    return notes


def _engine_notes(model: str, fits: list[Fit], catalog: Catalog) -> list[str]:
    if not fits:
        return []
    notes = []
    if overran := sum(fit.evidence.overran for fit in fits):
        notes.append(
            f"{overran:,} runs of {quoted(model)} went far past their budget, and count as failures at it; "
            "check that the engine enforces budgets, or raise the model's answer_tokens"
        )
    past = np.concatenate([fit.evidence.tokens - fit.evidence.budgets for fit in fits])
    room = catalog.models[model].engine.answer_tokens
    if (past > room).sum() > overran + 0.01 * len(past):
        notes.append(
            f"{quoted(model)} has answer_tokens = {room}, yet its runs went up to "
            f"{np.quantile(past[past > 0], 0.99):,.0f} tokens past their budget (99th percentile); "
            "raise it, or answers will be cut off and the promises will not hold"
        )
    return notes


def _cost_notes(model: str, costs: dict[str, CostFit], fits: list[Fit]) -> list[str]:
    notes = [
        f"the {quantity} of {quoted(model)} are predicted only to within {cost.error():.0%} (median); "
        "runs at different batch sizes or on different hardware do that"
        for quantity, cost in costs.items()
        if cost.error() > _POOR_COST_ERROR
    ]
    longest = min((cost.used.tokens.max() for cost in costs.values()), default=np.inf)
    if (budget := max((fit.curve.budgets[-1] for fit in fits), default=0)) > 2 * longest:
        notes.append(
            f"the costs of {quoted(model)} were measured up to {longest:,.0f} tokens and its budgets reach "
            f"{budget:,}; measure some long runs, as the rest is extrapolation"
        )
    return notes
