"""Results in words and tables, written once for the terminal and for HTML."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from thinkwatt.config.energy import EnergyKeys
from thinkwatt.lab.signal_series import KNOWN
from thinkwatt.lab.workload import Timeline, iso

if TYPE_CHECKING:
    from thinkwatt.lab.html import Markup

_PREFIXES = ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k"))
_TIME_UNITS = ((86_400.0, "d"), (3600.0, "h"), (60.0, "min"))


@dataclass(frozen=True, slots=True)
class Grid:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True, slots=True)
class Summary:
    """`facts` are labelled lines that come before the tables, and `notes` follow them."""

    facts: Sequence[tuple[str, str]]
    grids: Sequence[Grid]
    notes: Sequence[str]

    def show(self, console: Console) -> None:
        facts = Table.grid(padding=(0, 2))
        facts.add_column(style="bold", no_wrap=True)
        facts.add_column(overflow="fold")
        for fact in self.facts:
            facts.add_row(*map(_inert, fact))
        console.print(facts)
        for grid in self.grids:
            table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
            for index, name in enumerate(grid.header):
                table.add_column(_inert(name), justify="right" if index else "left", overflow="fold")
            for row in grid.rows:
                table.add_row(*map(_inert, row))
            console.print("", table)
        for note in self.notes:
            console.print()
            console.print(_inert(note))

    def html(self) -> "list[Markup]":
        # Matplotlib comes with this module, and a terminal has no need of it.
        from thinkwatt.lab import html

        return [
            html.bullets(f"{label.capitalize()}: {text}" for label, text in self.facts),
            *(html.table(grid.header, grid.rows) for grid in self.grids),
            *map(html.paragraph, self.notes),
        ]


def scale_of(value: float) -> tuple[float, str]:
    """The SI prefix that suits a value, and its size."""
    return next((each for each in _PREFIXES if abs(value) >= each[0]), (1.0, ""))


def si(value: float, unit: str) -> str:
    size, prefix = scale_of(value)
    return f"{value / size:.4g} {prefix}{unit}"


def time_unit_of(seconds: float) -> tuple[float, str]:
    return next((each for each in _TIME_UNITS if seconds >= 2 * each[0] or seconds == each[0]), (1.0, "s"))


def duration(seconds: float) -> str:
    size, unit = time_unit_of(seconds)
    return f"{seconds / size:,.{3 if seconds / size < 999 else 6}g} {unit}"


def counted(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.items()) or "none"


def battery_words(capacity_j: float | None, efficiency: float, initial_j: float, demand_w: float) -> str:
    size = "unbounded"
    if capacity_j is not None:
        size = si(capacity_j, "J") + (f" ({duration(capacity_j / demand_w)} of demand)" if demand_w else "")
    start = f"with {si(initial_j, 'J')}" if initial_j else "empty"
    return f"{size}, charging at {efficiency:.0%}, starting {start}"


def site_battery_words(site: EnergyKeys, demand_w: float) -> str:
    words = [battery_words(site.battery_capacity_j, site.charge_efficiency, site.battery_initial_j, demand_w)]
    battery = site.ledger_settings([]).battery
    if battery.reserve_j:
        words.append(f"keeping {si(battery.reserve_j, 'J')} in reserve")
    if battery.max_charge_w < inf:
        words.append(f"taking in up to {si(battery.max_charge_w, 'W')}")
    if battery.max_discharge_w < inf:
        words.append(f"giving out up to {si(battery.max_discharge_w, 'W')}")
    return ", ".join(words)


def task_words(timeline: Timeline) -> str:
    workload = timeline.workload
    trace = workload.arrivals
    words = f"Poisson at {workload.rate_per_s:g} a second" if trace is None else f"from {trace.report.source}"
    waits = [f"{each.share:.0%} due in {duration(each.deadline_s)}" for each in workload.deferrable]
    return "; ".join([words, *([f"may wait: {', '.join(waits)}"] if waits else []), f"seed {workload.seed}"])


def supply_words(timeline: Timeline) -> str:
    supply = timeline.workload.supply
    return (
        "the paper's Gamma harvest"
        if supply is None
        else f"{supply.report.source} from {iso(timeline.start_s)}"
    )


def signal_facts(timeline: Timeline) -> list[tuple[str, str]]:
    if (signal := timeline.signal) is None:
        return []
    mean = signal.means(np.array([timeline.start_s, timeline.end_s], np.float64))[0]
    return [("signal", f"{signal.source}: mean {signal.words(mean)} a kWh; {KNOWN[signal.known]}")]


def workload_facts(timeline: Timeline) -> list[tuple[str, str]]:
    factor, horizon_s = timeline.workload.supply_factor, timeline.horizon_s
    scaled = f"scaled by {timeline.supply_scale:.4g}"
    if timeline.workload.supply_w is None:
        scaled = "unscaled" if factor is None else f"{scaled} to {factor:g} × demand"
    return [
        ("horizon", duration(horizon_s) + (f" ({horizon_s:,} s)" if time_unit_of(horizon_s)[0] > 1 else "")),
        ("tasks", task_words(timeline)),
        ("demand", f"mean {si(timeline.demand_w, 'W')}"),
        (
            "supply",
            f"{supply_words(timeline)}, {scaled}: mean {si(timeline.supply_w, 'W')}, "
            f"reported every {duration(timeline.report_s)}"
            if timeline.supply_w or not timeline.signal
            else f"none, from {iso(timeline.start_s)}",
        ),
        *signal_facts(timeline),
    ]


def workload_document(timeline: Timeline) -> dict[str, object]:
    workload = timeline.workload
    return {
        "start": iso(timeline.start_s),
        "horizon_s": timeline.horizon_s,
        "seed": workload.seed,
        "arrivals": None if workload.arrivals is None else workload.arrivals.report.source,
        "rate_per_s": workload.rate_per_s if workload.arrivals is None else None,
        "deferrable": [{"share": each.share, "deadline_s": each.deadline_s} for each in workload.deferrable],
        "supply": None if workload.supply is None else workload.supply.report.source,
        "supply_scale": timeline.supply_scale,
        "supply_w": timeline.supply_w,
        "demand_w": timeline.demand_w,
        "report_s": timeline.report_s,
        **(
            {"signal": {"source": s.source, "signal": s.signal, "known": s.known}}
            if (s := timeline.signal)
            else {}
        ),
    }


def refusal_notes(codes: Iterable[str], timeline: Timeline) -> list[str]:
    trace = timeline.workload.arrivals
    if "infeasible" not in codes:
        return []
    note = "An infeasible task is one that no model can finish in time; it draws no energy."
    if trace is not None and trace.prompt_tokens.any() and trace.deadline_s is None:
        note += (
            " The trace's prompts take time to read, which a strict deadline may not leave: see --deadline."
        )
    return [note]


def _inert(text: str) -> Text:
    """Users' names must not reach the terminal as markup or as control codes."""
    return Text("".join(each if each.isprintable() else "\ufffd" for each in text))
