"""Read a supply file: power, energy per interval or a counter, as energy in consecutive intervals."""

from dataclasses import dataclass
from os import PathLike

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.errors import InputError
from thinkwatt.lab.readers.common import DAY_S, HOUR_S, Ints, choice, quoted
from thinkwatt.lab.readers.counters import difference, energy_kind
from thinkwatt.lab.readers.formats import read_table
from thinkwatt.lab.readers.intervals import lay_out, spans, usual_steps
from thinkwatt.lab.readers.table import Table
from thinkwatt.lab.readers.time_columns import Clock
from thinkwatt.lab.readers.timeline import find_clock, order_rows
from thinkwatt.lab.readers.units import Unit
from thinkwatt.lab.readers.value_columns import read_values, select
from thinkwatt.lab.readers.wide import one_row_for_each_time

KINDS = ("power", "energy", "counter")
# What a Modbus register of 16 or 32 bits holds when its device has no reading.
_NO_READING = (2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1)


@dataclass(frozen=True, slots=True)
class SupplyReport:
    """How a file was read. `stamps` is the edge of its interval that a time marks; a counter has none."""

    source: str
    format: str
    rows: int
    time_columns: tuple[str, ...]
    timezone: str
    column: str
    series: str | None
    unit: str
    kind: str
    stamps: str | None
    assumptions: tuple[str, ...]
    repairs: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Supply:
    """`energy_j[i]` ≥ 0 arrives between the Unix times `edges_s[i]` and `edges_s[i + 1]`."""

    edges_s: Floats
    energy_j: Floats
    report: SupplyReport

    @property
    def total_j(self) -> float:
        return float(self.energy_j.sum())

    @property
    def duration_s(self) -> float:
        return float(self.edges_s[-1] - self.edges_s[0])


@dataclass(frozen=True, slots=True)
class _Readings:
    """Values in W or J, NaN where empty, at rising times, and the table's row for each."""

    at_s: Floats
    values: Floats
    rows: Ints


