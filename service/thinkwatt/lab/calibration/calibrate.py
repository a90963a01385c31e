"""A whole calibration: logs and a site file in, a new site file and its fits out."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from hashlib import sha256

import numpy as np

from thinkwatt.config.classifier import encode_classifier
from thinkwatt.config.load import parse_site_file
from thinkwatt.config.site_file import SiteFile
from thinkwatt.errors import InputError
from thinkwatt.lab.calibration import notes as about
from thinkwatt.lab.calibration.batch_law import MIN_SIZES, BatchFit, fit_batch_law
from thinkwatt.lab.calibration.batch_logs import read_batches
from thinkwatt.lab.calibration.columns import MODEL, TOKENS
from thinkwatt.lab.calibration.costs import MIN_ROWS, CostFit, fit_cost
from thinkwatt.lab.calibration.curve import Fit, fit_curve, lower_of
from thinkwatt.lab.calibration.evidence import gather
from thinkwatt.lab.calibration.logs import read_costs
from thinkwatt.lab.calibration.outcomes import Log, Reading, Runs, read_log
from thinkwatt.lab.calibration.site_text import (
    with_classifier,
    with_costs,
    with_curves,
    with_servers,
    without_curves,
)
from thinkwatt.lab.calibration.text_classes import CannotLearn, Learned, is_level, learn_classes
from thinkwatt.lab.readers import Table
from thinkwatt.lab.readers.common import listing
from thinkwatt.routing.catalog import Catalog
from thinkwatt.routing.classifier import Classifier

MAX_CLASSES = 10_000

Curves = dict[str, dict[str, Fit]]


@dataclass(frozen=True, slots=True)
class Calibration:
    """`text` is the new site file. `curves` are by class and model; `costs` by model and quantity.

    `batches` holds the batch law of each model that was measured at several batch sizes. `files` holds,
    by name, what must be saved beside the site file: the `classifier`, if one was fitted.
    """

    text: str
    catalog: Catalog
    confidence: float
    curves: Curves
    costs: dict[str, dict[str, CostFit]]
    notes: list[str]
    batches: dict[str, BatchFit] = field(default_factory=dict)
    classifier: Classifier | None = None
    files: dict[str, bytes] = field(default_factory=dict)


def calibrate(
    text: str,
    origin: str,
    outcomes: Table | Sequence[Table] | None,
    costs: Table | None,
    confidence: float = 0.9,
    reading: Reading | None = None,
) -> Calibration:
    """`text` is a site file. THINKWATT_ variables play no part, so that the result stands by itself."""
    if not 0.5 <= confidence <= 0.9999:
        raise InputError(f"--confidence must be from 0.5 to 0.9999, such as 0.9, and is {confidence:g}")
    result = Calibration(text, parse_site_file(text, origin, {}).catalog(), confidence, {}, {}, [])
    if costs is not None:
        result = _add_costs(result, origin, costs)
    if outcomes is not None:
        tables = [outcomes] if isinstance(outcomes, Table) else outcomes
        result = _add_outcomes(result, origin, tables, reading or Reading())
    for model in result.catalog.models:
        fits = [by_model[model] for by_model in result.curves.values() if model in by_model]
        result.notes.extend(about.engine_notes(model, fits, result.catalog))
        result.notes.extend(about.cost_notes(model, result.costs.get(model, {}), fits))
    return result


def _add_costs(before: Calibration, origin: str, table: Table) -> Calibration:
    costs, batches = _fit_costs(table, parse_site_file(before.text, origin, {}))
    text = with_costs(before.text, before.catalog, costs) if costs else before.text
    text = with_servers(text, batches) if batches else text
    site = parse_site_file(text, f"{origin}, once calibrated", {})
    added = [model for model in (*costs, *batches) if model not in before.catalog.models]
    notes = [f"added to the site's models: {listing(added, 10)}"] if added else []
    notes += about.reading_notes([table]) + about.server_notes(batches, site)
    return replace(before, text=text, catalog=site.catalog(), costs=costs, batches=batches, notes=notes)


def _add_outcomes(before: Calibration, origin: str, tables: Sequence[Table], reading: Reading) -> Calibration:
    catalog, text = before.catalog, before.text
    log = read_log(tables, catalog.models, reading)
    _check_names(log, catalog, tables[0].source + (" and the other logs" if tables[1:] else ""), origin)
    runs = log.runs()
    notes = before.notes + about.reading_notes(tables) + about.log_notes(log, runs)
    curves = _fit_curves(runs, catalog, before.confidence)
    classifier, files = None, {}
    if learned := _learn(log, reading, notes):
        curves, classifier = _with_found_classes(curves, learned, catalog, before.confidence)
        notes += about.classifier_notes(learned)
        if unfound := [name for name in curves if name not in classifier.classes]:
            notes.append(f"too few prompts are found to be of {listing(unfound, 10)}; tasks must name these")
        encoded = encode_classifier(classifier)
        # Named by its content, so that writing the site file changes curves and classifier at once.
        name = f"classifier-{sha256(encoded).hexdigest()[:12]}.msgpack"
        text, files = with_classifier(text, name), {name: encoded}
    estimated = {model for model, each in zip(log.models, log.estimated, strict=True) if each}
    text = with_curves(text, curves, before.confidence, estimated)
    if not runs:
        text = without_curves(text, _stale_levels(catalog, curves))
    site = parse_site_file(text, f"{origin}, once calibrated", {})
    earlier_classifier = parse_site_file(before.text, origin, {}).site.classifier
    if classifier is None and earlier_classifier:
        notes.append(about.kept_classifier_note(curves))
    elif classifier and site.site.classifier != earlier_classifier:
        notes += about.kept_curve_notes(classifier, curves, site.catalog())
    return replace(
        before,
        text=text,
        catalog=site.catalog(),
        curves=curves,
        notes=notes + about.class_notes(curves, catalog),
        classifier=classifier,
        files=files,
    )


def _stale_levels(before: Catalog, curves: Curves) -> list[tuple[str, str]]:
    """An earlier classifier's levels held other prompts, so none of their curves may stay."""
    return [
        (name, model)
        for name, each in before.classes.items()
        for model in each.curves
        if is_level(name) and model not in curves.get(name, ())
    ]


