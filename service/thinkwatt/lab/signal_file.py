"""Reading a file of carbon intensities or prices."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike

import numpy as np

from thinkwatt.config.signals import UNITS
from thinkwatt.energy.profile import Floats
from thinkwatt.energy.signals import Signal
from thinkwatt.errors import InputError
from thinkwatt.lab.calibration.columns import refuse, select
from thinkwatt.lab.readers import Table, read_table
from thinkwatt.lab.readers.common import Ints, listing, quoted
from thinkwatt.lab.readers.timeline import find_clock, order_rows
from thinkwatt.lab.signal_series import Known, SignalSeries

_CARBON = re.compile(r"carbon|co2|co₂|emission|intensity|moer", re.IGNORECASE)
_CURRENCIES = {
    "EUR": r"eur|€",
    "GBP": r"gbp|£|pence|(?<![a-z])p(?=\W*(per)?\W*kwh)",
    "USD": r"usd",
    "CHF": r"chf",
}
_PRICE = re.compile("|".join([r"price|preis|prix|cost|tariff|\$", *_CURRENCIES.values()]), re.IGNORECASE)
_NAMES: dict[Signal, re.Pattern[str]] = {"carbon": _CARBON, "price": _PRICE}
_HUNDREDTHS = r"\b(c|cts?|p|pence|[oöø]re|rp|rappen|gr)\b|cent|¢"
# The first that a column's name matches is its unit.
_UNIT_PATTERNS: dict[Signal, dict[str, str]] = {
    "carbon": {
        "lb/MWh": r"\b(lbs?|pounds).*mwh",
        "kg/MWh": r"\bkg.*mwh",
        "kg/kWh": r"\bkg.*kwh",
        "t/MWh": r"\b(t|tco2e?|tonnes)\b.*mwh",
        "g/kWh": r"\b(g|gco.*|grams)\b.*kwh",
    },
    "price": {"per MWh": "mwh", "cents/kWh": rf"({_HUNDREDTHS}).*kwh", "per kWh": "kwh"},
}
_LONGEST_GAP_S = 86_400.0
# The shared readers advise the flags of the other files.
_SHARED_FLAG = re.compile(r"--(where|timezone|date-order|decimal|encoding)\b")


def read_signal(
    path: str | PathLike[str],
    *,
    column: str | None = None,
    where: Mapping[str, Sequence[str]] | None = None,
    unit: str | None = None,
    timezone: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> tuple[SignalSeries, list[str]]:
    """The series, and what was assumed or repaired. A value holds from its time until the next one's."""
    try:
        (table,) = select([read_table(path, decimal=decimal, encoding=encoding)], where or {})
        series, notes = _series(table, column, unit, timezone, date_order)
    except InputError as error:
        raise InputError(_SHARED_FLAG.sub(r"--signal-\1", str(error))) from None
    return series, [_SHARED_FLAG.sub(r"--signal-\1", note) for note in notes]


