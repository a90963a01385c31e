"""From a service's JSON to points, by the JMESPath expressions of a `[[signals]]` table."""

from datetime import datetime
from itertools import pairwise
from math import inf, isfinite, isnan
from typing import Any
from zoneinfo import ZoneInfo

import jmespath
from jmespath import functions
from jmespath.exceptions import JMESPathError

from thinkwatt.api.requests import LARGEST_SIGNAL, LATEST_TIME
from thinkwatt.api.telemetry.failures import Failure
from thinkwatt.config.signals import SignalTable
from thinkwatt.energy.signals import Point

# A row's start, its end if it gives one, and its value if it has one.
Row = tuple[float, float | None, float | None]


class _Functions(functions.Functions):
    @functions.signature({"types": ["array"]}, {"types": ["array"]})
    def _func_zip(self, first: list[Any], second: list[Any]) -> list[list[Any]]:
        if len(first) != len(second):
            raise Failure("bad_value", f"zip was given lists of {len(first)} and {len(second)} items")
        return [list(pair) for pair in zip(first, second, strict=True)]


_OPTIONS = jmespath.Options(custom_functions=_Functions())


def search(table: SignalTable, key: str, document: object) -> object:
    """Apply the table's expression of that name. No message quotes the answer, which may hold a key."""
    expression = getattr(table, key)
    try:
        return None if expression is None else jmespath.search(expression, document, _OPTIONS)
    except (JMESPathError, RecursionError, TypeError) as error:
        raise Failure("bad_value", f"{key} does not fit the answer ({type(error).__name__})") from None


def rows_of(table: SignalTable, document: object, skipped: list[Failure]) -> list[Row]:
    """An unusable value is a gap, so that it does not cost the other rows. Why is added to `skipped`."""
    found, rows = search(table, "rows", document), list[Row]()
    if not isinstance(found, list):
        raise Failure("bad_value", "rows gives no list from the answer; check the url and the mapping")
    latest_s = -inf
    for row in found:
        start_s = latest_s = _time(table, "start", search(table, "start", row), latest_s)
        end = search(table, "end", row)
        end_s = None if end is None else _time(table, "end", end, start_s)
        if end_s is not None and end_s <= start_s:
            raise Failure("bad_value", "a row does not end after its start")
        try:
            rows.append((start_s, end_s, _value(table, search(table, "value", row))))
        except Failure as failure:
            rows.append((start_s, end_s, None))
            skipped.append(failure)
    return rows


def points_of(table: SignalTable, rows: list[Row], until_s: float) -> list[Point]:
    """A row with no end lasts until the next, and `step_s` at most. The last is as long as the one before it.

    If the table maps an `end`, a null there means that the row holds until further notice.
    """
    rows = sorted(set(rows), key=lambda row: row[0])
    if any(one[0] == other[0] for one, other in pairwise(rows)):
        raise Failure("bad_value", "the answer has several values for one time; narrow the rows or the query")
    points, step_s = [], table.step_s
    for index, (start_s, end_s, value) in enumerate(rows):
        next_s = rows[index + 1][0] if index + 1 < len(rows) else None
        if next_s is not None:
            step_s = min(next_s - start_s, table.step_s)
        elif table.query:
            # The latest sample holds until the next has been fetched.
            step_s = table.step_s
        if end_s is None:
            end_s = (next_s or until_s) if table.end else start_s + step_s
        if value is not None and end_s > start_s:
            points.append(Point(start_s, end_s, value))
    if not points:
        advice = "the query" if table.query else "the region, or the mapping"
        raise Failure("no_value", f"the answer has no value; check {advice}")
    return points


def _time(table: SignalTable, key: str, given: object, after_s: float) -> float:
    """A local time that came twice is the first time round, unless the rows have already passed that."""
    if isinstance(given, str) and given.replace(".", "", 1).isdecimal():
        given = float(given)
    if isinstance(given, str):
        try:
            moment = datetime.fromisoformat(given.upper())
        except ValueError:
            raise Failure("bad_value", f"{key} gives text that is not an ISO 8601 time") from None
        if moment.tzinfo is None:
            if table.timezone is None:
                raise Failure("bad_value", f"{key} gives a time with no zone; set timezone")
            moment = moment.replace(tzinfo=ZoneInfo(table.timezone))
            moment = moment.replace(fold=int(1970 < moment.year < 2224 and moment.timestamp() <= after_s))
        at = moment.timestamp() if 1970 <= moment.year < 2224 else -1.0
    elif isinstance(given, int | float) and not isinstance(given, bool) and abs(given) < 1e18:
        at = given / 1000.0 if given > LATEST_TIME else float(given)
    else:
        raise Failure("bad_value", f"{key} gives no time for a row")
    if not 0.0 <= at <= LATEST_TIME:
        raise Failure("bad_value", f"{key} gives a time outside the years 1970 to 2223")
    return at


def _value(table: SignalTable, given: object) -> float | None:
    if given is None:
        return None
    try:
        if isinstance(given, bool) or not isinstance(given, int | float | str):
            raise ValueError
        value = table.converted(float(given))
    except (ValueError, OverflowError):
        raise Failure("bad_value", "value gives something other than a number") from None
    if isnan(value):
        return None
    if not isfinite(value) or abs(value) > LARGEST_SIGNAL or (value < 0.0 and table.signal == "carbon"):
        raise Failure("bad_value", f"{value:g} for a kWh is no {table.signal}; check unit, scale and add")
    return value