def read_supply(
    path: str | PathLike[str],
    *,
    column: str | None = None,
    unit: str | None = None,
    timezone: str | None = None,
    kind: str | None = None,
    series: str | None = None,
    sign: str | None = None,
    stamps: str | None = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Supply:
    """Each keyword is the flag of the same name, needed only where the file leaves the matter open."""
    kind, stamps = choice("--kind", kind, KINDS), choice("--stamps", stamps, ("start", "end"))
    table = one_row_for_each_time(read_table(path, decimal=decimal, encoding=encoding))
    clock = find_clock(table, time_column, date_order, time_unit)
    selection = select(table, clock, column, series)
    values, found_unit = read_values(table, selection, unit)
    values = _without_error_codes(table, values, found_unit)
    values = _signed(table, values, selection.column, choice("--sign", sign, ("positive", "negative")))
    timeline = order_rows(table, clock, timezone, wanted=selection.rows, values=values)
    readings = _one_for_each_time(table, _Readings(timeline.at_s, values[timeline.rows], timeline.rows))
    name = f"{selection.series or ''} {selection.column}".strip()
    kind = _kind(table, readings, name, found_unit, kind)
    if kind == "counter":
        stamps = None
        edges_s, energy_j = _from_counter(table, readings)
    else:
        stamps = stamps or ("end" if clock.ends_interval else "start")
        edges_s, energy_j = _from_intervals(table, clock, readings, kind, stamps)
    report = SupplyReport(
        source=table.source,
        format=table.format,
        rows=int(selection.rows.sum()),
        time_columns=clock.columns,
        timezone=timeline.zone,
        column=selection.column,
        series=selection.series,
        unit=found_unit.symbol,
        kind=kind,
        stamps=stamps,
        assumptions=tuple(table.notes.assumptions),
        repairs=tuple(table.notes.repairs),
    )
    return Supply(edges_s, energy_j, report)


def _without_error_codes(table: Table, values: Floats, unit: Unit) -> Floats:
    written = np.abs(values) / unit.factor
    codes = np.isin(written, _NO_READING) | np.isin(
        values / unit.factor, (-999, -9999, -99999, 99999, 999999)
    )
    rest = written[~codes & ~np.isnan(values)]
    codes &= written > 3 * rest.max() if rest.size else False
    table.notes.repair("took a device's code for no reading as an empty cell", table.lines[codes])
    return np.where(codes, np.nan, values)


def _signed(table: Table, values: Floats, column: str, sign: str | None) -> Floats:
    # By number as well as by sum, so that one wild reading does not decide it.
    if sign is None and np.nansum(values) < 0 and np.count_nonzero(values < 0) > np.count_nonzero(values > 0):
        raise InputError(
            f"{table.source}: {quoted(column)} is mostly negative; pass --sign negative if that is how it "
            "shows supply, or --sign positive to count negative readings as zero"
        )
    return -values if sign == "negative" else values


def _one_for_each_time(table: Table, readings: _Readings) -> _Readings:
    at_s, values, rows = readings.at_s, readings.values, readings.rows
    order = np.lexsort((np.isnan(values), at_s))
    at_s, values, rows = at_s[order], values[order], rows[order]
    again = np.append(False, np.diff(at_s) == 0)
    clashes = np.flatnonzero(again & ~np.isnan(values) & (values != np.roll(values, 1)))
    if again.mean() > 0.7 and (np.diff(at_s[~again]) > DAY_S / 2).all():
        raise InputError(
            f"{table.source}: many rows share each date and have no time of day; add a column of times, "
            "or pass --time-column"
        )
    if len(clashes) > len(values) / 1000:
        raise InputError(
            f"{table.where(rows[clashes[0]])}: the same time as line {table.lines[rows[clashes[0] - 1]]}, "
            "with another value; pass --timezone if clocks went back then, or --time-column if another "
            "column is more exact, or else remove one of the rows"
        )
    table.notes.repair("kept the first of two different readings for one time", table.lines[rows[clashes]])
    table.notes.repair(
        "left out a repeated row", table.lines[np.delete(rows, clashes)[np.delete(again, clashes)]]
    )
    return _Readings(at_s[~again], values[~again], rows[~again])


def _kind(table: Table, readings: _Readings, name: str, unit: Unit, flag: str | None) -> str:
    if flag and (flag == "power") != unit.is_power:
        fitting = "W, kW or MW" if flag == "power" else "an energy such as Wh or kWh"
        raise InputError(f"--kind {flag} does not fit the unit {unit.symbol}; pass --unit with {fitting}")
    if flag or unit.is_power:
        return flag or "power"
    filled = ~np.isnan(readings.values)
    kind = energy_kind(readings.at_s[filled], np.maximum(readings.values[filled], 0), name, table.notes)
    if kind is None:
        raise InputError(
            f"{table.source}: {quoted(name)} could be a running total or the energy of each interval; "
            "pass --kind counter or --kind energy"
        )
    return kind


def _from_counter(table: Table, readings: _Readings) -> tuple[Floats, Floats]:
    usable, lines = readings.values >= 0, table.lines[readings.rows]
    if usable.sum() < 2:
        raise InputError(f"{table.source}: a counter needs at least two readings")
    table.notes.repair("left out an empty or negative counter reading", lines[~usable])
    at_s, values, lines = readings.at_s[usable], readings.values[usable], lines[usable]
    steps_s = np.diff(at_s)
    gaps = (steps_s > np.maximum(3 * usual_steps(steps_s), 2 * HOUR_S)) & (np.diff(values) > 0)
    table.notes.repair("spread the counter's rise evenly over a gap", lines[:-1][gaps])
    return difference(at_s, values, lines, table.notes)


def _from_intervals(
    table: Table, clock: Clock, readings: _Readings, kind: str, stamps: str
) -> tuple[Floats, Floats]:
    at_s, values, lines = readings.at_s, readings.values, table.lines[readings.rows]
    stated_s = None if clock.length_s is None else clock.length_s[readings.rows]
    if len(at_s) < 2 and (stated_s is None or not (stated_s > 0).all()):
        raise InputError(
            f"{table.source}: one reading does not show how long an interval is; give at least two"
        )
    # Home Assistant writes a row only when a state changes, so a silence there is no gap.
    on_change = "last_changed" in clock.columns and kind == "power"
    if stamps == "end":
        backwards_s = None if stated_s is None else stated_s[::-1]
        lasting_s = spans(-at_s[::-1], backwards_s, on_change=on_change, notes=table.notes)[::-1]
        at_s = at_s - lasting_s
    else:
        lasting_s = spans(at_s, stated_s, on_change=on_change, notes=table.notes)
    table.notes.repair("counted an empty reading as no supply", lines[np.isnan(values)])
    table.notes.repair("counted a negative reading as zero", lines[values < 0])
    values = np.where(values > 0, values, 0.0)
    if values.any() and (wild := values > 50 * np.quantile(values[values > 0], 0.99, method="lower")).any():
        table.notes.assume(
            f"the reading at line {lines[wild][0]} is real, though over 50 times the usual peak"
        )
    return lay_out(at_s, lasting_s, values * lasting_s if kind == "power" else values, lines, table.notes)
