"""The flags of `simulate` that give it the grid's carbon intensity or price."""

from dataclasses import replace
from datetime import UTC, datetime
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from thinkwatt.errors import InputError

if TYPE_CHECKING:
    from thinkwatt.cli.workload_input import Scenario
    from thinkwatt.lab.signal_series import SignalSeries

_DAY_S = 86_400


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Grid signal", show_default=False)


File = Annotated[Path | None, _option("--signal", "FILE", "Carbon intensities or prices, by time.")]
Column = Annotated[str | None, _option("--signal-column", "NAME", "The column of true values.")]
Where = Annotated[list[str] | None, _option("--signal-where", "COLUMN=VALUE", "Use only such rows.")]
Unit = Annotated[
    str | None, _option("--signal-unit", "UNIT", "Such as g/kWh, lb/MWh, 'per kWh', 'per MWh' or cents/kWh.")
]
Timezone = Annotated[str | None, _option("--signal-timezone", "ZONE", "For its times, if they state none.")]
DateOrder = Annotated[str | None, _option("--signal-date-order", "ORDER", "As --date-order, for this file.")]
Decimal = Annotated[str | None, _option("--signal-decimal", "MARK", "As --decimal, for this file.")]
Encoding = Annotated[str | None, _option("--signal-encoding", "NAME", "As --encoding, for this file.")]
Start = Annotated[str | None, _option("--signal-start", "DATE", "The day of the signal on which to begin.")]
Minimize = Annotated[
    str | None, _option("--minimize", "WHAT", "energy, carbon or cost; by default what the signal measures.")
]


def with_signal(
    scenario: "Scenario",
    path: Path | None,
    start: str | None,
    where: list[str] | None,
    **reading: str | None,
) -> "Scenario":
    """With no --supply, a site with a signal file buys everything. A supply of other dates keeps its own."""
    from thinkwatt.lab.signal_file import read_signal
    from thinkwatt.lab.workload import iso, no_supply

    if path is None:
        if given := [name for name, value in {"start": start, "where": where, **reading}.items() if value]:
            raise InputError(f"--signal-{given[0].replace('_', '-')} has no effect without --signal")
        return scenario
    wanted: dict[str, list[str]] = {}
    for each in where or ():
        column, _, value = each.partition("=")
        if not value:
            raise InputError(f"--signal-where needs COLUMN=VALUE, not {each!r}")
        wanted.setdefault(column, []).append(value)
    signal, notes = read_signal(path, where=wanted, **reading)
    workload, (first_s, last_s) = scenario.workload, signal.edges_s[[0, -1]].tolist()
    from_s = first_s if start is None else _start_s(start)
    if not first_s <= from_s < last_s:
        raise InputError(f"--signal-start must lie between {iso(first_s)} and {iso(last_s)}")
    if workload.supply is None:
        workload = replace(workload, supply=no_supply(from_s, last_s), supply_factor=None)
    else:
        run_s = workload.supply.edges_s[0] if workload.start_s is None else workload.start_s
        if start or not first_s <= run_s < last_s:
            days = ceil((from_s - run_s) / _DAY_S)
            signal = signal.shifted(-days * _DAY_S)
            notes.append(f"It runs from {iso(run_s + days * _DAY_S)}, at the supply's time of day in UTC.")
    return replace(
        scenario, workload=replace(workload, signal=signal), notes=(*scenario.notes, " ".join(notes))
    )


def objective(asked: str | None, of_site: str, signal: "SignalSeries | None") -> str:
    if asked not in (None, "energy", "carbon", "cost"):
        raise InputError(f"--minimize must be energy, carbon or cost, not {asked!r}")
    chosen = asked or (signal.objective if signal and of_site == "energy" else of_site)
    if signal and chosen not in ("energy", signal.objective):
        raise InputError(
            f"{signal.source} is a {signal.signal} signal, so it cannot minimize {chosen}; see --minimize"
        )
    return chosen


def _start_s(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"--signal-start needs a date such as 2024-03-01, not {text!r}") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
