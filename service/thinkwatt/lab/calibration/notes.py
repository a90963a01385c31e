"""What a calibration tells the user beside its fits: what to check, and what would make them better."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from thinkwatt.config.site_file import SiteFile
from thinkwatt.lab.calibration.batch_law import BatchFit
from thinkwatt.lab.calibration.costs import CostFit
from thinkwatt.lab.calibration.curve import Fit
from thinkwatt.lab.calibration.outcomes import CHARACTERS_PER_TOKEN, Log, Runs
from thinkwatt.lab.calibration.text_classes import Learned
from thinkwatt.lab.readers import Table
from thinkwatt.lab.readers.common import key, listing, quoted
from thinkwatt.routing.catalog import Catalog
from thinkwatt.routing.classifier import Classifier

_POOR_COST_ERROR = 0.1


def reading_notes(tables: Sequence[Table]) -> list[str]:
    """A note that many files share is given once."""
    sources = defaultdict(list)
    for table in tables:
        for note in table.notes.assumptions + table.notes.repairs:
            sources[note].append(table.source)
    return [
        f"{first}{f' and {len(others):,} more' if others else ''}: {note}"
        for note, (first, *others) in sources.items()
    ]


def log_notes(log: Log, runs: dict[tuple[str, str], Runs]) -> list[str]:
    notes = []
    if estimated := int(log.estimated.sum()):
        notes.append(
            f"the tokens of {estimated:,} runs are estimated, at one for every {CHARACTERS_PER_TOKEN} "
            "characters of the response; if the log leaves out the thinking, the budgets will be far too "
            "small to keep a promise"
        )
    if single := dict.fromkeys(
        name for (name, _), each in runs.items() if len(set(each.questions or ())) == 1
    ):
        notes.append(
            f"the runs of {listing(single, 10)} repeat one question, so a promise holds for it alone"
        )
    return notes


def classifier_notes(learned: Learned) -> list[str]:
    classes = learned.classifier.classes
    found = (
        f"it sorts them into {listing(classes)}, easiest first"
        if learned.agreement is None
        else f"it gives {learned.agreement:.1%} of them the log's own class when they are held out"
    )
    return [
        f"a task may now send its prompt: the classifier was fitted on {learned.prompts:,} prompts; "
        f"{found}, and turns away {learned.unfamiliar:.1%} as unfamiliar"
    ]


def kept_classifier_note(curves: dict[str, dict[str, Fit]]) -> str:
    return (
        f"the site keeps its classifier, but the new curves of {listing(curves, 10)} leave out its mistakes; "
        "unless it was the classifier that gave these runs their classes, calibrate on prompts or remove "
        "site.classifier, or promises to tasks that send a prompt may not hold"
    )


def kept_curve_notes(classifier: Classifier, curves: dict[str, dict[str, Fit]], site: Catalog) -> list[str]:
    kept = [
        f"{name} on {model}"
        for name in filter(None, classifier.classes)
        for model in site.classes[name].curves
        if model not in curves[name]
    ]
    note = (
        f"the earlier curves of {listing(kept, 10)} leave out the new classifier's mistakes; give all "
        "models' runs at once, or promises to tasks that send a prompt may not hold"
    )
    return [note] if kept else []


def class_notes(curves: dict[str, dict[str, Fit]], before: Catalog) -> list[str]:
    notes = []
    if had_theta := [name for name, each in before.classes.items() if each.theta and name in curves]:
        notes.append(f"measured curves take the place of theta in {listing(had_theta, 10)}")
    spellings = defaultdict(list)
    for name in dict.fromkeys([*before.classes, *curves]):
        spellings[key(name)].append(name)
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


def engine_notes(model: str, fits: list[Fit], catalog: Catalog) -> list[str]:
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


def cost_notes(model: str, costs: dict[str, CostFit], fits: list[Fit]) -> list[str]:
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


def server_notes(batches: dict[str, BatchFit], site: SiteFile) -> list[str]:
    notes = [
        f"the batch law predicts the {quantity} of {quoted(model)} only to within {fit.error(quantity):.0%} "
        "(median); keep to the batch sizes that you will run, on one workload"
        for model, fit in batches.items()
        for quantity in fit.errors
        if fit.error(quantity) > _POOR_COST_ERROR
    ]
    if slower := [model for model, fit in batches.items() if _throughput_falls(fit)]:
        notes.append(
            f"a server of {listing(slower, 10)} makes fewer tokens a second at its largest batch than at its "
            "smallest; check that tokens_per_second is the whole server's, and not one task's"
        )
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


def _throughput_falls(fit: BatchFit) -> bool:
    batch = fit.used.batch
    tokens_per_second = batch / fit.used.seconds
    return bool(tokens_per_second[batch.argmax()] < tokens_per_second[batch.argmin()])
