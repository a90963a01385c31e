"""The paper's three result figures."""

from collections.abc import Callable
from math import pi, sqrt

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from thinkwatt.energy.deficit import deviation
from thinkwatt.lab.paper.experiment import HORIZONS, Experiment, Series
from thinkwatt.lab.paper.workload import offers
from thinkwatt.lab.paper_tasks import PAPER_TASKS
from thinkwatt.lab.plot_style import COLOURS, INK, MUTED, render, styled_figure
from thinkwatt.routing.catalog import paper_catalog
from thinkwatt.routing.router import Router

_DASHED = (0.0, (4.0, 2.5))
_DOTTED = (0.0, (1.0, 1.6))
_MODEL_COLOURS = (COLOURS[0], COLOURS[3])


def draw_deviation(figure: Figure, experiment: Experiment) -> None:
    axes = figure.subplots()
    kappas = np.linspace(-6.0, 6.0, 601)
    axes.plot(kappas, [deviation(kappa) for kappa in kappas.tolist()], color=INK, label="closed form")
    far = np.linspace(0.75, 6.0, 200)
    for side, label in ((-1.0, "limit for large |κ|, π/(4|κ|)"), (1.0, None)):
        axes.plot(side * far, pi / 4.0 / far, color=MUTED, lw=1.0, ls=_DASHED, label=label)
    horizon_s = float(HORIZONS[-1])
    for series, colour in zip(experiment.series, COLOURS, strict=False):
        battery = series.battery
        scale_j = sqrt(battery.variance_j2_per_s * 2.0 * horizon_s / pi)
        axes.errorbar(
            battery.kappa(horizon_s),
            (series.mean_j[-1] - max(0.0, -battery.drift_w) * horizon_s) / scale_j,
            yerr=series.standard_error_j[-1] / scale_j,
            fmt="o",
            color=colour,
            ms=5,
            lw=1.2,
            label=f"error {series.error:g}",
        )
    handles, labels = axes.get_legend_handles_labels()
    simulated = f"simulated at {horizon_s:,.0f} s on shared\ndraws, ± standard error"
    axes.add_artist(axes.legend(handles[2:], labels[2:], loc="upper left", title=simulated, alignment="left"))
    axes.legend(handles[:2], labels[:2], loc="upper right")
    axes.axvspan(-6.0, 0.0, color=MUTED, alpha=0.06, lw=0)
    axes.text(-0.2, 0.03, "← load exceeds supply", ha="right", color=MUTED)
    axes.text(0.2, 0.03, "supply exceeds load →", color=MUTED)
    axes.set(
        title="Fluctuation adds most to the deficit when supply and load balance",
        xlabel="drift against fluctuation, κ = μT / (σ√(2T/π))",
        ylabel="(E[D] − (−μ)⁺T) / (σ√(2T/π))",
        xlim=(-6.0, 6.0),
        ylim=(0.0, None),
    )


def draw_costs(figure: Figure, experiment: Experiment) -> None:
    energy_axes, time_axes = panels = figure.subplots(1, 2)
    eases = np.linspace(1.695, 1.905, 211)
    options = [offers(ease) for ease in eases.tolist()]
    energies_j = np.array([[option.energy_j for option in pair] for pair in options])
    times_s = np.array([[option.thinking_time_s for option in pair] for pair in options])
    trade_off = eases[(energies_j[:, 0] < energies_j[:, 1]) & (times_s[:, 0] > times_s[:, 1])]
    colours = dict(zip(paper_catalog().models, _MODEL_COLOURS, strict=True))
    for axes, values in ((energy_axes, energies_j), (time_axes, times_s)):
        for column, (name, colour) in enumerate(colours.items()):
            axes.plot(eases, values[:, column], color=colour, label=name)
        axes.axvspan(
            trade_off[0], trade_off[-1], color=MUTED, alpha=0.1, lw=0, label="1B is cheaper but slower"
        )
        axes.set(xlim=(eases[-1], eases[0]), ylim=(0.0, None), xticks=np.linspace(1.7, 1.9, 5))
        axes.set_xlabel("ease l (harder →)")
    _mark_choices(energy_axes, time_axes, colours)
    energy_axes.set(title="Energy", ylabel="joules a task")
    time_axes.set(title="Latency", ylabel="seconds of thinking")
    chosen = Line2D([], [], color=INK, marker="o", ms=5, ls="", label="choice for each of the ten tasks")
    figure.legend(
        handles=[*panels[0].get_legend_handles_labels()[0], chosen], loc="outside lower center", ncols=4
    )
    figure.suptitle("The small model wins easy tasks, and the large one wins hard tasks", weight="bold")


