"""Put a table's rows in order of true time."""

import re
from dataclasses import dataclass
from datetime import UTC, timedelta, tzinfo
from datetime import timezone as fixed_zone

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.errors import InputError
from thinkwatt.lab.readers.common import Ints, Mask, choice, quoted
from thinkwatt.lab.readers.dates import ORDERS
from thinkwatt.lab.readers.table import Table
from thinkwatt.lab.readers.time_columns import TIME_UNITS_S, Clock, read_clock
from thinkwatt.lab.readers.zones import parse_zone, place, recognise_zone, zone_in_text

_YEARS_1900_TO_2200_S = (-2.21e9, 7.26e9)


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
        raise InputError(
            f"{table.source}: no row has a time in {quoted(clock.columns[0])}; pass --time-column"
        )
    earliest_s, latest_s = _YEARS_1900_TO_2200_S
    if (wild := np.flatnonzero((clock.local_s < earliest_s) | (clock.local_s > latest_s))).size:
        raise InputError(f"{table.where(wild[0])}: the time is outside the years 1900 to 2200; correct it")
    return clock


def order_rows(
    table: Table, clock: Clock, timezone: str | None, *, wanted: Mask, values: Floats | None
) -> Timeline:
    """`values` belong to a series of readings; events, whose times may coincide or pause, have none."""
    zone = None if timezone is None else _zone_flag(timezone)
    rows = _dated_rows(table, clock, wanted, values)
    steps = np.diff(clock.local_s[rows])
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        rows = rows[::-1]
        table.notes.repairs.append("reversed the rows, which were newest first")
    at_s = clock.local_s[rows] - np.nan_to_num(clock.offset_s[rows])
    local = np.isnan(clock.offset_s[rows])
    if clock.relative:
        described = "none: times count from the start"
    elif not local.any():
        described = _stated_offsets(clock.offset_s[rows])
    else:
        readings = None if values is None else values[rows[local]]
        zone, described = _zone_of(table, clock, zone, rows[local], readings)
        at_s[local] = _placed(table, clock.local_s[rows[local]], zone, rows[local], readings)
        rows, at_s = rows[~np.isnan(at_s)], at_s[~np.isnan(at_s)]
    table.notes.repair("sorted a row that was out of order", table.lines[rows[1:][np.diff(at_s) < 0]])
    order = np.argsort(at_s, kind="stable")
    return Timeline(rows[order], at_s[order], described)


def _zone_flag(timezone: str) -> tzinfo:
    zone = parse_zone(timezone)
    if zone is None:
        raise InputError(
            f"--timezone {quoted(timezone)} is not known; use a name such as Europe/Berlin, or an offset "
            "such as +01:00"
        )
    return zone


def _dated_rows(table: Table, clock: Clock, wanted: Mask, values: Floats | None) -> Ints:
    dated = ~np.isnan(clock.local_s)
    rows, undated = np.flatnonzero(wanted & dated), np.flatnonzero(wanted & ~dated)
    if not rows.size:
        raise InputError(f"{table.source}: none of the rows has a time")
    # Only a series has an unlabelled total, and only outside its rows.
    lost = undated if values is None else undated[~np.isnan(values[undated])]
    lost = lost if values is None else lost[(lost > rows[0]) & (lost < rows[-1])]
    if lost.size:
        raise InputError(f"{table.where(lost[0])}: the row has no time; give it one, or remove the row")
    table.notes.repair("left out a row with no time", table.lines[undated])
    return rows


def _stated_offsets(offset_s: Floats) -> str:
    names = [str(fixed_zone(timedelta(seconds=each))) for each in np.unique(offset_s).tolist()]
    return f"{' and '.join(names)}, from the timestamps"


def _zone_of(
    table: Table, clock: Clock, flag: tzinfo | None, rows: Ints, values: Floats | None
) -> tuple[tzinfo, str]:
    if flag:
        return flag, str(flag)
    if len(rows) < np.count_nonzero(~np.isnan(clock.local_s)) and not np.isnan(clock.offset_s).all():
        raise InputError(
            f"{table.where(rows[0])}: this time has no offset while others do; pass --timezone for it"
        )
    remarks = [
        remark
        for remark in table.remarks
        if re.search(r"(?i)time ?zone|zeitzone|\btimes? (are )?in\b", remark)
    ]
    if stated := clock.zone or zone_in_text(" ".join(remarks)):
        return stated, f"{stated}, from the header"
    filled = np.ones(len(rows), dtype=np.bool_) if values is None else ~np.isnan(values)
    if zone := recognise_zone(clock.local_s[rows], filled, events=values is None):
        table.notes.assume(
            f"times are local, with the clock changes of {zone}; for another such zone, pass --timezone"
        )
        return zone, f"{zone}, from the clock changes"
    table.notes.assume("times state no zone and were taken as UTC; if they are local, pass --timezone")
    return UTC, "UTC, assumed"


def _placed(table: Table, local_s: Floats, zone: tzinfo, rows: Ints, values: Floats | None) -> Floats:
    """Unix seconds, and NaN for the empty rows that some exports keep for the hour that clocks skip."""
    placed = place(local_s, zone, events=values is None)
    filler = (
        np.zeros_like(placed.skipped) if values is None else placed.skipped & (np.nan_to_num(values) <= 0)
    )
    # The very moment of the change may be written on the old clock, if it is not also written on the new.
    moment = (local_s % 1800 == 0) & ~np.isin(placed.at_s, placed.at_s[~placed.skipped])
    if (impossible := np.flatnonzero(placed.skipped & ~filler & ~moment)).size:
        raise InputError(
            f"{table.where(rows[impossible[0]])}: that time does not exist in {zone}, where clocks skip it; "
            "if the file keeps one offset all year, pass it, as in --timezone +01:00"
        )
    table.notes.repair("left out an empty row in the hour that clocks skip", table.lines[rows[filler]])
    table.notes.repair(
        "placed a row in the second pass of a repeated hour", table.lines[rows[placed.repeated]]
    )
    return np.where(filler, np.nan, placed.at_s)
