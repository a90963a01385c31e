"""What a calibration found: tables for the terminal, and a page with fitted against observed curves."""

from collections.abc import Iterator, Mapping
from dataclasses import astuple
from itertools import cycle, islice

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, NullLocator

from thinkwatt.errors import Refusal
from thinkwatt.lab import html
from thinkwatt.lab.calibration.batch_law import BatchFit
from thinkwatt.lab.calibration.calibrate import Calibration
from thinkwatt.lab.calibration.costs import SHORT_TOKENS, CostFit
from thinkwatt.lab.calibration.curve import Fit
from thinkwatt.lab.calibration.evidence import runs_to_promise
from thinkwatt.lab.calibration.law import fit_law
from thinkwatt.lab.calibration.site_text import describe_evidence, describe_fit
from thinkwatt.lab.plot_style import COLOURS, MUTED, styled_figure
from thinkwatt.routing.router import MAX_DEADLINE_S, Router
from thinkwatt.routing.task import Task

MAX_PLOTS = 100
_TOLERANCES = (0.1, 0.2, 0.3)
_MAX_POINTS = 500

LAW_HEADER = ("law", "curves within noise", "a curve's worst miss: median", "90th percentile")
OFFER_HEADER = ("class", "best tolerance", *(f"choice at {each}" for each in _TOLERANCES))
COST_HEADER = (
    "model",
    "quantity",
    "runs",
    "per token",
    "per token²",
    "per prompt token",
    "median error",
    "90th",
)
BATCH_HEADER = ("model", "batches", "a, s", "b, s", "busy W", "J a token", "time error", "energy error")


def offer_rows(calibration: Calibration) -> Iterator[list[str]]:
    """What the service will choose for each calibrated class, given no deadline."""
    router = Router(calibration.catalog)
    for name in calibration.curves:
        best = max(curve.success[-1] for curve in calibration.catalog.classes[name].curves.values())
        yield [
            name,
            f"{1.0 - best:.4f}" if best else "none",
            *(_choice(router, name, each) for each in _TOLERANCES),
        ]


def cost_rows(calibration: Calibration) -> Iterator[list[str]]:
    for model, by_quantity in calibration.costs.items():
        for quantity, fit in by_quantity.items():
            coefficients = (f"{each:g}" for each in (fit.per_token, fit.per_token2, fit.per_prompt_token))
            errors = (f"{fit.error(quantile):.1%}" for quantile in (0.5, 0.9))
            yield [model, quantity, f"{len(fit.used.tokens):,}", *coefficients, *errors]


def batch_rows(calibration: Calibration) -> Iterator[list[str]]:
    for model, fit in calibration.batches.items():
        sizes = fit.used.sizes
        yield [
            model,
            f"{sizes[0]:,.0f} to {sizes[-1]:,.0f}",
            *(f"{each:g}" for each in astuple(fit.law)),
            *(f"{fit.error(quantity):.1%}" for quantity in fit.errors),
        ]


def how_to_promise_more(confidence: float) -> str:
    return (
        "To promise more, log more runs, at larger budgets or on stronger models. A tolerance of 0.1 "
        f"takes at least {runs_to_promise(0.9, 1.0 - confidence)} runs with no failure, and more with some."
    )


def law_rows(fits: list[Fit]) -> list[list[str]]:
    """How the law does, with and without a ceiling, on the curves that it could be tested on."""
    tested = [(fit, fit.law) for fit in fits if fit.law]
    as_published = [
        (fit, plain)
        for fit, law in tested
        if (plain := fit_law(fit.observed, law.tokens_per_attempt, ceiling=False))
    ]
    rows = []
    for label, laws in (("as in the paper", as_published), ("with a ceiling", tested)) if tested else ():
        worst = [law.worst_error(fit.observed) for fit, law in laws]
        passed = sum(law.fits(fit.observed, fit.same_runs) for fit, law in laws)
        rows.append(
            [label, f"{passed} of {len(laws)}", *(f"{np.quantile(worst, q):.3f}" for q in (0.5, 0.9))]
        )
    return rows


def render(calibration: Calibration) -> str:
    parts: list[str] = []
    if calibration.notes:
        parts += [html.heading("Notes"), html.bullets(calibration.notes)]
    if calibration.curves:
        parts += _success_sections(calibration)
    if calibration.costs:
        parts += [
            html.heading("Costs"),
            html.paragraph(
                "Errors are relative, on runs of lengths that the fit did not see. Where there are "
                f"enough longer runs, those under {SHORT_TOKENS} tokens are left out."
            ),
            html.table(COST_HEADER, cost_rows(calibration)),
            *(_cost_figure(model, fits) for model, fits in islice(calibration.costs.items(), MAX_PLOTS)),
        ]
    if calibration.batches:
        parts += [
            html.heading("Servers"),
            html.paragraph(
                "With n tasks running, each gets a token every a + b·n seconds. Errors are medians, "
                "each on a batch size that the fit did not see."
            ),
            html.table(BATCH_HEADER, batch_rows(calibration)),
            *(_batch_figure(model, fit) for model, fit in islice(calibration.batches.items(), MAX_PLOTS)),
        ]
    return html.page("thinkwatt calibration", *parts)


