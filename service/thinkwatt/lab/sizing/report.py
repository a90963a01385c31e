"""A frontier as data and in words."""

from dataclasses import asdict
from math import inf

from thinkwatt.energy.battery import Battery
from thinkwatt.lab.sizing.frontier import Frontier, Size
from thinkwatt.lab.sizing.series import POLICY
from thinkwatt.lab.summary import (
    Grid,
    Summary,
    counted,
    duration,
    refusal_notes,
    si,
    supply_words,
    task_words,
)
from thinkwatt.lab.workload import iso

_YEAR_S = 360 * 86_400
_FEW_STEPS = 2


def document(frontier: Frontier) -> dict[str, object]:
    series, target, battery = frontier.series, frontier.target, frontier.battery
    return {
        "version": 1,
        "policy": POLICY,
        "target": {"share": target.share, "risk": target.risk},
        "window_s": frontier.window_s,
        "windows": frontier.windows,
        "start": iso(series.timeline.start_s),
        "horizon_s": series.timeline.horizon_s,
        "step_s": series.step_s,
        "demand_w": series.demand_w,
        "charge_efficiency": battery.charge_efficiency,
        "battery_reserve_j": battery.reserve_j,
        "battery_max_charge_w": battery.max_charge_w if battery.max_charge_w < inf else None,
        "battery_max_discharge_w": battery.max_discharge_w if battery.max_discharge_w < inf else None,
        "sample": {"duration_s": series.sample_s, "tasks": series.tasks, "refusals": series.refusals},
        "frontier": [
            asdict(row) | {"supply_w": row.supply_factor * series.demand_w} for row in frontier.rows
        ],
        "notes": _notes(frontier),
    }


def target_words(frontier: Frontier) -> str:
    target = frontier.target
    if target.risk is None:
        return f"a renewable share of {100 * (target.share or 0.0):g}%"
    windows = f"{frontier.windows:,} windows of {duration(frontier.window_s)}"
    return f"auxiliary energy in at most {100 * target.risk:g}% of {windows}"


def summary(frontier: Frontier) -> Summary:
    series, by_risk = frontier.series, frontier.target.risk is not None
    timeline, demand_w = series.timeline, series.demand_w
    repeated = ", and repeated" if series.sample_s < timeline.horizon_s else ""
    facts = [
        ("target", target_words(frontier)),
        (
            "supply",
            f"{supply_words(timeline)}: {duration(timeline.horizon_s)} in steps of {duration(series.step_s)}",
        ),
        (
            "tasks",
            f"{task_words(timeline)}; {series.tasks:,} simulated over {duration(series.sample_s)}{repeated}",
        ),
        ("refused", counted(series.refusals)),
        ("demand", f"mean {si(demand_w, 'W')}"),
        ("policy", f"{POLICY}: every task starts on arrival"),
        ("battery", f"{_battery_words(frontier.battery)}, with the series taken as a cycle"),
    ]

    def energy(size: Size | None) -> str:
        return "out of reach" if size is None else si(size.battery_j / 3600.0, "Wh")

    def achieves(size: Size | None) -> str:
        return "-" if size is None else f"{size.risk if by_risk else size.renewable_share:.1%}"

    measure = "risk" if by_risk else "share"
    header = [
        "supply ÷ demand",
        "× given supply",
        "battery",
        "lasts",
        measure,
        "i.i.d. formula",
        f"its real {measure}",
    ]
    rows = [
        [
            f"{row.supply_factor:g}",
            f"{row.supply_scale:.3g}",
            energy(row.simulated),
            duration(row.simulated.battery_j / demand_w) if row.simulated else "-",
            achieves(row.simulated),
            energy(row.formula),
            achieves(row.formula),
        ]
        for row in frontier.rows
    ]
    return Summary(facts, [Grid(header, rows)], _notes(frontier))


def _battery_words(battery: Battery) -> str:
    words = [f"charging at {battery.charge_efficiency:.0%}"]
    if battery.max_charge_w < inf:
        words.append(f"taking in up to {si(battery.max_charge_w, 'W')}")
    if battery.max_discharge_w < inf:
        words.append(f"giving out up to {si(battery.max_discharge_w, 'W')}")
    if battery.reserve_j:
        words.append(f"its size including a reserve of {si(battery.reserve_j / 3600.0, 'Wh')}")
    return ", ".join(words)


def _notes(frontier: Frontier) -> list[str]:
    series, risk = frontier.series, frontier.target.risk
    timeline = series.timeline
    formula = (
        "The formula takes the steps to be independent and the battery to be lossless"
        + ("" if risk is None else ", unbounded and charged afresh for each window")
        + "; the last column simulates the battery that it claims."
    )
    deferral = "Work that may wait can do with less: try a size with thinkwatt simulate and --defer."
    notes = [f"{formula} {deferral}", *refusal_notes(series.refusals, timeline)]
    if timeline.workload.supply is not None and timeline.horizon_s < _YEAR_S:
        notes.append(
            f"These sizes hold for this {duration(timeline.horizon_s)} of supply, not for other seasons."
        )
    if risk and frontier.windows * risk < 1.0:
        notes.append(
            f"{frontier.windows:,} windows cannot show a risk of {100 * risk:g}%: these sizes have no short "
            "window here, and may be too small. Use a longer series or a shorter --window."
        )
    small_j = _FEW_STEPS * series.step_s * series.demand_w
    if series.step_s > 1 and any(
        row.simulated and row.simulated.battery_j < small_j for row in frontier.rows
    ):
        notes.append(
            "Swings within a step are left out, so a battery that lasts only a step or two may be too small."
        )
    return notes