def _fit_curves(runs: dict[tuple[str, str], Runs], catalog: Catalog, confidence: float) -> Curves:
    curves: Curves = {}
    for (task_class, model), each in runs.items():
        room = catalog.models[model].engine.answer_tokens
        evidence = gather(each.budgets, each.tokens, each.correct, each.questions, room)
        curves.setdefault(task_class, {})[model] = fit_curve(
            evidence, confidence, catalog.laws.tokens_per_attempt, room
        )
    return curves


def _learn(log: Log, reading: Reading, notes: list[str]) -> Learned | None:
    """A log with classes is of use without a classifier, and one with prompts alone is not."""
    if any(log.classes) and (reading.no_classifier or not any(log.prompts)):
        return None
    try:
        if reading.no_classifier:
            raise CannotLearn("--no-classifier was given")
        return learn_classes(log, reading.levels)
    except CannotLearn as error:
        if not any(log.classes):
            raise InputError(
                f"the log has no task_class, and none can be learned from its prompts: {error}; "
                "--set task_class=NAME puts all runs in one class"
                + "".join(f"\nnote: {note}" for note in notes)
            ) from None
        notes.append(f"no classifier was fitted: {error}")
        return None


def _with_found_classes(
    named: Curves, learned: Learned, catalog: Catalog, confidence: float
) -> tuple[Curves, Classifier]:
    """The curves of the classes that the classifier finds, and the classifier without those that have none.

    A class of the log's own may be named by a caller or found from a prompt. The two hold slightly
    different tasks, and one curve serves both, so it promises the lower of their bounds.
    """
    # Many runs of one question would pass for a class's whole evidence.
    runs = {key: each for key, each in learned.log.runs().items() if len(set(each.questions or ())) != 1}
    found, classes = _fit_curves(runs, catalog, confidence), learned.classifier.classes
    if named:
        found = {
            name: {
                model: replace(fit, curve=lower_of(found[name][model].curve, fit.curve))
                for model, fit in fits.items()
            }
            for name, fits in named.items()
            if fits.keys() <= found.get(name, {}).keys()
        }
    curves = named | {name: found[name] for name in classes if name in found}
    return curves, replace(
        learned.classifier, classes=tuple(name if name in found else "" for name in classes)
    )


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


def _check_names(log: Log, catalog: Catalog, source: str, origin: str) -> None:
    if unknown := sorted(set(log.models) - catalog.models.keys()):
        raise InputError(
            f"{source} has runs of {listing(unknown)}, but the models of {origin} are "
            f"{listing(catalog.models)}; add a [[models]] table for each, measure them with --costs, "
            "rename them with --model-name LOGGED=SITE, or choose rows with --where"
        )
    if (count := len(set(log.classes) | catalog.classes.keys())) > MAX_CLASSES:
        raise InputError(
            f"{source} would make {count:,} task classes, and a site holds {MAX_CLASSES:,}; merge some"
        )
