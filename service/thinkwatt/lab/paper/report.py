"""The comparison with the paper: for the terminal, as Markdown, and as JSON."""

from dataclasses import asdict, dataclass

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from thinkwatt.energy.profile import Floats
from thinkwatt.lab.paper.experiment import HORIZONS, Experiment, Series
from thinkwatt.lab.paper.numbers import Number, inputs, results

FORMAT_VERSION = 1
_STYLES = {"equal": "green", "close": "cyan", "differs": "yellow"}


@dataclass(frozen=True, slots=True)
class _Section:
    title: str
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]
    notes: list[str]


def show(experiment: Experiment, console: Console) -> None:
    for section in _sections(experiment):
        first, *others = section.header
        columns = (Column(name, justify="right") for name in others)
        table = Table(first, *columns, box=box.SIMPLE_HEAD, show_edge=False)
        for row in section.rows:
            table.add_row(*(Text(cell, _STYLES.get(cell, "")) for cell in row))
        console.print(Text(section.title, "bold"), table, "", *map(Text, section.notes), "", sep="\n")


def as_markdown(experiment: Experiment) -> str:
    blocks = ["# The paper's numbers beside thinkwatt's"]
    for section in _sections(experiment):
        rule = (":--", *["--:"] * (len(section.header) - 1))
        table = "\n".join(f"| {' | '.join(row)} |" for row in (section.header, rule, *section.rows))
        blocks += [f"## {section.title}", table, *section.notes]
    return "\n\n".join(blocks) + "\n"


def as_document(experiment: Experiment) -> dict[str, object]:
    return {
        "version": FORMAT_VERSION,
        "trials": experiment.trials,
        "seed": experiment.seed,
        "inputs": [_number_document(number) for number in inputs(experiment)],
        "results": [_number_document(number) for number in results(experiment)],
        "walk_offset_j": experiment.workload.walk_offset_j(),
        "horizons_s": HORIZONS.tolist(),
        "series": [_series_document(series) for series in experiment.series],
    }


def _number_document(number: Number) -> dict[str, object]:
    return {
        "name": number.name,
        "paper": float(number.printed),
        "ours": number.ours,
        "verdict": number.verdict,
        "note": number.note or None,
    }


def _series_document(series: Series) -> dict[str, object]:
    return {
        "prediction_error": series.error,
        "drift_w": series.battery.drift_w,
        "variance_j2_per_s": series.battery.variance_j2_per_s,
        "crossover_s": series.battery.crossover_s() if series.battery.drift_w else None,
        "within_three_standard_errors": _within(series.gaps()) == len(HORIZONS),
        "fit": asdict(series.fit),
        "closed_form_fit": asdict(series.closed_form_fit),
        "closed_form_j": series.closed_form_j.tolist(),
        "mean_j": series.mean_j.tolist(),
        "standard_error_j": series.standard_error_j.tolist(),
        "standard_deviation_j": series.deviation_j.tolist(),
    }


def _sections(experiment: Experiment) -> list[_Section]:
    return [
        _comparison("Inputs", list(inputs(experiment))),
        _comparison("Results", list(results(experiment))),
        _deficits(experiment),
    ]


def _comparison(title: str, numbers: list[Number]) -> _Section:
    notes = list(dict.fromkeys(number.note for number in numbers if number.note))
    rows: list[tuple[str, ...]] = [
        (
            f"{number.name} ({notes.index(number.note) + 1})" if number.note else number.name,
            number.printed,
            f"{number.ours:.6g}".replace("e+0", "e").replace("e+", "e"),
            number.verdict,
        )
        for number in numbers
    ]
    footnotes = [f"({mark}) {note}" for mark, note in enumerate(notes, start=1)]
    if any(number.verdict == "close" for number in numbers):
        footnotes.append("Equal: to the paper's digits. Close: within 0.1 %. Token budgets are rounded up.")
    return _Section(title, ("quantity", "paper", "ours", "verdict"), rows, footnotes)


def _deficits(experiment: Experiment) -> _Section:
    columns = [_deficit_column(series) for series in experiment.series]
    points = len(HORIZONS) * len(columns)
    within = sum(_within(series.gaps()) for series in experiment.series)
    notes = [f"{within} of {points} simulated means lie within three standard errors of the closed form."]
    if within < points:
        offset_j = experiment.workload.walk_offset_j()
        corrected = sum(_within(series.gaps(offset_j)) for series in experiment.series)
        notes.append(
            f"A ledger kept in slots falls about {offset_j:.0f} J less deep than "
            f"Brownian motion, which many trials can resolve. Allowing for that, {corrected} do."
        )
    notes.append(
        "The paper states only a plotted range, 0 to 120 kJ, and a standard deviation of the mean's order."
    )
    return _Section(
        f"Deficit by {HORIZONS[-1]:,} s ({experiment.trials:,} trials, seed {experiment.seed})",
        ("prediction error", *(f"{series.error:g}" for series in experiment.series)),
        [(name, *(column[name] for column in columns)) for name in columns[0]],
        notes,
    )


def _deficit_column(series: Series) -> dict[str, str]:
    battery = series.battery
    return {
        "drift (W)": f"{battery.drift_w:.2f}",
        "closed form (kJ)": f"{series.closed_form_j[-1] / 1e3:.1f}",
        "simulated mean (kJ)": f"{series.mean_j[-1] / 1e3:.1f}",
        "standard error (kJ)": f"{series.standard_error_j[-1] / 1e3:.1f}",
        "standard deviation (kJ)": f"{series.deviation_j[-1] / 1e3:.1f}",
        "widest gap at any T (std. errors)": f"{np.nanmax(np.abs(series.gaps())):.1f}",
        "BIC transition, simulated (s)": _seconds(series.fit.transition_s),
        "BIC transition, closed form (s)": _seconds(series.closed_form_fit.transition_s),
        "drift overtakes fluctuation (s)": _seconds(battery.crossover_s() if battery.drift_w else None),
    }


def _within(gaps: Floats) -> int:
    return int((np.abs(gaps) <= 3.0).sum())


def _seconds(time_s: float | None) -> str:
    return "none" if time_s is None else f"{time_s:,.0f}"
