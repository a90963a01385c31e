"""Read when tasks arrive: Azure's CSV, Mooncake's JSON Lines, or our own columns, named as in the API."""

import difflib
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.lab.readers.common import BadCell, Ints, Mask, is_missing, key, listing, quoted
from thinkwatt.lab.readers.formats import read_table
from thinkwatt.lab.readers.table import Table
from thinkwatt.lab.readers.time_columns import TIME_UNITS_S, time_unit_in_name
from thinkwatt.lab.readers.timeline import find_clock, order_rows

_NAMES = {
    "prompt_tokens": ("prompt_tokens", "ContextTokens", "input_length", "input_tokens", "Request tokens"),
    "ease": ("ease", "theta_ease"),
    "skills": ("skills", "theta_skills"),
    "task_class": ("task_class",),
    "deadline_s": ("deadline_s", "deadline", "deadline_ms", "lambda", "λ"),
    "tolerance": ("tolerance", "epsilon", "ε"),
    "defer": ("defer",),
}


@dataclass(frozen=True, slots=True)
class ArrivalsReport:
    """How a file was read. `columns` maps each field that was found to its column in the file."""

    source: str
    format: str
    rows: int
    time_columns: tuple[str, ...]
    timezone: str
    columns: dict[str, str]
    assumptions: tuple[str, ...]
    repairs: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Arrivals:
    """One entry for each task, in order of arrival.

    `start_s` is the first task's Unix time, or None where the file has only offsets. A field that the file
    lacks is None, except `prompt_tokens`, which is then 0. An empty cell is NaN in `ease`, `skills`,
    `deadline_s` and `tolerance`, None in `task_class`, 0 in `prompt_tokens` and False in `defer`.
    """

    offsets_s: Floats
    start_s: float | None
    prompt_tokens: Ints
    ease: Floats | None
    skills: Floats | None
    task_class: tuple[str | None, ...] | None
    deadline_s: Floats | None
    tolerance: Floats | None
    defer: Mask | None
    report: ArrivalsReport

    def __len__(self) -> int:
        return len(self.offsets_s)


def read_arrivals(
    path: str | PathLike[str],
    *,
    timezone: str | None = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Arrivals:
    """Each keyword is the flag of the same name, needed only where the file leaves the matter open."""
    table = read_table(path, decimal=decimal, encoding=encoding, sheet=sheet)
    time_column = time_column or table.find("at", "timestamp", "offset_s", "arrival_s")
    clock = find_clock(table, time_column, date_order, time_unit or _known_time_unit(table, time_column))
    timeline = order_rows(table, clock, timezone, wanted=np.ones(len(table), dtype=np.bool_), values=None)
    columns = {field: column for field, names in _NAMES.items() if (column := table.find(*names))}
    _account_for_others(table, columns, clock.columns)
    rows = timeline.rows

    def checked(field: str, valid: Callable[[Floats], Mask], rule: str) -> Floats | None:
        if field not in columns:
            return None
        column = columns[field]
        whole = field in ("skills", "prompt_tokens")
        values = _seconds(table, column) if field == "deadline_s" else table.numbers(column, whole=whole)
        with table.reading(column) as cells:
            if "%" in column:
                values[["%" not in cell for cell in cells]] /= 100
            if (bad := np.flatnonzero(~np.isnan(values) & ~valid(values))).size:
                raise BadCell(cells[bad[0]], f"must be {rule}")
        return values[rows]

    tokens = checked("prompt_tokens", lambda v: (v >= 0) & (v < 1e12), "a count of tokens, 0 or more")
    if tokens is not None:
        table.notes.repair("counted an empty prompt_tokens as 0", table.lines[rows[np.isnan(tokens)]])
    classes = table.text(columns["task_class"]) if "task_class" in columns else None
    return Arrivals(
        offsets_s=timeline.at_s - timeline.at_s[0],
        start_s=None if clock.relative else float(timeline.at_s[0]),
        prompt_tokens=np.nan_to_num(np.zeros(len(rows)) if tokens is None else tokens).astype(np.int64),
        ease=checked("ease", np.isfinite, "a number"),
        skills=checked("skills", lambda v: v >= 1, "1 or more"),
        task_class=(classes and tuple(None if is_missing(classes[row]) else classes[row] for row in rows))
        or None,
        deadline_s=checked("deadline_s", lambda v: v > 0, "above 0"),
        tolerance=checked(
            "tolerance", lambda v: (v > 0) & (v < 1), "above 0 and below 1, such as 0.1 or 10%"
        ),
        defer=table.booleans(columns["defer"], default=False)[rows] if "defer" in columns else None,
        report=ArrivalsReport(
            source=table.source,
            format=table.format,
            rows=len(rows),
            time_columns=clock.columns,
            timezone=timeline.zone,
            columns=columns,
            assumptions=tuple(table.notes.assumptions),
            repairs=tuple(table.notes.repairs),
        ),
    )


def _known_time_unit(table: Table, column: str | None) -> str | None:
    """The unit of offsets in the formats that define one. Unix times show theirs by their size."""
    column = column and table.require(column)
    if not column or time_unit_in_name(column) or not table.is_numeric(column):
        return None
    if np.nanmedian(table.numbers(column)) >= 1e11:
        return None
    if key(column) == "at":
        return "s"
    if "input_length" in table and np.nanmin(table.numbers(column)) < 3e8:
        table.notes.assume(
            f"{quoted(column)} is in milliseconds, as Mooncake writes it; if not, pass --time-unit"
        )
        return "ms"
    return None


def _seconds(table: Table, column: str) -> Floats:
    values, suffixes = table.quantities(column)
    usual = time_unit_in_name(column) or "s"
    units = {cell: time_unit_in_name(suffix) for cell, suffix in suffixes.items()}
    with table.reading(column) as cells:
        for cell, unit in units.items():
            if unit is None:
                raise BadCell(cell, "is not a length of time; write it in seconds")
        return values * np.array([TIME_UNITS_S[units.get(cell) or usual] for cell in cells], dtype=np.float64)


def _account_for_others(table: Table, columns: dict[str, str], time_columns: tuple[str, ...]) -> None:
    """Refuse a misspelt field, which would otherwise give every task the default, and name the rest."""
    others = [name for name in table.columns if name not in (*columns.values(), *time_columns)]
    absent = {key(field): field for field in _NAMES if field not in columns}
    for name in others:
        if close := difflib.get_close_matches(key(name), absent, n=1, cutoff=0.85):
            raise table.error(f"the column {quoted(name)} is not known; did you mean {absent[close[0]]}?")
    if unused := [name for name in others if any(table.cells[name])]:
        table.notes.assume(f"these columns are not used: {listing(unused, 10)}")