def _choice(router: Router, task_class: str, tolerance: float) -> str:
    try:
        option = router.choose(Task(None, MAX_DEADLINE_S, tolerance, task_class=task_class))
    except Refusal:
        return "infeasible"
    return f"{option.model} at {option.token_budget:,}"


def _success_sections(calibration: Calibration) -> Iterator[str]:
    yield html.heading("What each class is offered")
    yield html.paragraph(
        f"A promise is a {calibration.confidence * 100:g} % lower confidence bound on the chance of success. "
        "The choices are the model and budget of least expected energy, given no deadline. "
        + how_to_promise_more(calibration.confidence)
    )
    yield html.table(OFFER_HEADER, offer_rows(calibration))
    if rows := law_rows([fit for fits in calibration.curves.values() for fit in fits.values()]):
        yield html.heading("How well the paper's law fits")
        yield html.table(LAW_HEADER, rows)
    yield html.heading("Fitted against observed success")
    if len(calibration.curves) > MAX_PLOTS:
        yield html.paragraph(f"Only the first {MAX_PLOTS} classes are drawn.")
    colours = dict(zip(calibration.catalog.models, cycle(COLOURS)))
    for index, (name, fits) in enumerate(calibration.curves.items()):
        yield html.heading(name, 3)
        if index < MAX_PLOTS:
            yield _success_figure(fits, colours)
        yield html.table(
            ("model", "best promise", "fit", "evidence"),
            (
                (model, f"{fit.curve.success[-1]:.4f}", describe_fit(fit), describe_evidence(fit))
                for model, fit in fits.items()
            ),
        )


def _success_figure(fits: Mapping[str, Fit], colours: Mapping[str, str]) -> str:
    with styled_figure(9.0, 3.2) as figure:
        # Fixed margins halve the time to draw.
        figure.set_layout_engine("none")
        axes = figure.add_axes((0.07, 0.15, 0.66, 0.82))
        top = max(max(fit.observed.budgets[-1], fit.curve.budgets[-1]) for fit in fits.values())
        lines = []
        for model, fit in fits.items():
            colour, observed, curve = colours[model], fit.observed, fit.curve
            axes.plot(observed.budgets, observed.rates, "o", color=colour, markersize=3.5)
            if fit.law:
                budgets = np.geomspace(observed.budgets[0], observed.budgets[-1], 60)
                axes.plot(budgets, fit.law.success(budgets), "--", color=colour, linewidth=1.0)
            steps = [*curve.budgets, 1.1 * top], [*curve.success, curve.success[-1]]
            lines += axes.step(*steps, where="post", color=colour)
        axes.set(xscale="log", ylim=(-0.03, 1.03), xlabel="token budget", ylabel="success")
        _plain_log_ticks(axes)
        legend = axes.legend(lines, ["model"] * len(lines), loc="upper left", bbox_to_anchor=(1.0, 1.0))
        # Set afterwards, because a legend drops any label that starts with an underscore.
        for label, model in zip(legend.get_texts(), fits, strict=True):
            label.set_text(model if len(model) <= 32 else "…" + model[-31:])
        return html.figure(figure, "Dots: observed. Dashes: the law with a ceiling. Steps: the promise.")


def _cost_figure(model: str, fits: Mapping[str, CostFit]) -> str:
    with styled_figure(9.0, 3.0) as figure:
        for index, (quantity, fit) in enumerate(fits.items(), 1):
            axes = figure.add_subplot(1, 2, index, xlabel="tokens", ylabel=quantity)
            some = slice(None, None, len(fit.held_out) // _MAX_POINTS + 1)
            axes.plot(fit.used.tokens[some], fit.used.amounts[some], "o", markersize=4, label="measured")
            axes.plot(
                fit.used.tokens[some], fit.held_out[some], "+", color=MUTED, label="predicted, held out"
            )
            axes.legend(loc="upper left")
        return html.figure(figure, model)


def _batch_figure(model: str, fit: BatchFit) -> str:
    used = fit.used
    batches = np.geomspace(used.batch.min(), used.batch.max(), 60)
    some = slice(None, None, len(used.batch) // _MAX_POINTS + 1)
    panels = ("seconds", used.seconds, fit.law.seconds), ("joules", used.joules, fit.law.joules)
    with styled_figure(9.0, 3.0) as figure:
        for index, (quantity, measured, law) in enumerate(panels, 1):
            axes = figure.add_subplot(1, 2, index, xlabel="batch size", ylabel=f"{quantity} a token")
            axes.plot(used.batch[some], measured[some], "o", markersize=4, label="measured")
            axes.plot(batches, law(batches), color=MUTED, label="the law")
            axes.legend()
        return html.figure(figure, model)


def _plain_log_ticks(axes: Axes) -> None:
    axes.xaxis.set_major_locator(LogLocator(subs=(1.0, 2.0, 5.0)))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.xaxis.set_minor_locator(NullLocator())
