"""Read a supply file: power, energy per interval or a counter, as energy in consecutive intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from os import PathLike

import numpy as np
import pyarrow as pa

from thinkwatt.energy.profile import Floats
from thinkwatt.errors import InputError
from thinkwatt.lab.readers.common import DAY_S, HOUR_S, Mask, choice, quoted
from thinkwatt.lab.readers.counters import difference, energy_kind
from thinkwatt.lab.readers.formats import read_table
from thinkwatt.lab.readers.intervals import lay_out, spans, usual_steps
from thinkwatt.lab.readers.table import Table
from thinkwatt.lab.readers.time_columns import Clock
from thinkwatt.lab.readers.timeline import Timeline, find_clock, order_rows
from thinkwatt.lab.readers.units import Unit
from thinkwatt.lab.readers.value_columns import Selection, names_usage, read_values, select_all
from thinkwatt.lab.readers.wide import one_row_for_each_time

KINDS = ("power", "energy", "counter")
# What a Modbus register of 16 or 32 bits holds when its device has no reading.
_NO_READING = (2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1)
_NINES = (-999, -9999, -99999, 99999, 999999)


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


def read_supply(
    path: str | PathLike[str],
    *,
    column: str | Sequence[str] | None = None,
    unit: str | None = None,
    timezone: str | None = None,
    kind: str | None = None,
    series: str | Sequence[str] | None = None,
    sign: str | None = None,
    stamps: str | None = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Supply:
    """Each keyword is the flag of the same name. Several columns or series are read one by one, and added."""
    kind, stamps = choice("--kind", kind, KINDS), choice("--stamps", stamps, ("start", "end"))
    table = one_row_for_each_time(read_table(path, decimal=decimal, encoding=encoding, sheet=sheet))
    clock = find_clock(table, time_column, date_order, time_unit)
    stamps = stamps or ("end" if clock.ends_interval else "start")
    parts = select_all(table, clock, *([x] if isinstance(x, str) else x or [] for x in (column, series)))
    repairs, read, units, kinds = table.notes.repairs, [], [], []
    unread = [read_values(table, part, unit) for part in parts]
    # The text is the larger part of the memory in use, and only its line numbers are still needed.
    table = replace(table, cells={})
    pa.default_memory_pool().release_unused()
    totals = np.zeros(len(table), dtype=np.bool_)
    for part, (values, found_unit) in zip(parts, unread, strict=True):
        _repair_values(table, values, found_unit, part, choice("--sign", sign, ("positive", "negative")))
        totals |= _totals(clock, part.rows, values)
    table.notes.repair("left out a total of the other rows", table.lines[totals])
    for part in parts:
        name, earlier = f"{part.series or ''} {part.column}".strip(), len(repairs)
        values, found_unit = unread.pop(0)
        timeline = order_rows(table, clock, timezone, wanted=part.rows & ~totals, values=values)
        timeline = _one_for_each_time(table, timeline, values)
        values = values[timeline.rows]
        units.append(found_unit.symbol)
        kinds.append(_kind(table, timeline.at_s, values, name, found_unit, kind))
        if kinds[-1] == "counter":
            read.append(_from_counter(table, timeline, values))
        else:
            read.append(_from_intervals(table, clock, timeline, values, kinds[-1], stamps))
        repairs[earlier:] = [f"{name}: {each}" if len(parts) > 1 else each for each in repairs[earlier:]]
    report = SupplyReport(
        source=table.source,
        format=table.format,
        rows=int(np.any([part.rows for part in parts], axis=0).sum()),
        time_columns=clock.columns,
        timezone=timeline.zone,
        column=" + ".join(dict.fromkeys(part.column for part in parts)),
        series=" + ".join(dict.fromkeys(part.series or "" for part in parts)) or None,
        unit=" + ".join(dict.fromkeys(units)),
        kind=" + ".join(dict.fromkeys(kinds)),
        stamps=None if set(kinds) == {"counter"} else stamps,
        assumptions=tuple(table.notes.assumptions),
        repairs=tuple(repairs),
    )
    return Supply(*reduce(_added, read), report)


def _added(one: tuple[Floats, Floats], other: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """Edges and energies of two supplies together. Each is spread evenly within its own intervals."""
    edges_s = np.union1d(one[0], other[0])
    so_far_j = [np.interp(edges_s, own_s, np.append(0, own_j.cumsum())) for own_s, own_j in (one, other)]
    return edges_s, np.maximum(np.diff(so_far_j).sum(axis=0), 0)


def _repair_values(table: Table, values: Floats, unit: Unit, part: Selection, sign: str | None) -> None:
    """Empty the cells that hold a code for no reading, and make supply positive."""
    codes = np.isin(values, unit.factor * np.array([*_NO_READING, *np.negative(_NO_READING), *_NINES]))
    if codes.any() and (rest := values[~codes & ~np.isnan(values)]).size:
        codes &= np.abs(values) > 3 * np.abs(rest).max()
        table.notes.repair("took a device's code for no reading as an empty cell", table.lines[codes])
        values[codes] = np.nan
    # By number as well as by sum, so that one wild reading does not decide it.
    if sign is None and np.count_nonzero(values < 0) > np.count_nonzero(values > 0) and np.nansum(values) < 0:
        if (values > 0).any() or not names_usage(part.column):
            raise table.error(
                f"{quoted(part.column)} is mostly negative; pass --sign negative if that is how it "
                "shows supply, or --sign positive to count negative readings as zero"
            )
        table.notes.assume("usage that is never above zero is supply; if not, pass --sign positive")
        sign = "negative"
    values *= -1 if sign == "negative" else 1


def _totals(clock: Clock, wanted: Mask, values: Floats) -> Mask:
    """A total spans all the other rows, or holds their sum. A subtotal does so for a day or a run."""
    kept, rows = wanted.copy(), np.flatnonzero(wanted & ~np.isnan(clock.local_s))
    back = np.flatnonzero(np.diff(clock.local_s[rows]) <= 0) + 1
    # In a file that is not in order, any row might hold a sum by chance. So might a few days' rows.
    for run in np.split(rows, back + 1)[:-1] if 4 * len(back) <= len(rows) else ():
        early = clock.local_s[run[-1]] <= clock.local_s[run[0]]
        kept[run[-1]] = not (early and _is_sum(values[run[-1]], values[run[:-1]], fewest=3))
    midnights = np.flatnonzero(np.diff(clock.local_s[rows] // DAY_S)) + 1
    days = np.split(rows, midnights) if 0 < 5 * len(midnights) < len(rows) else []
    for end, rest in (0, slice(1, None)), (-1, slice(-1)):
        found = [day[end] for day in days if _is_sum(values[day[end]], values[day[rest]], fewest=5)]
        kept[found] &= 2 * len(found) <= len(days)
    for row in int(kept.argmax()), len(kept) - 1 - int(kept[::-1].argmax()):
        kept[row] = False
        until_s = clock.local_s[row] + (0 if clock.length_s is None else clock.length_s[row])
        within = (clock.local_s >= clock.local_s[row]) & (clock.local_s < until_s)
        spans_all = kept.sum() > 1 and within[kept].all()
        kept[row] = not (spans_all or _is_sum(values[row], values[kept], fewest=5))
    return wanted & ~kept


def _is_sum(total: float, values: Floats, fewest: int) -> bool:
    """The rows may be rounded. In a steep climb each reading is near the sum of those before it, too."""
    if np.count_nonzero(values > 0) < fewest:
        return False
    error = abs(values.sum(where=~np.isnan(values)) - total)
    return bool(error < (0.01 if total > 3 * np.nanmax(values) else 1e-4) * total)


def _one_for_each_time(table: Table, timeline: Timeline, values: Floats) -> Timeline:
    at_s = timeline.at_s
    again = np.append(False, at_s[1:] == at_s[:-1])
    if not again.any():
        return timeline
    rows = timeline.rows[np.lexsort((np.isnan(values[timeline.rows]), at_s))]
    clashes = again & ~np.isnan(values[rows]) & (values[rows] != np.roll(values[rows], 1))
    steps_s = np.diff(at_s[~again])
    if again.mean() > 0.7 and (steps_s > DAY_S / 2).all():
        raise table.error("many rows share each date and have no time of day; add one, or pass --time-column")
    # A logger that reads every few seconds now and then writes two readings within one.
    frequent = steps_s.size and np.median(steps_s) <= 60
    if clashes.sum() > (max(1, len(rows) / 20) if frequent else len(rows) / 1000):
        earlier, row = rows[clashes.argmax() - 1], rows[clashes.argmax()]
        raise InputError(
            f"{table.where(row)}: the same time as {table.notes.row_name} {table.lines[earlier]}, "
            "with another value; pass --timezone if clocks went back then, or --time-column if another "
            "column is more exact, or else remove one of the rows"
        )
    table.notes.repair("kept the first of two different readings for one time", table.lines[rows[clashes]])
    table.notes.repair("left out a repeated row", table.lines[rows[again & ~clashes]])
    return replace(timeline, rows=rows[~again], at_s=at_s[~again])


def _kind(table: Table, at_s: Floats, values: Floats, name: str, unit: Unit, flag: str | None) -> str:
    if flag and (flag == "power") != unit.is_power:
        fitting = "W, kW or MW" if flag == "power" else "an energy such as Wh or kWh"
        raise InputError(f"--kind {flag} does not fit the unit {unit.symbol}; pass --unit with {fitting}")
    if flag or unit.is_power:
        return flag or "power"
    filled = ~np.isnan(values)
    if kind := energy_kind(at_s[filled], np.maximum(values[filled], 0), name, table.notes):
        return kind
    advice = "pass --kind counter or --kind energy"
    raise table.error(f"{quoted(name)} could be a running total or the energy of each interval; {advice}")


def _from_counter(table: Table, timeline: Timeline, values: Floats) -> tuple[Floats, Floats]:
    usable, lines = values >= 0, table.lines[timeline.rows]
    if usable.sum() < 2:
        raise table.error("a counter needs at least two readings")
    table.notes.repair("left out an empty or negative counter reading", lines[~usable])
    at_s, values, lines = timeline.at_s[usable], values[usable], lines[usable]
    steps_s = np.diff(at_s)
    gaps = (steps_s > np.maximum(3 * usual_steps(steps_s), 2 * HOUR_S)) & (np.diff(values) > 0)
    table.notes.repair("spread the counter's rise evenly over a gap", lines[:-1][gaps])
    return difference(at_s, values, lines, table.notes)


def _from_intervals(
    table: Table, clock: Clock, timeline: Timeline, values: Floats, kind: str, stamps: str
) -> tuple[Floats, Floats]:
    at_s, lines = timeline.at_s, table.lines[timeline.rows]
    stated_s = None if clock.length_s is None else clock.length_s[timeline.rows]
    if len(at_s) < 2 and (stated_s is None or not (stated_s > 0).all()):
        raise table.error("one reading does not show how long an interval is; give at least two")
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
    values[~(values > 0)] = 0
    if values.any() and (wild := values > 50 * np.quantile(values[values > 0], 0.99, method="lower")).any():
        place = f"{table.notes.row_name} {lines[wild][0]}"
        table.notes.assume(f"the reading at {place} is real, though over 50 times the usual peak")
    values *= lasting_s if kind == "power" else 1
    return lay_out(at_s, lasting_s, values, lines, table.notes)
