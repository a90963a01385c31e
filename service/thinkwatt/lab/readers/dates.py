"""Decide whether a column's dates put the day, the month or the year first."""

import re
from collections.abc import Mapping
from datetime import date

import numpy as np

from thinkwatt.lab.readers.common import BadCell, Notes
from thinkwatt.lab.readers.stamps import Day

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_EPOCH = date(1970, 1, 1).toordinal()


def resolve_days(
    examples: Mapping[Day, str], *, order: str | None, header: str, rows: int, notes: Notes
) -> dict[Day, int]:
    """Days since 1970 for each distinct date. `examples` maps a date to a cell that holds it."""
    open_days = [day for day in examples if len(day.orders) > 1]
    allowed = [order] if order else [each for each in ORDERS if any(each in d.orders for d in open_days)]
    readings: dict[str, dict[Day, int]] = {}
    failures: list[tuple[int, BadCell]] = []
    for each in allowed or ["ymd"]:
        reading = {day: _number(day, each) for day in examples}
        if bad := [day for day, number in reading.items() if number is None]:
            how = f" with the {ORDERS[each]}, as the other rows are read" if len(bad[0].orders) > 1 else ""
            failures.append((len(bad), BadCell(examples[bad[0]], f"is not a date{how}; correct it")))
        elif reading not in readings.values():
            readings[each] = {day: number for day, number in reading.items() if number is not None}
    if not readings:
        raise min(failures, key=lambda failure: failure[0])[1]
    if len(readings) == 1:
        return next(iter(readings.values()))
    if (stated := _order_in_header(header)) in readings:
        return readings[stated]
    if "dotted" in open_days[0].orders and "dmy" in readings and "ymd" not in readings:
        return readings["dmy"]
    return readings[_likely_order(readings, examples[open_days[0]], rows, notes)]


def _likely_order(readings: dict[str, dict[Day, int]], example: str, rows: int, notes: Notes) -> str:
    plausible = [order for order, reading in readings.items() if _runs_on(reading, rows)]
    if all(len(set(reading.values())) == 1 for reading in readings.values()):
        # One day's energy is the same on whichever date it falls.
        american = re.search(r"(?i)[ap]m\b", example) and "mdy" in readings
        plausible, reason = ["mdy" if american else plausible[0]], "though the file's one date cannot show it"
    elif len(plausible) == 1:
        reason = "since only then do the dates follow on"
    else:
        flags = " or ".join(f"--date-order {order} ({ORDERS[order]})" for order in readings)
        raise BadCell(example, f"can be read in more than one order, as can every other date; pass {flags}")
    notes.assume(f"dates have the {ORDERS[plausible[0]]}, {reason}; if not, pass --date-order")
    return plausible[0]


def _runs_on(reading: dict[Day, int], rows: int) -> bool:
    """Whether the dates are days close together, or the first of each month with a row each."""
    days = sorted(set(reading.values()))
    steps = np.diff(days)
    firsts = all(date.fromordinal(day + _EPOCH).day == 1 for day in days)
    return bool((steps <= 14).all() or (firsts and rows == len(days) and (steps <= 31).all()))


def _order_in_header(header: str) -> str:
    match = re.search(r"(?i)\b([dtmyj]){1,4}[-./]([dtm]){1,3}[-./]([dtyja]){1,4}\b", header)
    return "".join(match.groups()).lower().translate(str.maketrans("tja", "dyy")) if match else ""


def _number(day: Day, order: str) -> int | None:
    fields = dict(zip(order if len(day.orders) > 1 else day.orders[0], day.fields, strict=True))
    year = fields["y"] if fields["y"] >= 100 else fields["y"] + (2000 if fields["y"] < 70 else 1900)
    try:
        return date(year, fields["m"], fields["d"]).toordinal() - _EPOCH if 1900 <= year < 2200 else None
    except ValueError:
        return None