def _series(
    table: Table, column: str | None, unit: str | None, timezone: str | None, date_order: str | None
) -> tuple[SignalSeries, list[str]]:
    clock = find_clock(table, None, date_order, None)
    numeric = [name for name in table.columns if name not in clock.columns and table.is_numeric(name)]
    if not (column or numeric):
        raise table.error(f"it needs a column of plain numbers, and has only {listing(table.columns)}")
    column = table.require(column) if column else _value_column(table, numeric)
    signal, factor = _unit_of(table, column, unit)
    values = _values(table, column, signal) * factor
    if np.count_nonzero(~np.isnan(values)) < 2:
        raise table.error(f"{quoted(column)} needs at least two values")
    table.notes.repair("held the value before an empty cell", table.lines[np.isnan(values)])
    timeline = order_rows(table, clock, timezone, wanted=~np.isnan(values), values=None)
    if clock.relative:
        raise table.error("a signal needs dates, and this file has only times from its start")
    rows, at_s = _distinct(table, timeline.rows, timeline.at_s, values)
    steps_s = np.diff(at_s)
    edges_s = (
        np.append(at_s[0] - steps_s[0], at_s)
        if clock.ends_interval
        else np.append(at_s, at_s[-1] + steps_s[-1])
    )
    known: Known = "day-ahead" if signal == "price" else "live"
    forecasts, notes = None, [f"The signal is {quoted(column)}; its zone is {timeline.zone}."]
    if named := [name for name in numeric if _is_forecast_of(column, signal, name)]:
        if len(named) > 1:
            raise table.error(f"each of {listing(named)} may be the forecast; keep one, or rename the others")
        notes.append(f"Its forecast is {quoted(named[0])}.")
        forecasts = (
            _values(table, named[0], signal)[rows] * _unit_of(table, named[0], unit, (signal, factor))[1]
        )
        known = "forecast"
    currency = next(
        (code for code, words in _CURRENCIES.items() if re.search(words, column, re.IGNORECASE)), None
    )
    series = SignalSeries(
        table.source, signal, edges_s, values[rows], known, forecasts, currency if signal == "price" else None
    )
    if gaps := np.count_nonzero(steps_s > _LONGEST_GAP_S):
        notes.append(f"Its gaps of over a day ({gaps}) hold the value before them.")
    return series, notes + [f"Assumed: {note}." for note in table.notes.assumptions] + [
        f"Repaired: {note}." for note in table.notes.repairs
    ]


def _value_column(table: Table, numeric: list[str]) -> str:
    named = [name for name in numeric if _CARBON.search(name) or _PRICE.search(name)] or numeric
    found = [name for name in named if "forecast" not in name.lower()] or named
    found = [name for name in found if not re.search("percent|%", name, re.IGNORECASE)] or found
    if len(found) != 1:
        raise table.error(f"pass --signal-column, with one of {listing(found or table.columns)}")
    return found[0]


def _is_forecast_of(column: str, signal: Signal, name: str) -> bool:
    """A file may also forecast other things, such as the load. This one names the signal, or nothing new."""
    if name == column or "forecast" not in name.lower():
        return False
    words, own = (set(re.findall(r"[^\W_]+", each.lower())) for each in (name, column))
    return bool(_NAMES[signal].search(name)) or all("forecast" in word for word in words - own)


def _unit_of(
    table: Table, column: str, unit: str | None, otherwise: tuple[Signal, float] | None = None
) -> tuple[Signal, float]:
    heading = " ".join([column, *table.headings.get(column, ())]).replace("_", " ").lower()
    for signal, units in UNITS.items():
        if unit in units:
            return signal, units[unit or ""]
        if unit is None and _NAMES[signal].search(heading):
            for name, pattern in _UNIT_PATTERNS[signal].items():
                if re.search(pattern, heading):
                    return signal, units[name]
    if otherwise:
        return otherwise
    known = listing([name for units in UNITS.values() for name in units])
    raise table.error(f"the unit of {quoted(column)} is not known; pass --signal-unit, with one of {known}")


def _values(table: Table, column: str, signal: Signal) -> Floats:
    values = table.numbers(column)
    refuse(table, column, np.abs(values) > 1e9, "is too large")
    refuse(table, column, (values < 0.0) & (signal == "carbon"), "cannot be negative")
    return values


def _distinct(table: Table, rows: Ints, at_s: Floats, values: Floats) -> tuple[Ints, Floats]:
    repeated = np.append(False, at_s[1:] == at_s[:-1])
    if (clashes := np.flatnonzero(repeated & (values[rows] != np.roll(values[rows], 1)))).size:
        advice = "choose one region with --signal-where COLUMN=VALUE"
        raise table.error(f"its time already has another value; {advice}", int(rows[clashes[0]]))
    if np.count_nonzero(~repeated) < 2:
        raise table.error("a signal needs values at two times or more")
    return rows[~repeated], at_s[~repeated]
