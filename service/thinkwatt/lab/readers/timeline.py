"""Put a table's rows in order of true time."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, timedelta, tzinfo
from datetime import timezone as fixed_zone

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.errors import InputError
from thinkwatt.lab.readers.cells import Cells
from thinkwatt.lab.readers.common import Ints, Mask, choice, quoted
from thinkwatt.lab.readers.dates import ORDERS
from thinkwatt.lab.readers.table import Table
from thinkwatt.lab.readers.time_columns import TIME_UNITS_S, Clock, read_clock
from thinkwatt.lab.readers.zones import fixed_offset_s, parse_zone, place, recognise_zone, zone_in_text

_YEARS_1900_TO_2200_S = (-2.21e9, 7.26e9)
_OFFSET_COLUMNS = ("utc_offset", "gmt_offset", "tz_offset", "timezone", "tz")


@dataclass(frozen=True, slots=True)
class Timeline:
    """`rows` indexes the table, oldest first, and `at_s` is each one's time."""

    rows: Ints
    at_s: Floats
    zone: str


def find_clock(table: Table, time_column: str | None, date_order: str | None, time_unit: str | None) -> Clock:
    order, unit = choice("--date-order", date_order, ORDERS), choice("--time-unit", time_unit, TIME_UNITS_S)
    clock = read_clock(table, column=time_column, order=order, unit=unit)
    if np.isnan(clock.local_s).all():
        raise table.error(f"no row has a time in {quoted(clock.columns[0])}; pass --time-column")
    earliest_s, latest_s = _YEARS_1900_TO_2200_S
    if (wild := np.flatnonzero((clock.local_s < earliest_s) | (clock.local_s > latest_s))).size:
        raise table.error("the time is outside the years 1900 to 2200; correct it", wild[0])

    def holds_offsets(name: str) -> bool:
        return all(
            re.fullmatch(r"(UTC|GMT|(?=.*:))[-+]\d\d?(:00|:30|:45)?", c) for c in table.sample(name) or [""]
        )

    # Times that are said to be in UTC stay so, whatever the offset of their place.
    if (name := table.find(*_OFFSET_COLUMNS, *filter(holds_offsets, table.columns))) and not clock.zone:
        texts, codes = Cells(table.cells[name]).distinct()
        offsets = [None if re.fullmatch(r".\d{3}", text) else fixed_offset_s(text) for text in texts]
        if None not in offsets and np.isnan(clock.offset_s).all():
            return replace(clock, columns=(*clock.columns, name), offset_s=np.array(offsets)[codes])
    return clock


def order_rows(
    table: Table, clock: Clock, timezone: str | None, *, wanted: Mask, values: Floats | None
) -> Timeline:
    """`values` belong to a series of readings; events, whose times may coincide or pause, have none."""
    zone = None if timezone is None else parse_zone(timezone)
    if timezone is not None and zone is None:
        raise InputError(f"--timezone {quoted(timezone)} is not known; write it like Europe/Berlin or +01:00")
    rows = _dated_rows(table, clock, wanted, values)
    at_s = clock.local_s[rows]
    if np.count_nonzero(at_s[1:] < at_s[:-1]) > np.count_nonzero(at_s[1:] > at_s[:-1]):
        rows, at_s = rows[::-1], at_s[::-1]
        table.notes.repairs.append("reversed the rows, which were newest first")
    local = np.isnan(clock.offset_s)[rows]
    np.subtract(at_s, clock.offset_s[rows], out=at_s, where=~local)
    if clock.relative:
        described = "none: times count from the start"
    elif not local.any():
        names = (str(fixed_zone(timedelta(seconds=s))) for s in np.unique(clock.offset_s[rows]).tolist())
        described = f"{' and '.join(names)}, from the timestamps"
    else:
        part = slice(None) if local.all() else local
        supplied = None if values is None else values[rows[part]]
        zone, described = (zone, str(zone)) if zone else _zone_of(table, clock, rows[part], supplied)
        at_s[part] = _placed(table, at_s[part], zone, rows[part], supplied)
    table.notes.repair("sorted a row that was out of order", table.lines[rows[1:][at_s[1:] < at_s[:-1]]])
    if (at_s[1:] >= at_s[:-1]).all():
        return Timeline(rows, at_s, described)
    order = np.argsort(at_s, kind="stable")[: np.isfinite(at_s).sum()]
    return Timeline(rows[order], at_s[order], described)


def _dated_rows(table: Table, clock: Clock, wanted: Mask, values: Floats | None) -> Ints:
    dated = ~np.isnan(clock.local_s)
    rows, undated = np.flatnonzero(wanted & dated), np.flatnonzero(wanted & ~dated)
    if not rows.size:
        raise table.error("none of the rows has a time")
    # Only a series has an unlabelled total, and only outside its rows.
    lost = undated if values is None else undated[~np.isnan(values[undated])]
    lost = lost if values is None else lost[(lost > rows[0]) & (lost < rows[-1])]
    if lost.size:
        raise table.error("the row has no time; give it one, or remove the row", lost[0])
    table.notes.repair("left out a row with no time", table.lines[undated])
    return rows


def _zone_of(table: Table, clock: Clock, rows: Ints, values: Floats | None) -> tuple[tzinfo, str]:
    if len(rows) < np.count_nonzero(~np.isnan(clock.local_s)) and not np.isnan(clock.offset_s).all():
        raise table.error("this time has no offset while others do; pass --timezone for it", rows[0])
    remarks = filter(re.compile(r"(?i)time ?zone|zeitzone|\btimes? (are )?in\b").search, table.remarks)
    if stated := clock.zone or zone_in_text(" ".join(remarks)):
        return stated, f"{stated}, from the header"
    filled = np.ones(len(rows), dtype=np.bool_) if values is None else ~np.isnan(values)
    if zone := recognise_zone(clock.local_s[rows], filled, events=values is None):
        table.notes.assume(f"times are local, with the clock changes of {zone}; if not, pass --timezone")
        return zone, f"{zone}, from the clock changes"
    table.notes.assume("times state no zone and were taken as UTC; if they are local, pass --timezone")
    return UTC, "UTC, assumed"


def _placed(table: Table, local_s: Floats, zone: tzinfo, rows: Ints, values: Floats | None) -> Floats:
    """Unix seconds, and NaN for the empty rows that some exports keep for the hour that clocks skip."""
    placed = place(local_s, zone, events=values is None)
    filler = placed.skipped & (values is not None and ~(values > 0))
    # The very moment of the change may be written on the old clock, if it is not also written on the new.
    for row in np.flatnonzero(placed.skipped & ~filler):
        if local_s[row] % 1800 or (~placed.skipped & (placed.at_s == placed.at_s[row])).any():
            advice = "if the file keeps one offset all year, pass it, as in --timezone +01:00"
            raise table.error(f"that time does not exist in {zone}, which skips it; {advice}", rows[row])
    table.notes.repair("left out an empty row in the hour that clocks skip", table.lines[rows[filler]])
    repeated = table.lines[rows[placed.repeated]]
    table.notes.repair("placed a row in the second pass of a repeated hour", repeated)
    placed.at_s[filler] = np.nan
    return placed.at_s
