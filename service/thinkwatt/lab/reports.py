"""The HTML reports of `simulate` and `size`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from thinkwatt.energy.profile import Floats
from thinkwatt.lab import html
from thinkwatt.lab.comparison import Comparison
from thinkwatt.lab.plot_style import COLOURS, INK, MUTED, styled_figure
from thinkwatt.lab.simulator import Result
from thinkwatt.lab.sizing.frontier import Frontier, Size
from thinkwatt.lab.sizing.report import summary, target_words
from thinkwatt.lab.summary import scale_of, time_unit_of

_WIDTH_IN = 10.5
_POWER_POINTS = 250


def comparison_page(comparison: Comparison, notes: Sequence[str] = ()) -> str:
    results = comparison.results if comparison.deferrable else comparison.results[:1]
    labels = [each.policy for each in results] if comparison.deferrable else ["every policy"]
    content = [
        *comparison.summary(notes).html(),
        html.heading("Auxiliary energy"),
        _totals(results, labels, "deficit_j", "Auxiliary energy bought so far.", comparison.lower_bound_j),
        html.heading("Supply and load"),
        _power(results, labels),
        html.heading("Battery"),
        _totals(results, labels, "battery_j", "The battery's charge."),
    ]
    if comparison.deferrable:
        content += [html.heading("Queue"), _totals(results, labels, "waiting", "Tasks waiting to start.")]
    return html.page("thinkwatt simulation", *content)


def frontier_page(frontier: Frontier) -> str:
    demand_w, rows = frontier.series.demand_w, frontier.rows
    sizes = [size for row in rows for size in (row.simulated, row.formula) if size and size.battery_j]
    size_s, unit = time_unit_of(
        float(np.median([size.battery_j for size in sizes])) / demand_w if sizes else 1.0
    )
    factors = [row.supply_factor for row in rows]

    def lasts(column: Sequence[Size | None]) -> list[float]:
        return [size.battery_j / demand_w / size_s if size else np.nan for size in column]

    simulated, formula = lasts([row.simulated for row in rows]), lasts([row.formula for row in rows])
    with styled_figure(_WIDTH_IN, 4.5) as figure:
        axes = figure.subplots()
        axes.plot(factors, simulated, "o-", label="simulated", clip_on=False)
        axes.plot(factors, formula, "s--", color=COLOURS[3], label="i.i.d. formula", clip_on=False)
        axes.set(xscale="log", xlabel="mean supply ÷ mean demand", ylabel=f"battery ({unit} of mean demand)")
        axes.set_xticks(
            factors[:: 1 + len(factors) // 15], [f"{f:g}" for f in factors[:: 1 + len(factors) // 15]]
        )
        axes.xaxis.set_minor_formatter(NullFormatter())
        shown = [value for value in (*simulated, *formula) if not np.isnan(value)]
        if shown and max(shown) > 30 * min(shown) > 0:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(NullFormatter())
        else:
            axes.set_ylim(bottom=0)
        axes.legend()
        plot = html.figure(figure, f"The least battery for {target_words(frontier)}.")
    return html.page("thinkwatt sizing", *summary(frontier).html(), html.heading("Frontier"), plot)


def _column(result: Result, name: str) -> Floats:
    return np.array([getattr(point, name) for point in result.trace], dtype=np.float64)


def _times(axes: Axes, result: Result) -> Floats:
    size_s, unit = time_unit_of(result.horizon_s)
    axes.set(xlabel=f"time ({unit})", xlim=(0, result.horizon_s / size_s))
    axes.label_outer()
    return _column(result, "offset_s") / size_s


def _totals(
    results: Sequence[Result], labels: Sequence[str], name: str, caption: str, bound: float | None = None
) -> html.Markup:
    size, unit = 1.0, "tasks"
    if name.endswith("_j"):
        size, prefix = scale_of(max(_column(each, name).max() for each in results))
        unit = f"{prefix}J"
    with styled_figure(_WIDTH_IN, 3.2) as figure:
        axes = figure.subplots()
        for result, label in zip(results, labels, strict=True):
            axes.plot(_times(axes, result), _column(result, name) / size, label=label, linewidth=1.4)
        if bound is not None:
            axes.axhline(bound / size, color=INK, linestyle=":", linewidth=1.2, label="bound on the total")
        axes.set(ylabel=unit, ylim=(0, None))
        figure.legend(loc="outside upper left", ncols=len(labels) + 1)
        return html.figure(figure, caption)


def _power(results: Sequence[Result], labels: Sequence[str]) -> html.Markup:
    points = len(results[0].trace)
    kept = np.unique(np.append(np.arange(0, points, 1 + (points - 2) // _POWER_POINTS), points - 1))

    def power_w(result: Result, name: str) -> Floats:
        mean_w: Floats = np.diff(_column(result, name)[kept]) / np.diff(_column(result, "offset_s")[kept])
        return mean_w

    supply_w = power_w(results[0], "harvested_j")
    size, prefix = scale_of(supply_w.max())
    with styled_figure(_WIDTH_IN, 1.0 + 1.7 * len(results)) as figure:
        panels = figure.subplots(len(results), sharex=True, sharey=True, squeeze=False)[:, 0]
        for index, (axes, result) in enumerate(zip(panels, results, strict=True)):
            edges = _times(axes, result)[kept]
            axes.stairs(supply_w / size, edges, fill=True, color=MUTED, alpha=0.25)
            load_w = power_w(result, "consumed_j")
            axes.stairs(
                load_w / size, edges, color=COLOURS[index % len(COLOURS)], linewidth=1.2, baseline=None
            )
            axes.set_title(labels[index])
            axes.set_ylabel(f"{prefix}W")
        return html.figure(figure, "Mean power: supply is shaded, and load is the line.")