def _mark_choices(energy_axes: Axes, time_axes: Axes, colours: dict[str, str]) -> None:
    router = Router(paper_catalog())
    for task in PAPER_TASKS:
        assert task.theta is not None
        option, ease = router.choose(task), task.theta.ease
        for axes, value in ((energy_axes, option.energy_j), (time_axes, option.thinking_time_s)):
            axes.plot(ease, value, "o", color=colours[option.model], ms=7, mec="white")
        if len(router.feasible(task)) == 1:
            energy_axes.annotate(
                f"a {task.deadline_s:g} s deadline (inferred)\nforces the large model",
                (ease, option.energy_j),
                xytext=(-25, 40),
                textcoords="offset points",
                ha="right",
                fontsize=9,
                arrowprops={"arrowstyle": "-", "color": MUTED, "shrinkB": 5},
            )


def draw_deficit(figure: Figure, experiment: Experiment) -> None:
    axes = figure.subplots()
    for series, colour in zip(experiment.series, COLOURS, strict=False):
        _draw_series(axes, series, colour)
    key: list[Artist | tuple[Artist, ...]] = [
        (Patch(color=MUTED, alpha=0.25, lw=0), Line2D([], [], color=MUTED)),
        Line2D([], [], color=MUTED, marker="o", mfc="white", ms=4.5, ls=""),
        Line2D([], [], color=INK, lw=1.0, ls=_DASHED),
        Line2D([], [], color=INK, lw=1.4, ls=_DOTTED),
        Line2D([], [], color=MUTED, marker="|", ms=11, mew=2, ls=""),
    ]
    mean = f"mean of {experiment.trials:,} trials on shared draws, ± standard error"
    axes.legend(
        key, [mean, "closed form", "√T fit", "linear fit", "transition found by BIC"], loc="upper left"
    )
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set(
        title="Routing errors turn a deficit that grows as √T into one that grows as T",
        xlabel="horizon T (s)",
        ylabel="expected auxiliary energy E[D] (kJ)",
        xlim=(0.0, HORIZONS[-1] * 1.008),
        ylim=(0.0, None),
    )


def _draw_series(axes: Axes, series: Series, colour: str) -> None:
    horizons_s, fit = HORIZONS.astype(float), series.fit
    mean_kj, error_kj = series.mean_j / 1e3, series.standard_error_j / 1e3
    axes.fill_between(horizons_s, mean_kj - error_kj, mean_kj + error_kj, color=colour, alpha=0.18, lw=0)
    axes.plot(horizons_s, mean_kj, color=colour, lw=2.2)
    closed_form_kj = series.closed_form_j[9::10] / 1e3
    axes.plot(horizons_s[9::10], closed_form_kj, "o", color=colour, mfc="white", ms=4.5, zorder=3)
    early_s = horizons_s[horizons_s <= (fit.transition_s or np.inf)]
    axes.plot(early_s, fit.root.at(np.sqrt(early_s)) / 1e3, color=INK, lw=1.0, ls=_DASHED)
    label = f"error {series.error:g}" if series.error else "no error"
    axes.annotate(
        label, (horizons_s[-1], mean_kj[-1]), (9, -3), textcoords="offset points", color=colour, weight="bold"
    )
    if fit.linear is None or fit.transition_s is None:
        return
    late_s = horizons_s[horizons_s >= fit.transition_s]
    axes.plot(late_s, fit.linear.at(late_s) / 1e3, color=INK, lw=1.4, ls=_DOTTED)
    at = (fit.transition_s, mean_kj[len(early_s) - 1])
    axes.plot(*at, "|", color=colour, ms=20, mew=2)
    if series.closed_form_fit.transition_s is None:
        axes.annotate(
            "a false transition, found in noise:\nthe closed form is √T throughout",
            at,
            (0, -36),
            textcoords="offset points",
            color=colour,
            fontsize=9,
        )


_FIGURES: dict[str, tuple[Callable[[Figure, Experiment], None], float, float]] = {
    "deviation": (draw_deviation, 8.0, 4.2),
    "energy-latency": (draw_costs, 9.0, 4.3),
    "deficit": (draw_deficit, 8.5, 5.0),
}


def render_figures(experiment: Experiment) -> dict[str, bytes]:
    """Each figure as a PNG, by file name."""
    images = {}
    for name, (draw, width_in, height_in) in _FIGURES.items():
        with styled_figure(width_in, height_in) as figure:
            draw(figure, experiment)
            images[f"{name}.png"] = render(figure, dpi=130)
    return images
